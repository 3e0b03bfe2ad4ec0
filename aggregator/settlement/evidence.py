"""Looks up what the books know of a home in a slot."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from aggregator.books import Books
from aggregator.database.lines import PER_EUR
from aggregator.packing import pack, unpack
from aggregator.records import pages
from aggregator.records.pages import PAGE, Page, Record
from aggregator.records.tally import Tally
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, iso, slot_of


class Evidence:
    """It remembers what it has read, so make a new one for each job."""

    def __init__(self, books: Books, time: float) -> None:
        self._books, self.numbers = books, pages.numbers_of(books)
        self.closed: int = books.get("closed") or 0
        # A running pool sums a slot up within minutes. If it has not, it is down, and what it left will do.
        self.ready = max(self.closed, slot_of(time) - 1)
        self._page = lru_cache(2 * SLOTS_PER_DAY)(self._read_page)
        self._left = lru_cache(1)(lambda: (pages.open_commands(books), pages.open_tallies(books)))
        self._day = lru_cache(4096)(lambda home, day: metered_day(books, home, day))

    def _read_page(self, slot: int, number: int) -> Page | None:
        # Read first: a pool that closes the slot meanwhile deletes its commands once the page is stored.
        left = self._left() if slot >= self.closed else None
        if (page := pages.stored(self._books, slot, number)) or left is None:
            return page
        sent, tallies = left
        made = pages.summed_up(tallies.get(slot) or Tally(slot), sent, range(number, number + 1))
        return next((page for _, page in made), None)

    def _find(self, home: str, slot: int) -> Page | None:
        return self._page(slot, self.numbers[home] // PAGE) if home in self.numbers else None

    def record(self, home: str, slot: int) -> Record | None:
        record = (page := self._find(home, slot)) and page.record(self.numbers[home])
        return record if record and any(record) else None

    def commands(self, home: str, slot: int) -> set[str]:
        return page.commands(self.numbers[home]) if (page := self._find(home, slot)) else set()

    def costs(self, home: str, slot: int) -> tuple[float, float]:
        return (record.up_eur_kwh, record.down_eur_kwh) if (record := self.record(home, slot)) else (0, 0)

    def meter_wh(self, home: str, slot: int) -> float:
        return float(self._day(home, slot // SLOTS_PER_DAY)[slot % SLOTS_PER_DAY])


def traced(books: Books, home: str, slot: int, time: float) -> dict[str, Any]:
    """From the offer to the euro."""
    evidence, among = Evidence(books, time), [home, slot]
    record, meter_wh = evidence.record(home, slot), evidence.meter_wh(home, slot)
    paid = books.sql("SELECT kind, run, member, amount, note FROM ledger WHERE home = ? AND slot = ?", among)
    due = books.sql("SELECT kind, note FROM due WHERE home = ? AND slot = ?", among)
    doubts = books.sql("SELECT kind, cause, verdict, person FROM doubts WHERE home = ? AND slot = ?", among)
    return {
        "box": home,
        "start": iso(slot * SLOT_S),
        "record": record and record._asdict(),
        "commands": sorted(evidence.commands(home, slot)),
        "meter_wh": None if math.isnan(meter_wh) else round(meter_wh, 1),
        "doubts": [
            dict(zip(("kind", "cause", "verdict", "by"), row, strict=True)) for row in doubts.fetchall()
        ],
        "due": [{"kind": kind, "note": note} for kind, note in due.fetchall()],
        "paid": [
            {"kind": kind, "run": run, "member": member, "eur": amount / PER_EUR, "note": note}
            for kind, run, member, amount, note in paid.fetchall()
        ],
    }


def metered_day(books: Books, home: str, day: int) -> Array:
    """The grid operator's net import in each slot of a day in UTC."""
    body = books.value("SELECT body FROM metered WHERE home = ? AND day = ?", [home, day])
    return unpack(body)[1][0] if body else np.full(SLOTS_PER_DAY, math.nan, np.float32)


def put_metered_day(books: Books, home: str, day: int, net_wh: Array) -> None:
    books.at_commit(
        "INSERT INTO metered VALUES (?, ?, ?) ON CONFLICT (home, day) DO UPDATE SET body = excluded.body",
        (home, day, pack(None, net_wh)),
    )
