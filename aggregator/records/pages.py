"""The records of slots that are over. They lie in pages of homes, which keeps them small."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggregator.books import Books
from aggregator.packing import pack, unpack
from aggregator.records.commands import CANCEL, REJECTED, Sent, Table, asked_of
from aggregator.records.tally import Tally

PAGE = 256  # homes


class Record(NamedTuple):
    """One home in one slot."""

    baseline_w: float
    min_w: float
    max_w: float
    up_eur_kwh: float
    down_eur_kwh: float
    available_up_wh: float  # its offered range, times the hours that it was there
    available_down_wh: float
    metered_s: float  # for how long its telemetry showed the meter
    metered_wh: float
    below_wh: float  # how far the meter was under the baseline, and over it
    above_wh: float
    activated_up_wh: float
    activated_down_wh: float
    least_up_wh: float  # the least and most that its commands can have asked
    least_down_wh: float
    most_up_wh: float
    most_down_wh: float
    unheard_up_wh: float  # what they asked while the aggregator was not listening
    unheard_down_wh: float
    peak_w: float
    sent: float  # commands
    accepted: float
    rejected: float


# Whole numbers compress best, so each field is kept in steps of its own.
_STEPS = np.array(
    [1e4 if name.endswith("kwh") else 10 if name.endswith("wh") else 1 for name in Record._fields]
)


class Page(NamedTuple):
    """`PAGE` homes in one slot."""

    ids: list[str]  # of the slot's commands
    counts: Table  # fields by homes
    reached: Table  # ids by homes: whether it was sent to that home

    def packed(self) -> bytes:
        return pack(self.ids, self.counts, np.packbits(self.reached, axis=1))

    @classmethod
    def unpacked(cls, body: bytes) -> "Page":
        ids, (counts, reached) = unpack(body)
        return cls(ids, counts, np.unpackbits(reached, axis=1).astype(bool))

    def column(self, name: str) -> Table:
        field = Record._fields.index(name)
        return np.asarray(self.counts[field] / _STEPS[field])

    def record(self, number: int) -> Record:
        return Record(*(self.counts[:, number % PAGE] / _STEPS).tolist())

    def commands(self, number: int) -> set[str]:
        return {self.ids[index] for index in np.flatnonzero(self.reached[:, number % PAGE]).tolist()}


def summed_up(tally: Tally, sent: Sequence[Sent], pages: range) -> Iterator[tuple[int, Page]]:
    """Those of the pages in which anything happened."""
    homes = range(pages.start * PAGE, pages.stop * PAGE)
    tally.book(sent)
    tally.reach(homes.stop)
    sent = [each.among(homes) for each in sent if each.kind == CANCEL or tally.slot in each.slots]
    commands, part = [each for each in sent if each.kind != CANCEL], slice(homes.start, homes.stop)
    ids = {name: index for index, name in enumerate(dict.fromkeys(each.id for each in commands))}
    reached, answered = np.zeros((len(ids), len(homes)), bool), np.zeros((2, len(homes)))
    for each in commands:
        reached[ids[each.id], each.homes] = True
        answered[:, each.homes] += [each.answers >= 0, each.answers == REJECTED]
    baselines_w = tally.baselines_w()[part]
    asked = asked_of(len(homes), tally.slot, sent, baselines_w, tally.listened)
    fields = (
        baselines_w,
        tally.offered[part, 1:].T,
        tally.sums[:, part],
        *asked,
        reached.sum(axis=0),
        answered,
    )
    counts = np.rint(np.vstack(fields) * _STEPS[:, None]).astype(np.int32)
    for index, page in enumerate(pages):
        own = slice(index * PAGE, (index + 1) * PAGE)
        if counts[:, own].any():
            used = np.asarray(reached[:, own].any(axis=1))
            names = [name for name, is_used in zip(ids, used, strict=True) if is_used]
            yield page, Page(names, counts[:, own], reached[used, own])


def stored(books: Books, slot: int, page: int) -> Page | None:
    body = books.value("SELECT body FROM records WHERE slot = ? AND page = ?", [slot, page])
    return Page.unpacked(body) if body else None


def numbers_of(books: Books) -> dict[str, int]:
    return dict(books.sql("SELECT name, number FROM homes").fetchall())


def open_commands(books: Books) -> list[Sent]:
    found = books.sql("SELECT serial, body, answers FROM commands ORDER BY serial")
    return [Sent.unpacked(*row) for row in found.fetchall()]


def open_tallies(books: Books) -> dict[int, Tally]:
    return {slot: Tally.unpacked(slot, body) for slot, body in books.sql("SELECT * FROM tallies").fetchall()}


def erase(books: Books, number: int, slots: range) -> None:
    """Takes one home out of the records, a day at a time, so that a running pool never waits for long."""
    found = books.sql(
        "SELECT slot FROM records WHERE slot >= ? AND slot < ? AND page = ?",
        [slots.start, slots.stop, number // PAGE],
    ).fetchall()
    for first in range(0, len(found), 96):
        rows = []
        for (slot,) in found[first : first + 96]:
            if page := stored(books, slot, number // PAGE):
                page.counts[:, number % PAGE] = page.reached[:, number % PAGE] = 0
                rows.append((page.packed(), slot, number // PAGE))
        books.many("UPDATE records SET body = ? WHERE slot = ? AND page = ?", rows)
        books.commit()
