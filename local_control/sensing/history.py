"""One value for each signal and slot: the mean of a flow, or a level as the slot ended."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array
from local_control.journal import Journal
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of

KEPT_SLOTS = 28 * SLOTS_PER_DAY
LEAST_COVERAGE_S = 600

# Signals of the home as a whole. The weather's are in `vocabulary`, and a device's own are
# named `<device>.<reading>`.
GRID = "grid_w"
LOAD = "load_w"  # what the meter sees beside the known devices
REST = "rest_w"  # and beside what is steered
PRESENT = "present"
STEERING = "steering"  # the share of the slot in which the box held any device


@dataclass(frozen=True)
class History:
    """The last 28 days of each signal. It never changes in place, so another thread can read it."""

    end: int = 0  # the slot after the last one held
    columns: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Mapping[int, Mapping[str, float]]) -> "History":
        end, columns = max(rows, default=-1) + 1, dict[str, Array]()
        for slot, row in rows.items():
            for signal, value in row.items() if end - slot <= KEPT_SLOTS else ():
                if signal not in columns:
                    columns[signal] = np.full(KEPT_SLOTS, np.nan)
                columns[signal][slot - end] = value
        return cls(end, columns)

    def window(self, signal: str, end: int, count: int) -> Array:
        """The `count` slots before slot `end`."""
        values = np.full(count, np.nan)
        first, last = max(end - count, self.end - KEPT_SLOTS), min(end, self.end)
        if signal in self.columns and first < last:
            held = self.columns[signal][KEPT_SLOTS + first - self.end : KEPT_SLOTS + last - self.end]
            values[count + first - end : count + last - end] = held
        return values

    def without(self, signals: Collection[str], before: int) -> "History":
        forgotten = np.arange(self.end - KEPT_SLOTS, self.end) < before
        return History(
            self.end,
            {s: np.where(forgotten, np.nan, c) if s in signals else c for s, c in self.columns.items()},
        )

    def extended(self, slot: int, row: Mapping[str, float]) -> "History":
        columns = {signal: self.window(signal, slot + 1, KEPT_SLOTS) for signal in {**self.columns, **row}}
        for signal, value in row.items():
            columns[signal][-1] = value
        return History(slot + 1, columns)


class Recorder:
    """Folds steps of any length into slots."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.history = History.of({int(slot): row for slot, row in journal.take("history").items()})
        self._slot = 0
        self._sums: dict[str, tuple[float, float]] = {}  # value-seconds, seconds
        self._levels: dict[str, float] = {}

    def add(self, start: float, end: float, flows: Mapping[str, float], levels: Mapping[str, float]) -> None:
        """`flows` held from `start` to `end`; `levels` were read at `end`."""
        if slot_of(start) != self._slot:
            self._open(slot_of(start))
        while True:
            boundary = (self._slot + 1) * SLOT_S
            seconds = min(end, boundary) - start
            for signal, value in flows.items() if seconds > 0 else ():
                total, covered = self._sums.get(signal, (0.0, 0.0))
                self._sums[signal] = total + value * seconds, covered + seconds
            # A reading just after the boundary says more about it than one long before.
            if end - boundary <= seconds:
                self._levels.update(levels)
            if end < boundary:
                return
            self._open(self._slot + 1)
            if end == boundary:
                return
            start = boundary

    def so_far(self) -> dict[str, float]:
        """The mean of each flow in the slot in progress."""
        return {signal: total / covered for signal, (total, covered) in self._sums.items()}

    def _open(self, slot: int) -> None:
        means = {
            s: total / covered for s, (total, covered) in self._sums.items() if covered >= LEAST_COVERAGE_S
        }
        levels = self._levels if slot == self._slot + 1 else {}
        if row := {signal: round(value, 3) for signal, value in (means | levels).items()}:
            self.history = self.history.extended(self._slot, row)
            self._journal.put("history", str(self._slot), row)
        self._slot, self._sums, self._levels = slot, {}, {}
