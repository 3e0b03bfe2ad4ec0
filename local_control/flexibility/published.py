"""The offers that were published, kept for as long as a command may name them."""

import numpy as np
from numpy.typing import NDArray

from local_control.flexibility.offer import Promise
from local_control.inbox import RejectedError
from local_control.journal import Journal
from local_control.vocabulary import SLOT_S, slot_of

MAX_OFFERS = 1000
BASELINE, MIN, MAX, DROOP, ALL_DROOP = range(5)  # the last also counts what was sold before


class PublishedOffers:
    """The baseline, min, max and droop of each offer whose slots have not all passed."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._held: dict[str, tuple[int, NDArray[np.int32]]] = {
            name: (offer["slot"], np.array(offer["columns"], np.int32).T)
            for name, offer in journal.take("offers").items()
        }

    @property
    def newest(self) -> str | None:
        return next(reversed(self._held), None)

    def publish(self, promise: Promise, time: float) -> str:
        """Keeps the offer, and gives it its id."""
        count = 1
        while (name := f"o{int(time)}-{count}") in self._held:
            count += 1
        columns = np.rint(
            [promise.baseline_w, promise.min_w, promise.max_w, promise.droop_w, promise.all_droop_w]
        )
        self._held[name] = promise.slot, columns.T.astype(np.int32)
        self._journal.put("offers", name, {"slot": promise.slot, "columns": columns.astype(int).tolist()})
        for other, (first, held) in list(self._held.items()):
            if first + len(held) > promise.slot and len(self._held) <= MAX_OFFERS:
                break
            del self._held[other]
            self._journal.put("offers", other, None)
        return name

    def rows(self, name: str | None, start: float, end: float) -> NDArray[np.int32]:
        """The offer's row for each slot from `start` to `end`, as far as it has them."""
        first, rows = self._held.get(name or "", (0, np.zeros((0, 5), np.int32)))
        return (
            rows[slot_of(start) - first : -int(-end // SLOT_S) - first]
            if slot_of(start) >= first
            else rows[:0]
        )

    def check(self, name: str, start: float, end: float) -> None:
        if name not in self._held:
            raise RejectedError("offer: unknown, or all its slots have passed")
        if len(self.rows(name, start, end)) < -(-end // SLOT_S) - slot_of(start):
            raise RejectedError("start and end must lie within the offer")
