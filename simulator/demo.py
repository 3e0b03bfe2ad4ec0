"""The real agent, between a virtual home and a small aggregator, all on one embedded broker."""

import asyncio
import json
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

import tomlkit
from amqtt.broker import Broker as EmbeddedBroker

from agent.box import Box
from agent.config import Config, load_config
from agent.storage.store import Store
from common.broker import Broker
from common.clock import Clock
from common.errors import AgentError
from common.stopping import stop_signal
from drivers.mqtt.session import Session
from local_control.gateway import Gateway
from local_control.journal import Record
from local_control.scheduling.plan import make_plan
from local_control.vocabulary import SLOT_S
from simulator.aggregator import Aggregator
from simulator.devices import Washer
from simulator.forecasts import forecasts
from simulator.home import VirtualHome, usual_links
from simulator.real_devices import RealCar
from simulator.world import DAY_S, HOUR_S

HOME_FILE = Path(__file__).with_name("home.toml")
HISTORY_DAYS, HISTORY_STEP_S = 7, 300
STEERED_DAYS, HISTORY_PLAN_S = 3, 3 * HOUR_S
STARTS_AT_S = 9 * HOUR_S  # UTC
EXTRAS = {
    "car": {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "ready_by": "07:00"},
    "dishwasher": {"kind": "appliance", "rated_w": 1200, "duration_s": 5400},
}
STEP_S = 4  # in the home's time


class FastClock(Clock):
    def __init__(self, start: float, speed: float) -> None:
        self._start, self._speed, self._began = start, speed, time.monotonic()
        self._shown = start
        self.tick_s = min(STEP_S / speed, Clock.tick_s)

    def now(self) -> float:
        self._shown = self._start + (time.monotonic() - self._began) * self._speed
        return self._shown

    def monotonic(self) -> float:
        return self._shown

    def synchronised(self) -> bool:
        return True


async def run_demo(folder: Path, port: int, speed: float, announce: Callable[[str], None]) -> None:
    stop, start = stop_signal(), time.time() // DAY_S * DAY_S + STARTS_AT_S
    home = VirtualHome.real(
        start - HISTORY_DAYS * DAY_S, {"car": RealCar(full_soc=0.8), "dishwasher": Washer()}
    )
    async with embedded_broker() as broker:
        config = load_config(path := _configuration(folder, broker, port), to_run=True)
        with closing(Store(folder)) as store:
            store.write(live_through(config, home, start, STEERED_DAYS * DAY_S))
            home.links = usual_links()  # so that every device greets the new agent at once
            clock = FastClock(start, speed)
            aggregator = Aggregator(broker, config.home.id, home.world, clock)
            box = Box(path, config, store, clock, aggregator.panel())
            jobs = _run_home(home, broker, clock), aggregator.run(), box.run(stop)
            *others, agent = (asyncio.create_task(job) for job in jobs)
            try:
                while not (agent.done() or aggregator.ready):
                    await asyncio.wait([agent], timeout=0.05)
                if box.page_url:
                    announce(box.page_url)
                elif not agent.done():
                    raise AgentError(f"port {port} cannot be used; choose another with --port")
                await asyncio.wait([agent, *others], return_when=asyncio.FIRST_COMPLETED)
            finally:
                stop.set()
                await agent
                for task in others:
                    if not task.cancel():
                        task.result()
                await asyncio.wait(others)


def live_through(config: Config, home: VirtualHome, end: float, steered_s: float = 0) -> list[Record]:
    """What a gateway records until `end`. It only watches, but for the last `steered_s`, with few plans."""
    gateway, records = Gateway(config.home), list[Record]()
    while home.time < end:
        now = home.time + HISTORY_STEP_S
        inbox = forecasts(home.world, now) if not records or (end - now) % DAY_S == 0 else []
        plan = None
        if 0 < end - now <= steered_s and (end - now) % HISTORY_PLAN_S == SLOT_S - HISTORY_STEP_S:
            plan = make_plan(replace(gateway.plan_request(), learn=not gateway.plan))
        answer = gateway.react(now, home.run_until(now), inbox, plan)
        records += answer.records
        for name, command in answer.commands.items():
            home.obey(name, command)
    return list({(record.table, record.key): record for record in records}.values())


def _configuration(folder: Path, broker: Broker, port: int) -> Path:
    file, at = tomlkit.parse(HOME_FILE.read_text("utf-8")).unwrap(), broker.model_dump(exclude_unset=True)
    for name, device in (file["devices"] | EXTRAS).items():
        topics = {"state_topic": f"home/{name}", "command_topic": f"home/{name}/set"}
        file["devices"][name] = device | {"driver": {"type": "mqtt"} | at | topics}
    path = folder / "home.toml"
    path.write_text(tomlkit.dumps(file | {"aggregator": at, "web": {"listen": f"127.0.0.1:{port}"}}), "utf-8")
    return path


async def _run_home(home: VirtualHome, broker: Broker, clock: Clock) -> None:
    def obey(topic: str, payload: bytes, retained: bool) -> None:
        if topic.endswith("/set"):
            home.obey(topic.split("/")[1], json.loads(payload))

    async def report() -> None:
        while True:
            await asyncio.sleep(clock.tick_s)
            for name, readings in home.run_until(clock.now()).items():
                if readings:
                    session.publish(f"home/{name}", json.dumps(readings), qos=0)

    session = Session(broker, ["home/+/set"], obey)
    await asyncio.gather(session.run(), report())


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[Broker]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    broker = EmbeddedBroker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    try:
        yield Broker(url=f"mqtt://{address}", mqtt_version="3.1.1")
    finally:
        await broker.shutdown()
