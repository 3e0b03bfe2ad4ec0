"""`osb aggregator run`: the pool's controller between a broker, a clock and the operator's page."""

import asyncio
import json
import logging
import socket
from collections.abc import Coroutine, Sequence
from contextlib import closing, suppress
from typing import Any

from aggregator import watch
from aggregator.alarms import Trouble
from aggregator.books import Books
from aggregator.claim import Claim
from aggregator.controller import PoolController
from aggregator.dispatch.tracking import is_setpoint
from aggregator.link import Link
from aggregator.orders import ORDER, SETPOINT, Command, RefusedOrderError, read
from aggregator.settings import Cooperative
from aggregator.settlement import upkeep
from aggregator.uftp.agr import ALARMS
from aggregator.uftp.exchange import Exchange
from common.clock import Clock
from common.errors import AgentError
from local_control.vocabulary import slot_of

PREFIX = "osb/v1/"
MAX_ORDER_BYTES = 60_000
TICKS_PER_STEP = 5  # a little longer than a grid operator's 4 s, so that its setpoints set the pace
GATHER_S = 20  # after connecting, for the retained offers to come in before anything is bid
STATUSES_S = 3  # for the retained statuses to come in, which name the homes
CLAIM_WAIT_S = 0.5  # for the broker to hand over a retained claim
BROKER_AWAY_S = 10
UPKEEP_S, FORGET_S = 15, 3600
# Reports wait at the broker while the aggregator is away. The rest would be stale by then.
HEARD = {"status": 0, "offer": 0, "telemetry": 0, "ack": 0, "report": 1}

log = logging.getLogger(__name__)


class NotLeadingError(Exception):
    """Another process of the cluster has the pool's controller."""


