"""Who works, who leads, and whose each home is. Advisory locks decide, and they die with a process."""

import hashlib
import zlib

from aggregator.database.postgres import Postgres
from common.errors import AgentError

MAX_SEATS = 64
LEADER, SEAT, READY = 0, 100, 200  # the locks' numbers
BUCKETS = 1024
FROZEN_S = 12  # A process that says nothing for this long is cut off, and its locks are freed.
LEADS_ALONE_FROM = 4  # With this many at work, the leader has enough to do without homes of its own.


class Seats:
    """The locks are on the connection that writes the books, so a deposed leader can write nothing."""

    def __init__(self, engine: Postgres) -> None:
        self._engine, self.leads, self._ready = engine, False, False
        for setting in "idle_session_timeout", "idle_in_transaction_session_timeout":
            engine.execute(f"SET {setting} = '{FROZEN_S}s'")
        if (own := next((seat for seat in range(MAX_SEATS) if engine.take(SEAT + seat)), None)) is None:
            raise AgentError(f"{engine.place}: the limit of {MAX_SEATS} processes for one pool is reached")
        self.own, self.at_work, self._owners = own, list[int](), [own] * BUCKETS

    def look(self, ready: bool, leader: int | None) -> bool:
        """`ready` says that this process reaches the broker. Says whether homes have changed hands."""
        engine = self._engine
        if ready != self._ready:
            self._ready = engine.take(READY + self.own) if ready else not engine.let_go(READY + self.own)
        taken = engine.taken()
        at_work = [seat for seat in range(MAX_SEATS) if READY + seat in taken]
        # With no broker for anybody, one still leads: for the page, the alarms and the bids.
        if self.leads and at_work and not ready:
            self.leads = not engine.let_go(LEADER)
        elif LEADER not in taken and (ready or not at_work):
            self.leads = engine.take(LEADER)
        leader = self.own if self.leads else leader
        working = [seat for seat in at_work if seat != leader or len(at_work) < LEADS_ALONE_FROM]
        if working == self.at_work:
            return False
        self.at_work = working
        # Each bucket goes to the seat that it ranks highest, so only a newcomer's or a leaver's homes move.
        self._owners = [
            max(working or [self.own], key=lambda seat: hashlib.sha256(b"%d %d" % (bucket, seat)).digest())
            for bucket in range(BUCKETS)
        ]
        return True

    def owner(self, home: str) -> int:
        return self._owners[zlib.crc32(home.encode()) % BUCKETS]
