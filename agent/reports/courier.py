"""Carries reports from the store to the broker, a few at a time, until each has its receipt."""

import asyncio
import time
from collections.abc import Collection, Iterable
from contextlib import suppress

from agent.link import AggregatorLink
from agent.reports.backlog import WINDOW, Backlog
from agent.storage.reader import StoreError
from agent.storage.report_progress import KEY, Progress
from agent.storage.writer import StoreWriter
from local_control.journal import Record, Routine
from local_control.messages import Report

ROUND_S = 0.5  # With the window, that is 1,200 reports a minute. An aggregator takes 5,000.


class Courier:
    """Does what the backlog decides."""

    def __init__(
        self, link: AggregatorLink, writer: StoreWriter, stored: Iterable[int], progress: Progress
    ) -> None:
        self._link, self._writer, self._saved = link, writer, progress
        self._stored = set(stored)  # unlike those that are sent again from the archive
        self._backlog = Backlog(self._stored, progress, time.monotonic())
        self._connections = 0
        self._news = asyncio.Event()
        self._changed = False

    def add(self, report: Report) -> None:
        """A new report, which the writer has had."""
        self._stored.add(start := int(report.start.timestamp()))
        self._backlog.add(start)
        self._news.set()

    def published(self, report: Report) -> None:
        self._drop(self._backlog.published(int(report.start.timestamp()), time.monotonic()))

    def confirm(self, starts: Collection[float]) -> None:
        if starts:
            self._drop(self._backlog.confirm(starts, time.monotonic()))

    def resend(self, since: int) -> Record:
        """Gives the record that must be stored before the ack is sent."""
        unfinished = self._backlog.resend_from
        self._backlog.resend_from = since if unfinished is None else min(since, unfinished)
        self._saved = self._backlog.progress
        return Record("state", KEY, self._saved.row())

    def save(self) -> None:
        """To the spool only: if a power failure takes it, some reports are merely sent twice."""
        if self._changed and (progress := self._backlog.progress) != self._saved:
            self._saved = progress
            self._writer.add([Routine("state", KEY, progress.row())], ())
        self._changed = False

    async def run(self) -> None:
        while True:
            self._news.clear()
            if self._link.session.connected:
                with suppress(StoreError):  # The backlog gives the same reports again later.
                    await self._round()
            self.save()
            with suppress(TimeoutError):
                async with asyncio.timeout(ROUND_S):
                    await self._news.wait()

    async def _round(self) -> None:
        backlog = self._backlog
        if self._connections != self._link.connections:
            self._connections = self._link.connections
            backlog.connected(time.monotonic())
        if backlog.idle and (since := backlog.resend_from) is not None:
            starts = await self._writer.read(lambda store: store.report_starts_from(since, WINDOW))
            if backlog.resend_from == since:  # or another `resend` has come meanwhile
                backlog.resend(starts)
                backlog.resend_from, self._changed = starts[-1] + 1 if starts else None, True
        if starts := backlog.take(time.monotonic()):
            reports = await self._writer.reports(starts)
            backlog.forget(start for start in starts if start not in reports)  # erased by the household
            self._changed = True
            for report in reports.values():
                self._link.send(report)

    def _drop(self, starts: list[int]) -> None:
        self._changed = True
        if stored := self._stored.intersection(starts):
            self._stored -= stored
            self._writer.drop_reports(stored)
