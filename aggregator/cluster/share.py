"""The homes that one worker listens to. No broker can split a wildcard, so it subscribes to each."""

import asyncio
import re
import time

from aggregator.cluster.seats import Seats
from aggregator.link import Link
from aggregator.service import PREFIX
from aggregator.settings import PoolSettings
from common.enrolment import GATEWAY_ID

TOPICS = "offer", "telemetry", "ack"
AT_ONCE = 800  # homes. Their retained offers come all at once, and commands wait behind them.
OVERLAP_S = 30  # A home that has changed hands is still heard until its new worker has subscribed.


class Share:
    def __init__(self, link: Link, seats: Seats, pool: PoolSettings) -> None:
        self._link, self._seats, self._pool = link, seats, pool
        self._known: set[str] = set()
        self._wanted: list[str] = []
        self._own: set[str] = set()
        self._changed_at, self._more = time.monotonic(), asyncio.Event()
        self.offers: dict[str, bytes] = {}  # as they were passed on, for the next leader

    def meet(self, home: str) -> bool:
        """Every worker hears every status. Says whether that home is one of the pool's."""
        if home not in self._known and len(self._known) < self._pool.max_homes:
            if not (re.fullmatch(GATEWAY_ID, home) and self._pool.owns(home)):
                return False
            self._known.add(home)
            self._want([home])
        return home in self._known

    def deal(self, anew: bool = False) -> None:
        """After the seats have changed, or `anew` on a new connection, for the offers that were missed."""
        self._own = {home for home in self._own if not anew and self._seats.owner(home) == self._seats.own}
        self._changed_at, self._wanted = (
            time.monotonic(),
            [home for home in self._wanted if home in self._own],
        )
        self._want([home for home in self._known if home not in self._own])

    def _want(self, homes: list[str]) -> None:
        if own := [home for home in homes if self._seats.owner(home) == self._seats.own]:
            self._own.update(own)
            self._wanted += own
            self._more.set()

    def hears(self, home: str) -> bool:
        """It stops listening to a home that is not its own, which a session may have from long ago."""
        if home in self._own or time.monotonic() - self._changed_at < OVERLAP_S:
            return True
        self._link.unsubscribe([f"{PREFIX}{each}/{topic}" for each in (home, "+") for topic in TOPICS])
        self.offers.pop(home, None)
        return False

    def own_offers(self) -> list[tuple[str, bytes]]:
        return [(home, offer) for home, offer in self.offers.items() if home in self._own]

    async def subscribe(self) -> None:
        while True:
            await self._more.wait()
            await asyncio.sleep(0.01)
            self._more.clear()
            while self._wanted and self._link.connected:
                homes, self._wanted[-AT_ONCE:] = self._wanted[-AT_ONCE:], []
                self._link.subscribe([(f"{PREFIX}{home}/{topic}", 0) for home in homes for topic in TOPICS])
                await self._link.subscribed()
