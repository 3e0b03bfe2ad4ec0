"""The real aggregator and a pool of real cores in virtual homes, on one embedded broker."""

import asyncio
import json
import math
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from aggregator.authority.register import found
from aggregator.books import Books
from aggregator.days import day_of
from aggregator.members import give_box, put_member
from aggregator.page.api import application
from aggregator.service import PREFIX, Service
from aggregator.settings import Cooperative
from common.access import Access, new_code
from common.broker import Broker
from common.stopping import stop_signal
from common.web import listening
from drivers.mqtt.session import Session
from local_control.inbox import Delivery
from local_control.messages import Message, Offer, Status
from local_control.vocabulary import slot_of
from simulator.demo import STARTS_AT_S, STEP_S, FastClock, embedded_broker
from simulator.fleet import pool_settings
from simulator.forecasts import forecasts
from simulator.member import Kind, Member, member_of
from simulator.parallel import each
from simulator.world import DAY_S, HOUR_S, World

KINDS = [
    Kind(count=1, heat_pump_w=1800, hot_water_l=200, solar_w=4000, battery_wh=8000),
    Kind(count=1, solar_w=3000, battery_wh=10_000, battery_w=4000),
    Kind(count=1, heat_pump_w=1500, hot_water_l=150),
]
LEAD_S = 90  # before the first slot, in which the first bids are made
MOST_HOME_STEPS = 60  # in a second; a larger pool runs slower


async def run_pool_demo(
    folder: Path, port: int, speed: float, count: int, announce: Callable[[str], None]
) -> None:
    start, world = time.time() // DAY_S * DAY_S + STARTS_AT_S - LEAD_S, World()
    members = each(member_of, [(KINDS[n % len(KINDS)], n, world, start) for n in range(count)], "learning")
    first = [member.step(member.plant.run_until(start), ()) for member in members]
    names, stop, access = [member.name for member in members], stop_signal(), Access(folder)
    access.set_password(access.expect(new_code()), password := secrets.token_urlsafe(9))
    async with embedded_broker() as broker:
        groups = {"north-feeder": names[::2], "south-feeder": names[1::2]}
        settings = pool_settings(
            count, broker={"url": broker.url}, afrr={"gate_s": 0, "step_w": 100}, groups=groups
        )
        with closing(Books(folder)) as books:
            settings = _found_cooperative(settings, books, folder / "authority", names, start)
            clock = FastClock(start, min(speed, STEP_S * MOST_HOME_STEPS / count))
            service = Service(settings, books, clock)
            jobs = (
                service.run(stop),
                _run_homes(members, first, broker, service),
                _play_grid_operator(service, world),
            )
            async with listening(application(service, access), "127.0.0.1", port) as url:
                running, *others = tasks = [asyncio.create_task(job) for job in jobs]
                while len(service.controller.pool) < count and not any(task.done() for task in tasks):
                    await asyncio.wait(tasks, timeout=0.05)
                announce(f"{url}#{password}")
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                stop.set()
                await running
                for task in others:
                    if not task.cancel():
                        task.result()
                await asyncio.wait(others)


def _found_cooperative(
    settings: Cooperative, books: Books, authority: Path, boxes: Sequence[str], now: float
) -> Cooperative:
    """A member for each box, and an authority so that inviting can be tried. No broker heeds it."""
    zone = settings.pool.zone
    for number, box in enumerate(boxes, 101):
        put_member(books, f"m-{number}", "", "", "the demo", now)
        give_box(books, box, f"m-{number}", day_of(now, zone), zone, "the demo", now)
    found(authority, "localhost", 8443, 8883, 365)
    return settings.model_copy(update={"pool": settings.pool.model_copy(update={"authority": authority})})


async def _run_homes(
    members: Sequence[Member], first: Sequence[Sequence[Message]], broker: Broker, service: Service
) -> None:
    by_name = {member.name: member for member in members}

    def say(member: Member, messages: Sequence[Message]) -> None:
        for message in messages:
            retained = isinstance(message, Offer | Status)
            session.publish(f"{PREFIX}{member.name}/{message.topic}", message.model_dump_json(), 0, retained)

    def obey(topic: str, payload: bytes, retained: bool) -> None:
        if topic.endswith("/command"):
            say(member := by_name[topic.split("/")[2]], member.step({}, [Delivery(payload)]))

    async def live() -> None:
        await session.until_connected()
        for member, messages in zip(members, first, strict=True):
            say(member, messages)
        while True:
            for member in members:
                await asyncio.sleep(service.clock.tick_s / len(members))
                say(member, member.step(member.plant.run_until(service.clock.now()), ()))

    session = Session(broker, [PREFIX + "+/command"], obey)
    await asyncio.gather(session.run(), live())


async def _play_grid_operator(service: Service, world: World) -> None:
    """A signal that swings slowly, and now and then asks for more than was bid."""
    told_at = service.clock.now()
    while True:
        await asyncio.sleep(service.clock.tick_s)
        now = service.clock.now()
        share, bid = (
            0.75 * math.sin(now / 170) + 0.3 * math.sin(now / 47),
            service.controller.bid(slot_of(now)),
        )
        setpoint = {"up_w": share * bid.up_w} if share > 0 else {"down_w": -share * bid.down_w}
        service.tell("setpoint", json.dumps(setpoint).encode())
        if now - told_at >= 6 * HOUR_S:
            told_at = now
            for news in forecasts(world, now):
                service.tell("order", json.dumps(news).encode())
