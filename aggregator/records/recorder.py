"""Keeps the records while the pool runs. A command is in the books before it is sent."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime

import numpy as np

from aggregator.books import Books
from aggregator.orders import Command
from aggregator.packing import pack
from aggregator.pool.homes import SILENT_AFTER_S, Pool
from aggregator.pool.offers import room_w
from aggregator.records import pages
from aggregator.records.commands import ACTIVATE, CANCEL, DROOP, EXPORT_CAP, IMPORT_CAP, REJECTED, Sent, Table
from aggregator.records.tally import OFFERED, Tally
from local_control.arrays import Indices
from local_control.vocabulary import SLOT_S, slot_of

SAVE_S = 60
RECONNECT_S = 65  # After the broker was away, a box may wait this long before it tries again.
PAGES_AT_ONCE = 4  # Summing up more would hold up a setpoint.


class Recorder:
    """Notes each command, ack and reading, and sums a slot up when it is over."""

    def __init__(self, books: Books, pool: Pool, time: float) -> None:
        self._books, self._pool, self._known = books, pool, pages.numbers_of(books)
        self._numbers = np.zeros(0, np.int64)
        self._sent, self._tallies = pages.open_commands(books), pages.open_tallies(books)
        self._by_id = _by_id(self._sent)
        self._serial: int = self._sent[-1].serial if self._sent else 0
        self._acks = defaultdict[str, list[tuple[int, float, bool]]](list)
        self._answered: dict[int, Sent] = {}  # with answers that are not saved yet
        self._closed: int = books.get("closed") or slot_of(time)  # Slots before this are summed up.
        self._page = 0
        self._time = self._saved_at = self._deaf_until = time
        books.put("closed", self._closed)

    @property
    def numbers(self) -> Indices:
        """Each home's number, by its place."""
        if new := [member.name for member in self._pool.members[len(self._numbers) :]]:
            rows = list(enumerate((name for name in new if name not in self._known), len(self._known)))
            self._books.engine.insert("homes", ["number", "name"], rows)
            self._known |= {name: number for number, name in rows}
            self._numbers = np.append(self._numbers, [self._known[name] for name in new])
        return self._numbers

    def has(self, command_id: str) -> bool:
        return command_id in self._by_id

    def accepted(self, place: int, command_id: str) -> bool:
        number = self._known.get(self._pool.members[place].name, -1)
        for sent in self._by_id.get(command_id, ()):
            if (at := sent.homes.searchsorted(np.int32(number))) < len(sent.homes) and sent.homes[
                at
            ] == number:
                return bool(sent.answers[at] >= 0)
        return False

    def send(self, time: float, commands: Iterable[tuple[int, Command]], fixed: Table | None = None) -> None:
        """`fixed` has the homes' figures for this slot, where those and not their newest offers are named."""
        groups = defaultdict[tuple[str, str | None], list[tuple[int, Command]]](list)
        for each in commands:
            groups[each[1]["id"], each[1].get("end")].append(each)
        for group in groups.values():
            if group[0][1]["type"] in (ACTIVATE, DROOP, "cap", CANCEL):
                self._add(self._as_sent(time, group, fixed))

    def _as_sent(self, time: float, group: list[tuple[int, Command]], fixed: Table | None) -> Sent:
        places, first = np.array([place for place, _ in group]), group[0][1]
        order = self.numbers[places].argsort()
        places, self._serial = places[order], self._serial + 1
        kind = next((limit for limit in (IMPORT_CAP, EXPORT_CAP) if limit in first), first["type"])
        if kind == CANCEL:
            start, end = time, max((each.end for each in self._by_id.get(first["target"], ())), default=time)
        else:
            start, end = (datetime.fromisoformat(first[edge]).timestamp() for edge in ("start", "end"))
        slots = range(0) if kind == CANCEL else range(slot_of(start), -int(-end // SLOT_S))
        watts = np.zeros((len(slots), len(places)), np.float32)
        offered = np.zeros((len(slots) * (fixed is None), len(places), len(OFFERED)), np.float32)
        key = "capacity_w" if kind == DROOP else "down" if kind == ACTIVATE else kind
        values = np.array([command.get(key) or -command.get("up", 0) for _, command in group])[order]
        for index, slot in enumerate(slots):
            rows = (self._pool.rows(slot) if fixed is None or index else fixed)[places]
            range_w = np.where(values < 0, room_w(rows, True), room_w(rows, False))
            watts[index] = np.rint(values * range_w) if kind == ACTIVATE else values
            offered[index : index + 1] = rows[:, OFFERED]
        homes, answers = self.numbers[places].astype(np.int32), np.full(len(places), np.nan, np.float32)
        target = first.get("target", "")
        return Sent(self._serial, first["id"], kind, time, start, end, target, homes, watts, offered, answers)

    def _add(self, sent: Sent) -> None:
        self._sent.append(sent)
        self._by_id.setdefault(sent.id, []).append(sent)
        self._books.sql(
            "INSERT INTO commands VALUES (?, ?, NULL, ?)", [sent.serial, sent.slots.stop, sent.packed()]
        )
        for tally in self._tallies.values():
            tally.book([sent])

    def acknowledged(self, place: int, command_id: str, accepted: bool, time: float) -> None:
        if command_id in self._by_id:
            self._acks[command_id].append((place, time, accepted))

    def _take_acks(self) -> None:
        """All at once, since one at a time would cost more than reading them did. The first ack counts."""
        while self._acks:
            command_id, acks = self._acks.popitem()
            places, times, accepted = np.array(acks[::-1]).T
            homes = self.numbers[places.astype(int)]
            for sent in self._by_id.get(command_id, ()):
                at = np.minimum(np.searchsorted(sent.homes, homes), len(sent.homes) - 1)
                new = (sent.homes[at] == homes) & np.isnan(sent.answers[at])
                sent.answers[at[new]] = np.where(
                    accepted, np.maximum(times - sent.time, 0).round(), REJECTED
                )[new]
                self._answered[sent.serial] = sent

    def reconnected(self, time: float) -> None:
        self._time, self._deaf_until = max(time, self._time), time + RECONNECT_S

    def observe(self, time: float, slot: int, rows: Table) -> None:
        """Adds the time since the last call, as far as it lies in `slot`, whose offers are `rows`."""
        self._take_acks()
        if time - self._time > SILENT_AFTER_S:
            self.reconnected(time)
        if slot < self._closed - 1:  # The clock was far ahead, and has been put right.
            self._closed, self._page, self._time = slot, 0, time
        since, until, pool = max(self._time, slot * SLOT_S), min(time, (slot + 1) * SLOT_S), self._pool
        if until < since or slot < self._closed:
            return
        if slot not in self._tallies:
            self._tallies[slot] = Tally(slot)
            self._tallies[slot].book(self._sent)
        power_w, age_s = pool.power_w[: len(pool)], time - pool.metered_at[: len(pool)]
        self._tallies[slot].add(self.numbers, until - since, rows, pool.available(time), power_w, age_s)
        self._tallies[slot].listen(max(since, self._deaf_until), until)
        self._time = until

    def save(self, time: float, pressing: bool = True) -> None:
        # The acks of an order spare the next process from sending it to every home again.
        pressing |= any(sent.offered.size for sent in self._answered.values())
        if not pressing and abs(time - self._saved_at) < SAVE_S:
            return
        self._take_acks()
        self._saved_at, answered, self._answered = time, self._answered, {}
        self._books.put("alive", time)
        self._books.many(
            "UPDATE commands SET answers = ? WHERE serial = ?",
            [(pack(None, sent.answers), serial) for serial, sent in answered.items()],
        )
        self._books.many(
            "INSERT INTO tallies VALUES (?, ?) ON CONFLICT (slot) DO UPDATE SET body = excluded.body",
            [(slot, tally.packed()) for slot, tally in self._tallies.items()],
        )

    def sum_up(self) -> None:
        """Does a part of the work on the slots that are over."""
        now = slot_of(self._time)
        starts = (
            max(each.slots.start, self._closed) for each in self._sent if each.slots.stop > self._closed
        )
        if (slot := min([now, *self._tallies, *starts])) < now:
            last = -(-len(self._known) // pages.PAGE)
            part = range(self._page, min(self._page + PAGES_AT_ONCE, last))
            made = pages.summed_up(self._tallies.setdefault(slot, Tally(slot)), self._sent, part)
            self._books.many(
                "INSERT INTO records VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
                [(slot, number, page.packed()) for number, page in made],
            )
            self._page = part.stop
            if part.stop < last:
                return
        if (closed := min(slot + 1, now)) > self._closed:
            self._close(closed)

    def _close(self, before: int) -> None:
        self._closed, self._page = before, 0
        self._sent = [each for each in self._sent if each.slots.stop > before]
        self._tallies = {slot: tally for slot, tally in self._tallies.items() if slot >= before}
        self._by_id = _by_id(self._sent)
        self._books.sql("DELETE FROM commands WHERE until <= ?", [before])
        self._books.sql("DELETE FROM tallies WHERE slot < ?", [before])
        self._books.put("closed", before)


def _by_id(sent: Iterable[Sent]) -> dict[str, list[Sent]]:
    found: dict[str, list[Sent]] = {}
    for each in sent:
        found.setdefault(each.id, []).append(each)
    return found
