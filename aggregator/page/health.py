"""How the aggregator is doing, for programs. It tells nothing of a home or a member, so it needs no login."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily as Level
from prometheus_client.core import InfoMetricFamily as Info

from aggregator.page.calls import Answer, Call, Routes
from aggregator.service import Service
from aggregator.settlement import doubts
from common.errors import AgentError

VERSION = version("osb-agent")
STALLED_S = 60
RECOUNT_S = 10  # Anybody may ask, and must not be able to keep the books busy by it.
route = Routes()


def _idle_s(service: Service) -> float:
    return max(service.clock.monotonic() - service.stepped_at, 0)


def health_of(service: Service) -> Answer:
    alarms = service.controller.alarms.listed() if service.leading else []
    return {
        "version": VERSION,
        "healthy": _idle_s(service) < STALLED_S,
        "leading": service.leading,
        "connected": service.link.ready,
        # What follows these words is an order's id, which its sender chose.
        "alarms": [":".join(alarm["kind"].split(":")[:2]) for alarm in alarms],
    }


@route("GET", "/api/health", public=True)
async def health(call: Call) -> Answer:
    return health_of(call.service)


@route("GET", "/api/health/leader", public=True)
async def leader(call: Call) -> web.Response:
    """For a balancer."""
    return web.json_response(health_of(call.service), status=200 if call.service.leading else 503)


@route("GET", "/metrics", public=True)
async def metrics(call: Call) -> web.Response:
    lapses, waiting = call.site.kept.get("waiting", (0, None))
    if time.monotonic() >= lapses:
        call.site.kept["waiting"] = (lapses := time.monotonic() + RECOUNT_S), waiting
        waiting = None
        with suppress(AgentError):  # The rest matters most when the books are away.
            waiting = await call.in_books(doubts.counts)
        call.site.kept["waiting"] = lapses, waiting

    class Collector:
        def collect(self) -> Iterator[Metric]:
            yield from _families(call.service, waiting)
            yield from PROCESS_COLLECTOR.collect()

    return web.Response(body=generate_latest(Collector()), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


def _families(service: Service, waiting: dict[str, int] | None) -> Iterator[Metric]:
    now = health_of(service)
    yield Info("osb_pool", "The aggregator's version.", {"version": VERSION})
    yield Level("osb_pool_healthy", "1 while the control loop runs.", now["healthy"])
    yield Level("osb_pool_leading", "1 on the process that has the pool's controller.", now["leading"])
    yield Level("osb_pool_connected", "1 while the broker is reached.", now["connected"])
    yield Level("osb_pool_step_age_seconds", "Since the control loop last came round.", _idle_s(service))
    if waiting is not None:
        yield Level("osb_pool_reports_waiting", "Reports that wait for a person.", sum(waiting.values()))
    if not service.leading:
        return
    state = service.controller.state(service.clock.now())
    yield Level("osb_pool_homes", "Homes that are known.", state["homes"])
    yield Level("osb_pool_homes_available", "Homes that are there and take part.", state["available"])
    yield Level("osb_pool_orders", "Orders in force or to come.", len(service.controller.live))
    yield Level("osb_pool_setpoint_clipped", "1 while the setpoint lies beyond the bid.", state["clipped"])
    alarms = Level("osb_pool_alarms", "Alarms that stand.", labels=["kind"])
    for kind, count in Counter[str](now["alarms"]).items():
        alarms.add_metric([kind], count)
    yield alarms