class Service:
    """Feeds the controller from the broker, steps it, and publishes its commands."""

    def __init__(self, settings: Cooperative, books: Books, clock: Clock) -> None:
        self.settings, self.books, self.clock = settings, books, clock
        self._own, self._pool = f"osb/pool/{settings.pool.name}/", settings.pool
        self._controller: PoolController | None = None
        client_id, place = self._prepare()
        self.link = Link(settings.broker, client_id, self._hear, books.commit, self._connected)
        self._claim = Claim(settings.pool.name, books.get("id"), place)
        self._subscribed: set[str] = set()
        self._wake, self._connected_at = asyncio.Event(), clock.monotonic()
        self._working_at = self.stepped_at = clock.monotonic()
        self.url = ""  # of its page
        self.uftp = settings.uftp and Exchange(
            settings.uftp, books, clock, lambda: self._controller, self._hears_the_homes
        )

    def _prepare(self) -> tuple[str, str]:
        """Gives the client id, and where the books are."""
        self._controller = PoolController(self.settings, self.books, self.clock.now())
        folder = self.books.folder and self.books.folder.resolve()
        return f"pool:{self._pool.name}", f"{socket.gethostname()}:{folder}"

    @property
    def leading(self) -> bool:
        return self._controller is not None

    @property
    def controller(self) -> PoolController:
        if self._controller is None:
            raise NotLeadingError
        return self._controller

    def now(self) -> float:
        """The pool's time."""
        return self._controller.now(self.clock.now()) if self._controller else self.clock.now()

    def _jobs(self) -> list[Coroutine[Any, Any, object]]:
        return [self.link.run(), self._steer(), self._keep_books(), *([self.uftp.run()] if self.uftp else [])]

    def _has_the_offers(self) -> bool:
        """Before that, the pool would refuse an order, or share it among only some of the homes."""
        pool, waited_s = self.controller.pool, self.clock.monotonic() - self._connected_at
        offered = pool.covers(range(slot := slot_of(self.now()), slot + 1)) | ~pool.online[: len(pool)]
        return waited_s >= GATHER_S or (waited_s >= STATUSES_S and bool(offered.all()))

    def _hears_the_homes(self) -> bool:
        """Before that, a home that has not spoken yet would be taken for gone, and offers be revoked."""
        pool, waited_s = self.controller.pool, self.clock.monotonic() - self._connected_at
        spoken = pool.present(self.now()) | ~pool.online[: len(pool)]
        return waited_s >= watch.GATHER_S or (
            self.link.ready and self._has_the_offers() and bool(spoken.all())
        )

    async def run(self, stop: asyncio.Event) -> None:
        """A book that cannot be written ends it: what is not acknowledged stays with the broker."""
        tasks = [asyncio.create_task(job) for job in (*self._jobs(), stop.wait())]
        with self.books.errors():
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
                if self.leading and self.link.ready:
                    self.link.publish(self._own + "claim", self._claim.given_up(), 0, retain=True)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            if self._controller:
                self._controller.save()
            self.books.commit()

    def tell(self, kind: str, payload: bytes, person: str = "") -> dict[str, Any]:
        """A `setpoint` or an `order`. The answer means that it is stored."""
        if len(payload) > MAX_ORDER_BYTES:
            raise RefusedOrderError(f"is larger than the limit of {MAX_ORDER_BYTES} bytes")
        if kind == "setpoint":
            answer = self.controller.follow(read(SETPOINT, payload), self.clock.now())
        else:
            answer = self.controller.take(read(ORDER, payload), self.clock.now(), person)
        self.books.commit()
        self._wake.set()
        return answer

    def _connected(self) -> None:
        """Reports and orders wait until it is clear that nobody else runs this pool."""
        self._subscribed, self._connected_at = set(), self.clock.monotonic()
        self.link.hold(CLAIM_WAIT_S)
        own = [(self._own + topic, qos) for topic, qos in {"claim": 0, "setpoint": 0, "order": 1}.items()]
        self.link.subscribe(own)
        self._subscribe_to_homes()
        if self._controller:
            self._controller.reconnected()

    def _subscribe_to_homes(self) -> None:
        all_homes = HEARD if self._pool.shards == 1 else {"status": 0}
        self.link.subscribe([(f"{PREFIX}+/{topic}", qos) for topic, qos in all_homes.items()])

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic.startswith(PREFIX):
            home, _, kind = topic[len(PREFIX) :].partition("/")
            self._hear_home(home, kind, payload, retained)
        elif (kind := topic.removeprefix(self._own)) == "claim":
            self._claim.hear(payload)
        elif not retained:
            self._hear_pool(kind, payload)

    def _hear_home(self, home: str, kind: str, payload: bytes, retained: bool) -> None:
        self.controller.hear(home, kind, payload, self.clock.now(), retained)
        if self._pool.shards == 1 or home in self._subscribed:
            return
        topics = [(f"{PREFIX}{home}/{each}", qos) for each, qos in HEARD.items() if each != "status"]
        if home in self.controller.pool.places:
            self._subscribed.add(home)
            self.link.subscribe(topics)
        elif kind != "status":  # The session is from before the shards were changed.
            self.link.unsubscribe([*(topic for topic, _ in topics), f"{PREFIX}+/{kind}"])

    def _hear_pool(self, kind: str, payload: bytes) -> None:
        if kind not in ("setpoint", "order"):
            return
        try:
            answer = self.tell(kind, payload, "MQTT")
        except RefusedOrderError as refusal:
            answer = {"id": id_in(payload), "status": "rejected", "reason": str(refusal)}
        if kind == "order" or "reason" in answer:
            self.link.publish(self._own + "answer", json.dumps(answer))

    async def _steer(self) -> None:
        clipped = False
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(TICKS_PER_STEP * self.clock.tick_s if self.link.ready else 0.1):
                    await self._wake.wait()
            self._wake.clear()
            if self.leading and self.link.ready:
                state = self._step()
                if state["clipped"] and not clipped:
                    log.warning(
                        "the setpoint of %.0f W lies beyond the bid, and is clipped", state["setpoint_w"]
                    )
                clipped = state["clipped"]
            await asyncio.sleep(self.clock.tick_s / 2)
            self._attend()

    def _step(self) -> dict[str, Any]:
        commands = self.controller.step(time := self.clock.now())
        self.books.commit()
        self._send(commands)
        self.link.publish(self._own + "state", json.dumps(state := self.controller.state(time)), qos=0)
        if self._claim.due():
            self.link.publish(self._own + "claim", self._claim.renewed(), 0, retain=True)
        return state

    def _send(self, commands: Sequence[tuple[str, Command]]) -> None:
        for home, command in commands:
            self.link.publish(f"{PREFIX}{home}/command", json.dumps(command), self._qos(command))

    def _qos(self, command: Command) -> int:
        return 1 if self._pool.setpoint_qos or not is_setpoint(command) else 0

    def _attend(self) -> None:
        """Also with no broker, since a bid must not outlive the homes."""
        self.stepped_at = now = self.clock.monotonic()
        self._working_at = now if self.link.ready else self._working_at
        if (controller := self._controller) is None:
            return
        away = Trouble(f"the broker at {self.settings.broker.describe()} cannot be reached")
        controller.alarms.set("broker", away if now - self._working_at > BROKER_AWAY_S else None, self.now())
        if not self.uftp:
            controller.alarms.set_all(ALARMS, {}, self.now())  # from when the configuration had it
        controller.attend(self.clock.now(), bidding=now - self._connected_at >= GATHER_S)
        self.books.commit()
        news, controller.alarms.news = controller.alarms.news, []
        for alarm in news:
            log.log(
                logging.INFO if alarm["ended"] else logging.WARNING,
                "%s%s",
                "over: " * alarm["ended"],
                alarm["text"],
            )
            self.link.publish(self._own + "alarm", json.dumps(alarm))

    async def _keep_books(self) -> None:
        """On another thread, with a connection of its own, so that no setpoint waits for it."""
        forgot_at = 0.0

        def keep(time: float, forget: bool) -> None:
            with closing(self.books.again()) as books, books.errors():
                upkeep.keep_up(books, self._pool.zone, time)
                if forget:
                    upkeep.forget(books, self._pool.keep_days, time)

        while True:
            await asyncio.sleep(UPKEEP_S)
            if not (self.leading and self.books.folder):
                continue
            trouble, forget = None, abs(self.now() - forgot_at) >= FORGET_S
            try:
                await asyncio.to_thread(keep, self.now(), forget)
                forgot_at = self.now() if forget else forgot_at
            except AgentError as error:
                trouble = Trouble(f"reports are not being checked: {error}")
            if self._controller:
                self._controller.alarms.set("books", trouble, self.now())
                self.books.commit()


def id_in(payload: bytes) -> str | None:
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        return str(json.loads(payload[:MAX_ORDER_BYTES])["id"])[:64]
    return None
