"""Stores each step's records off the event loop, and only then lets its messages go."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from agent.storage.reader import BY_SLOT, StoreError, StoreReader
from agent.storage.store import Store
from local_control.journal import Record, Routine
from local_control.messages import Message, Report
from local_control.vocabulary import Notice

RETRY_S = 15
MAX_WAITING = 10_000  # records; about a month's
MAX_HELD = 100
DAMAGE_SHOWN_S = 86_400

T = TypeVar("T")

log = logging.getLogger(__name__)


class StoreWriter:
    """Writes the core's records to the store in the background.

    A store that cannot be written is a fault, and stops nothing: its records wait for the next try.
    """

    def __init__(self, store: Store, send: Callable[[Message], None], keeps_reports: bool) -> None:
        self._store, self._send, self._keeps_reports = store, send, keeps_reports
        self._records: dict[tuple[str, str], Record] = {}
        self._reports: list[Report] = []
        self._dropped: list[float] = []
        self._outbox: list[Message] = []
        self._if_stored: list[Message] = []  # those of the outbox that are held if the write fails
        self._held: list[Message] = []
        self._reads: list[tuple[Callable[[StoreReader], Any], asyncio.Future[Any]]] = []
        self._work, self._idle = asyncio.Event(), asyncio.Event()
        self._failed_at: float | None = None
        self._damaged_at: float | None = None
        self.writing_since: float | None = None

    @property
    def backlog(self) -> int:
        return len(self._outbox)

    @property
    def fault(self) -> Notice | None:
        if self._failed_at is not None:
            return Notice("store", "the store cannot be written; check the SD card and its free space")
        if self._store.damaged:
            return Notice("damaged", "the store was damaged, and is kept aside; check the comfort settings")
        return None

    def add(
        self, records: Iterable[Record], outbox: Iterable[Message], if_stored: Iterable[Message] = ()
    ) -> None:
        """The messages of `outbox` that are also in `if_stored` wait for a write that succeeds."""
        self._if_stored += if_stored
        for record in records:
            pressing = (before := self._records.get(key := (record.table, record.key))) and not isinstance(
                before, Routine
            )
            self._records[key] = Record(*record) if pressing else record
        for message in outbox:
            self._outbox.append(message)
            if isinstance(message, Report) and self._keeps_reports:
                self._reports.append(message)
        if self._outbox or self._due:
            self._idle.clear()
            self._work.set()

    @property
    def _due(self) -> bool:
        rested = self._failed_at is None or time.monotonic() - self._failed_at >= RETRY_S
        return rested and bool(self._records or self._reports or self._dropped)

    def report_sent(self, report: Report) -> None:
        self.drop_reports([report.start.timestamp()])

    def drop_reports(self, starts: Iterable[float]) -> None:
        self._dropped += starts
        self.add((), ())

    async def read(self, look: Callable[[StoreReader], T]) -> T:
        """Between two writes, since the store is for one thread at a time. May raise `StoreError`."""
        answer: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._reads.append((look, answer))
        self._idle.clear()
        self._work.set()
        return await answer

    async def reports(self, starts: Collection[int]) -> dict[int, Report]:
        """Those of them that the store has, or that could not be written to it yet."""

        def look(store: StoreReader) -> dict[int, Report]:
            unwritten = {int(report.start.timestamp()): report for report in tuple(self._reports)}
            found = unwritten | store.reports(start for start in starts if start not in unwritten)
            return {start: found[start] for start in starts if start in found}

        return await self.read(look)

    async def flush(self, patience_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                await self._idle.wait()

    async def run(self) -> None:
        while True:
            if not self._work.is_set():
                self._idle.set()
            await self._work.wait()
            self._work.clear()
            outbox, if_stored, self._outbox, self._if_stored = self._outbox, self._if_stored, [], []
            if self._due:
                await self._write()
            if self._failed_at is None:
                outbox, self._held = [*self._held, *outbox], []
            else:
                outbox = [message for message in outbox if message not in if_stored]
                self._held = [*self._held, *if_stored][-MAX_HELD:]
            for message in outbox:
                self._send(message)
            await self._answer_reads()

    async def _answer_reads(self) -> None:
        reads, self._reads = self._reads, []
        for look, answer in reads:
            try:
                found = await asyncio.to_thread(look, self._store)
            except StoreError as error:
                if not answer.cancelled():
                    answer.set_exception(error)
            else:
                if not answer.cancelled():
                    answer.set_result(found)

    async def _write(self) -> None:
        self._damaged_at = (self._damaged_at or time.monotonic()) if self._store.damaged else None
        if self._damaged_at and time.monotonic() - self._damaged_at > DAMAGE_SHOWN_S:
            self._store.forget_damage()
        records, reports, dropped = self._records, self._reports, self._dropped
        self._records, self._reports, self._dropped, self.writing_since = {}, [], [], time.monotonic()
        try:
            await asyncio.to_thread(self._store.write, records.values(), reports, (), dropped)
            self._failed_at = None
        except StoreError as error:
            if self._failed_at is None:
                log.error("%s; control goes on, but a restart would lose what happens now", error)
            self._failed_at, self._records = time.monotonic(), records | self._records
            self._reports, self._dropped = (
                (reports + self._reports)[-MAX_WAITING:],
                (dropped + self._dropped)[-MAX_WAITING:],
            )
            surplus = max(len(self._records) - MAX_WAITING, 0)
            for key in [k for k, r in self._records.items() if r.table in BY_SLOT or r.value is None][
                :surplus
            ]:
                del self._records[key]
        finally:
            self.writing_since = None
