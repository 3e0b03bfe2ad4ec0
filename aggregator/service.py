"""`osb aggregator run`: the pool's controller between a broker, a clock and the operator's page."""

import asyncio
import json
import logging
from contextlib import suppress
from typing import Any

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.link import Link
from aggregator.orders import ORDER, SETPOINT, RefusedOrderError, read
from aggregator.settings import Cooperative
from common.clock import Clock

PREFIX = "osb/v1/"
MAX_ORDER_BYTES = 60_000
TICKS_PER_STEP = 5  # a little longer than a grid operator's 4 s, so that its setpoints set the pace
GATHER_S = 20  # after connecting, for the retained offers to come in before anything is bid
# Reports wait at the broker while the aggregator is away. The rest would be stale by then.
HEARD = {"status": 0, "offer": 0, "telemetry": 0, "ack": 0, "report": 1}

log = logging.getLogger(__name__)


class Service:
    """Feeds the controller from the broker, steps it, and publishes its commands."""

    def __init__(self, settings: Cooperative, books: Books, clock: Clock) -> None:
        self.controller, self.clock, self._pool = (
            PoolController(settings, books, clock.now()),
            clock,
            settings.pool,
        )
        self._own = f"osb/pool/{settings.pool.name}/"
        self.link = Link(
            settings.broker, f"pool:{settings.pool.name}", self._hear, books.commit, self._connected
        )
        self._subscribed: set[str] = set()
        self._wake, self._connected_at = asyncio.Event(), 0.0

    async def run(self, stop: asyncio.Event) -> None:
        """A book that cannot be written ends it: what is not acknowledged stays with the broker."""
        tasks = [asyncio.create_task(job) for job in (self.link.run(), self._steer(), stop.wait())]
        with self.controller.books.errors():
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            self.controller.save()
            self.controller.books.commit()

    def tell(self, kind: str, payload: bytes) -> dict[str, Any]:
        """A `setpoint` or an `order`. The answer means that it is stored."""
        if len(payload) > MAX_ORDER_BYTES:
            raise RefusedOrderError(f"is larger than the limit of {MAX_ORDER_BYTES} bytes")
        if kind == "setpoint":
            answer = self.controller.follow(read(SETPOINT, payload), self.clock.now())
        else:
            answer = self.controller.take(read(ORDER, payload), self.clock.now())
        self.controller.books.commit()
        self._wake.set()
        return answer

    def _connected(self) -> None:
        self._subscribed, self._connected_at = set(), self.clock.monotonic()
        homes = [
            (f"{PREFIX}+/{topic}", qos)
            for topic, qos in HEARD.items()
            if self._pool.shards == 1 or topic == "status"
        ]
        self.link.subscribe([*homes, (self._own + "setpoint", 0), (self._own + "order", 1)])
        self.controller.reconnected()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic.startswith(PREFIX):
            home, _, kind = topic[len(PREFIX) :].partition("/")
            self.controller.hear(home, kind, payload, self.clock.now())
            if self._pool.shards > 1 and home not in self._subscribed and home in self.controller.pool.places:
                self._subscribed.add(home)
                self.link.subscribe(
                    [(f"{PREFIX}{home}/{each}", qos) for each, qos in HEARD.items() if each != "status"]
                )
        elif (kind := topic.removeprefix(self._own)) in ("setpoint", "order") and not retained:
            try:
                answer = self.tell(kind, payload)
            except RefusedOrderError as refusal:
                answer = {"id": _id_in(payload), "status": "rejected", "reason": str(refusal)}
            if kind == "order" or "reason" in answer:
                self.link.publish(self._own + "answer", json.dumps(answer))

    async def _steer(self) -> None:
        controller, clipped = self.controller, False
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(TICKS_PER_STEP * self.clock.tick_s):
                    await self._wake.wait()
            self._wake.clear()
            if not self.link.connected:
                continue
            commands = controller.step(time := self.clock.now())
            controller.books.commit()
            for home, command in commands:
                self.link.publish(f"{PREFIX}{home}/command", json.dumps(command))
            state = controller.state(time)
            self.link.publish(self._own + "state", json.dumps(state), qos=0)
            if state["clipped"] and not clipped:
                log.warning("the setpoint of %.0f W lies beyond the bid, and is clipped", state["setpoint_w"])
            clipped = state["clipped"]
            await asyncio.sleep(self.clock.tick_s / 2)
            if self.clock.monotonic() - self._connected_at >= GATHER_S:
                controller.attend(self.clock.now())
            controller.books.commit()


def _id_in(payload: bytes) -> str | None:
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        return str(json.loads(payload[:MAX_ORDER_BYTES])["id"])[:64]
    return None
