"""How the agent is doing, for programs. Nothing here tells what goes on in the home, so it needs no login."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from aiohttp import web
from typing_extensions import TypedDict

from agent.running_box import RunningBox
from agent.web.routes import route
from local_control import __version__

if TYPE_CHECKING:
    from prometheus_client import Metric


class Health(TypedDict):
    version: str
    healthy: bool
    trouble: str | None
    uptime_s: int
    planned: bool
    offered: bool
    serving: bool
    connected: bool | None
    link_problem: str | None
    faults: list[str]


@route("GET", "health", public=True)
async def health(box: RunningBox) -> Health:
    """Whether the control loop runs, and the codes of the faults."""
    runner = box.runner
    return Health(
        version=__version__,
        healthy=runner.trouble is None,
        trouble=runner.trouble,
        uptime_s=int(time.monotonic() - runner.heartbeat.began),
        planned=runner.gateway.plan is not None,
        offered=runner.gateway.offer is not None,
        serving=bool(runner.gateway.target and runner.gateway.target.services),
        connected=runner.connected,
        link_problem=runner.link_problem,
        faults=[fault.code for fault in runner.faults],
    )


async def metrics(box: RunningBox, _: web.Request) -> web.Response:
    from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, PROCESS_COLLECTOR, generate_latest

    now = await health(box)

    class Collector:
        def collect(self) -> Iterator["Metric"]:
            yield from _families(box, now)
            yield from PROCESS_COLLECTOR.collect()

    return web.Response(body=generate_latest(Collector()), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


def _families(box: RunningBox, now: Health) -> Iterator["Metric"]:
    from prometheus_client.core import CounterMetricFamily as Total
    from prometheus_client.core import GaugeMetricFamily as Level
    from prometheus_client.core import InfoMetricFamily as Info

    heartbeat, files = box.runner.heartbeat, box.store.path.parent.glob(f"{box.store.path.name}*")
    yield Info("osb", "The agent's version.", {"version": __version__})
    yield Level("osb_healthy", "1 while the control loop runs.", now["healthy"])
    yield Level("osb_connected", "1 while the aggregator's broker is reached.", bool(now["connected"]))
    yield Level("osb_store_bytes", "The store's size.", sum(file.stat().st_size for file in files))
    yield Total("osb_steps", "Control steps.", heartbeat.steps)
    yield Total("osb_planning_seconds", "Time spent on plans.", heartbeat.planning_s)
    for family, counts in (
        (Level("osb_faults", "Faults now.", labels=["code"]), Counter(now["faults"])),
        (Total("osb_plans", "Plans.", labels=["result"]), heartbeat.plans),
        (Total("osb_commands", "Commands answered.", labels=["status"]), heartbeat.acks),
        (Total("osb_messages", "Messages for the aggregator.", labels=["topic"]), heartbeat.messages),
    ):
        for label, count in counts.items():
            family.add_metric([label], count)
        yield family
