"""`osb aggregator run` with `[cluster]`: a worker for a share of the homes, and the standby of the leader.

The leader has the pool's one controller. Workers do what costs the most: they speak MQTT, and read offers.
"""

import asyncio
import json
import logging
import re
import secrets
import socket
import time
import zlib
from collections import defaultdict, deque
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any

from aggregator.cluster.relay import RETAINED, TABLED, Item, bundled, packed_offer, unbundled, unpacked_offer
from aggregator.cluster.seats import Seats
from aggregator.cluster.share import Share
from aggregator.controller import PoolController
from aggregator.database.postgres import Postgres
from aggregator.intake import MAX_BYTES, Rates
from aggregator.orders import Command
from aggregator.pool.offers import tabled
from aggregator.service import PREFIX, Service, id_in
from aggregator.settlement.arrival import keep_report
from local_control.messages import Offer

LOOK_S = 0.5
GATHER_BUNDLE_S = 0.05
GIVES_WAY_S = 8  # with no broker, after which the others take over its homes, and the lead
MAX_UNANSWERED, UNANSWERED_S = 200, 120

log = logging.getLogger(__name__)


class Worker(Service):
    """Every worker stores every report, so that none depends on one process or its session."""

    def _prepare(self) -> tuple[str, str]:
        assert isinstance(self.books.engine, Postgres)
        self.seats, self._rates = Seats(self.books.engine), Rates()
        self._leader: int | None = None
        self._bundle: list[Item] = []
        self._flowing = asyncio.Event()
        # Orders that came over MQTT, in case the leader dies before it has answered.
        self._unanswered = deque[tuple[float, str | None, bytes]](maxlen=MAX_UNANSWERED)
        # The first seat has the session of a pool that ran alone, with the reports that wait in it.
        client_id = f"pool:{self._pool.name}" + f":{self.seats.own}" * bool(self.seats.own)
        return client_id, f"the cluster with the books {self.books.get('id')}"

    def _jobs(self) -> list[Coroutine[Any, Any, object]]:
        self._share = Share(self.link, self.seats, self._pool)
        return [*super()._jobs(), self._follow_seats(), self._share.subscribe(), self._pass_on()]

    async def _follow_seats(self) -> None:
        reached_at = -float("inf")
        while True:
            reached_at = time.monotonic() if self.link.ready else reached_at
            if self.seats.look(time.monotonic() - reached_at < GIVES_WAY_S, self._leader):
                log.info("seat %d; at work: %s", self.seats.own, self.seats.at_work)
                self._share.deal()
                if self._controller:
                    self._controller.reconnected()  # Commands may have gone to a worker that was dead.
            if self.seats.leads and not self.leading:
                self._lead()
            elif self.leading and not self.seats.leads:
                log.warning("gives up the lead, since others reach the broker")
                self._controller = None
            await asyncio.sleep(LOOK_S)

    def _lead(self) -> None:
        log.info("leads the pool")
        self._controller = PoolController(self.settings, self.books, self.clock.now())
        self._controller.reconnected()
        self.books.put("leader", re.sub(r"//(0\.0\.0\.0|\[::\]):", f"//{socket.gethostname()}:", self.url))
        self.books.commit()
        self._connected_at = self.clock.monotonic()
        if self.link.connected:
            self._call_in()

    def _call_in(self) -> None:
        self.link.subscribe([(f"{self._own}relay/leader", 0), (f"{PREFIX}+/status", 0)])
        self.link.publish(f"{self._own}relay/all", json.dumps([self.seats.own, secrets.token_hex(4)]))

    def _subscribe_to_homes(self) -> None:
        own = (self._own + topic for topic in ("answer", "relay/all", f"relay/{self.seats.own}"))
        self.link.subscribe(
            [*((topic, 0) for topic in own), (f"{PREFIX}+/status", 0), (f"{PREFIX}+/report", 1)]
        )
        self._share.deal(anew=True)
        if self.leading:
            self._call_in()
        else:
            self._up(("", "back", b""))

    def _hear_home(self, home: str, kind: str, payload: bytes, retained: bool) -> None:
        if kind in ("status", "report"):
            if kind == "status":
                self._share.meet(home)
            if self._controller and self._pool.owns(home):
                self._controller.hear(home, kind, payload, self.clock.now(), retained)
            elif (
                kind == "report"
                and self._share.meet(home)
                and self._rates.allow(home, kind, self.clock.now())
            ):
                keep_report(self.books, home, payload, self.clock.now(), self._pool.max_home_w)
        elif kind in MAX_BYTES and self._share.hears(home):
            if kind == "offer":
                kind, payload = self._read_offer(home, payload)
            self._up((home, RETAINED * retained + kind, payload[: MAX_BYTES["offer"] + 1]))

    def _read_offer(self, home: str, payload: bytes) -> tuple[str, bytes]:
        """One that is wrong goes on as it is, and the leader says why."""
        self._share.offers.pop(home, None)
        with suppress(ValueError):
            if len(payload) <= MAX_BYTES["offer"] and self._rates.allow(home, "offer", self.clock.now()):
                offer = tabled(Offer.model_validate_json(payload), self.clock.now(), self._pool.max_home_w)
                self._share.offers[home] = packed = packed_offer(offer)
                return TABLED, packed
        return "offer", payload

    def _up(self, item: Item) -> None:
        if self._controller:
            self._take(self._controller, *item)
        else:
            self._bundle.append(item)
            self._flowing.set()

    def _take(self, controller: PoolController, home: str, kind: str, payload: bytes) -> None:
        retained, kind = kind.startswith(RETAINED), kind.removeprefix(RETAINED)
        if kind == TABLED:
            controller.hear(home, "offer", unpacked_offer(payload), self.clock.now(), retained)
        elif home:
            controller.hear(home, kind, payload, self.clock.now(), retained)
        else:
            controller.reconnected()

    async def _pass_on(self) -> None:
        while True:
            await self._flowing.wait()
            await asyncio.sleep(GATHER_BUNDLE_S)
            self._flowing.clear()
            items, self._bundle = self._bundle, []
            for bundle in bundled(items):
                self.link.publish(f"{self._own}relay/leader", bundle, qos=0)
                await self.link.written()

    def _hear_pool(self, kind: str, payload: bytes) -> None:
        if kind.startswith("relay/"):
            try:
                self._hear_relay(kind.removeprefix("relay/"), payload)
            except (ValueError, TypeError, zlib.error):
                log.warning("%s%s: a message is not of this release's workers", self._own, kind)
        elif kind == "answer":
            answered = id_in(payload)
            self._unanswered = deque(
                (each for each in self._unanswered if each[1] != answered), MAX_UNANSWERED
            )
        elif self.leading and (kind != "order" or (not self._unanswered and self._has_the_offers())):
            super()._hear_pool(kind, payload)
        elif kind == "order":
            self._unanswered.append((time.monotonic(), id_in(payload), payload))

    def _hear_relay(self, to: str, payload: bytes) -> None:
        if to == "all":
            self._leader = json.loads(payload)[0]
            for home, offer in self._share.own_offers():
                self._up((home, RETAINED + TABLED, offer))
        elif to == str(self.seats.own):
            for home, qos, command in unbundled(payload):
                self.link.publish(f"{PREFIX}{home}/command", command, int(qos))
        elif to == "leader" and self._controller:
            for item in unbundled(payload):
                self._take(self._controller, *item)
        else:
            self.link.unsubscribe([f"{self._own}relay/{to}"])

    def _step(self) -> dict[str, Any]:
        while self._unanswered and self._has_the_offers():
            came_at, _, payload = self._unanswered.popleft()
            if time.monotonic() - came_at < UNANSWERED_S:
                super()._hear_pool("order", payload)
        return super()._step()

    def _send(self, commands: Sequence[tuple[str, Command]]) -> None:
        by_seat = defaultdict[int, list[tuple[str, Command]]](list)
        for each in commands:
            by_seat[self.seats.owner(each[0])].append(each)
        own = by_seat.pop(self.seats.own, [])
        for seat, theirs in by_seat.items():
            items = (
                (home, str(self._qos(command)), json.dumps(command).encode()) for home, command in theirs
            )
            for bundle in bundled(items):
                self.link.publish(f"{self._own}relay/{seat}", bundle, qos=0)
                self.link.write()  # so that the others are at work while this one is
        super()._send(own)
