"""Which homes the pool has, and how large each is, in a way that the hour and an outage do not move."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from aggregator.books import Books
from aggregator.pool.homes import Pool
from aggregator.pool.offers import FAST_DOWN, FAST_UP, MAX, MIN
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOTS_PER_DAY, slot_of, utc

DAYS = 14  # of absence, after which a home has gone; and of the periods over which its best day counts
SLOTS_APART = 8  # at which an offer is sampled


class Home(NamedTuple):
    """Each size is the best of this period, beside that of the one before."""

    version: str = ""
    seen: int = 0  # the census's `day`
    fast_w: int = 0
    range_w: int = 0
    fast_before_w: int = 0
    range_before_w: int = 0

    @property
    def best_fast_w(self) -> int:
        return max(self.fast_w, self.fast_before_w)

    @property
    def best_range_w(self) -> int:
        return max(self.range_w, self.range_before_w)


def offering(pool: Pool, time: float) -> Mask:
    return pool.available(time) & pool.covers(range(slot_of(time), slot_of(time) + 1))


@dataclass
class Census:
    """It counts only days on which homes were heard, so none leaves while the pool or its broker is down."""

    homes: dict[str, Home] = field(default_factory=dict)
    day: int = 0
    time: float = 0  # when it was last taken

    @classmethod
    def load(cls, books: Books, key: str = "census") -> Self:
        kept = books.get(key) or {"homes": {}}
        return cls(**kept | {"homes": {name: Home(*home) for name, home in kept["homes"].items()}})

    def save(self, books: Books, key: str = "census") -> None:
        books.put(key, vars(self))

    def news(self, pool: Pool, time: float) -> int:
        """How many homes it does not know, or knows with another version."""
        homes, members = self.homes, pool.members
        there = (members[place] for place in np.flatnonzero(offering(pool, time)).tolist())
        return sum(
            (known := homes.get(each.name)) is None or each.version not in ("", known.version)
            for each in there
        )

    def take(self, pool: Pool, time: float) -> None:
        if utc(time).date() != utc(self.time).date():
            self._next_day()
        self.time, places, new = time, np.flatnonzero(offering(pool, time)), Home()
        sizes_w = _sizes_w(pool, slot_of(time))[:, places].round().astype(int).tolist()
        for place, fast_w, range_w in zip(places.tolist(), *sizes_w, strict=True):
            member = pool.members[place]
            known = self.homes.get(member.name, new)
            best_w = max(known.fast_w, fast_w), max(known.range_w, range_w)
            self.homes[member.name] = Home(member.version or known.version, self.day, *best_w, *known[4:])

    def _next_day(self) -> None:
        self.day += 1
        self.homes = {name: home for name, home in self.homes.items() if self.day - home.seen <= DAYS}
        if self.day % DAYS == 0:
            self.homes = {
                name: Home(home.version, home.seen, 0, 0, home.fast_w, home.range_w)
                for name, home in self.homes.items()
            }

    def totals(self) -> dict[str, int]:
        return {
            "homes": len(self.homes),
            "fast_w": sum(home.best_fast_w for home in self.homes.values()),
            "range_w": sum(home.best_range_w for home in self.homes.values()),
        }


def _sizes_w(pool: Pool, first: int) -> Array:
    """Each home's fast power and its whole range, over the coming day.

    A battery that is full or empty still has its power one way, and one that is at work has more only for
    a few hours. So the median of the larger side is its rated power, whatever the season.
    """
    fast_w, range_w = [], np.zeros(len(pool))
    for rows in pool.offers(range(first, first + SLOTS_PER_DAY, SLOTS_APART)):
        fast_w.append(np.maximum(rows[:, FAST_UP], rows[:, FAST_DOWN]))
        range_w = np.maximum(range_w, rows[:, MAX] - rows[:, MIN])
    return np.array([np.median(fast_w, axis=0), range_w])
