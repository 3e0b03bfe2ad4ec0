"""Stores each step's records off the event loop, and only then lets its messages go."""

import asyncio
import logging
from collections.abc import Callable, Iterable

from agent.store import Store, StoreError
from local_control.journal import Record
from local_control.messages import Message, Report

log = logging.getLogger(__name__)


class Keeper:
    """A store that cannot be written is a fault, and stops nothing: its records wait for the next try."""

    def __init__(self, store: Store, send: Callable[[Message], None], keeps_reports: bool) -> None:
        self._store, self._send, self._keeps_reports = store, send, keeps_reports
        self._records: dict[tuple[str, str], Record] = {}
        self._reports: list[Report] = []
        self._sent: list[Report] = []
        self._outbox: list[Message] = []
        self._work, self._idle = asyncio.Event(), asyncio.Event()
        self.fault: str | None = None

    @property
    def backlog(self) -> int:
        return len(self._outbox)

    def add(self, records: Iterable[Record], outbox: Iterable[Message]) -> None:
        self._records |= {(record.table, record.key): record for record in records}
        for message in outbox:
            self._outbox.append(message)
            if isinstance(message, Report) and self._keeps_reports:
                self._reports.append(message)
        if self._records or self._outbox or self._sent:
            self._idle.clear()
            self._work.set()

    def report_sent(self, report: Report) -> None:
        self._sent.append(report)
        self.add((), ())

    async def flush(self) -> None:
        await self._idle.wait()

    async def run(self) -> None:
        while True:
            if not self._work.is_set():
                self._idle.set()
            await self._work.wait()
            self._work.clear()
            outbox, self._outbox = self._outbox, []
            if self._records or self._reports or self._sent:
                await self._write()
            for message in outbox:
                self._send(message)

    async def _write(self) -> None:
        records, reports, sent = self._records, self._reports, self._sent
        self._records, self._reports, self._sent = {}, [], []
        try:
            await asyncio.to_thread(self._store.write, records.values(), reports, sent)
            self.fault = None
        except StoreError as error:
            if not self.fault:
                log.error("%s; control goes on, but a restart would lose what happens now", error)
            self.fault = "the store cannot be written; check the SD card and its free space"
            self._records, self._reports = records | self._records, reports + self._reports
            self._sent = sent + self._sent
