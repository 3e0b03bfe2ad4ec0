"""Whether anybody is at home now, and when they usually are. None of this leaves the box."""

from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array, Mask
from local_control.preferences.place import Place
from local_control.preferences.week import WEEK
from local_control.sensing.history import KEPT_SLOTS, PRESENT, History
from local_control.vocabulary import SLOTS_PER_DAY

LEFT_AFTER_S = 3600
NIGHT = range(-8, 28)  # quarters from midnight; sleepers show no sign, so nobody is taken to leave then
EMPTY_CHANCE = 0.25
EARLY_SLOTS = 2  # be ready this long before people usually come home
STAYS_SLOTS = 8  # whoever is at home unexpectedly is taken to stay this long


@dataclass(frozen=True)
class Presence:
    """Occupancy: whether anybody is at home, and the chance of that through the week."""

    now: bool | None = None  # None in a home with no sensor that could tell
    quiet_s: float = 0
    pattern: Array = field(default_factory=lambda: np.ones(WEEK))  # the chance, by quarter of the week

    def after(self, step_s: float, week_quarter: int, signs: list[bool]) -> "Presence":
        """`signs` says, for each sensor that could tell, whether it shows somebody."""
        if not signs or any(signs):
            return Presence(True if signs else None, 0, self.pattern)
        night = (week_quarter - NIGHT.start) % SLOTS_PER_DAY < len(NIGHT)
        quiet_s = self.quiet_s + step_s * (not night)
        return Presence(quiet_s < LEFT_AFTER_S, quiet_s, self.pattern)

    def relearned(self, history: History, place: Place) -> "Presence":
        """Each day of the week, pulled towards the others of its sort, and those towards being home."""
        seen = history.window(PRESENT, history.end, KEPT_SLOTS)
        quarters = place.week_quarters(history.end - KEPT_SLOTS, KEPT_SLOTS)
        home, count = (
            np.bincount(quarters, series, WEEK).reshape(7, -1)
            for series in (np.nan_to_num(seen), np.isfinite(seen))
        )
        pattern = np.empty_like(home, float)
        for days in slice(5), slice(5, 7):
            sort = (home[days].sum(axis=0) + 0.5) / (count[days].sum(axis=0) + 0.5)
            pattern[days] = (home[days] + 0.7 * sort) / (count[days] + 0.7)
        return Presence(self.now, self.quiet_s, pattern.ravel())

    def empty(self, place: Place, first: int, count: int) -> Mask:
        """For each slot from the one in progress, whether the home is expected to be empty."""
        if self.now is None:
            return np.zeros(count, bool)
        chance = self.pattern[place.week_quarters(first, count + EARLY_SLOTS)]
        empty = (
            np.max([chance[ahead : ahead + count] for ahead in range(EARLY_SLOTS + 1)], axis=0) < EMPTY_CHANCE
        )
        empty[: STAYS_SLOTS * self.now] = False
        return np.asarray(empty)
