"""What the homes offer and what their meters show, added up as a slot goes by."""

from collections.abc import Iterable

import numpy as np

from aggregator.packing import pack, unpack
from aggregator.pool.offers import BASELINE, DOWN_PRICE, MAX, MIN, UP_PRICE, room_w
from aggregator.records.commands import CELL_S, CELLS, EXPORT_CAP, IMPORT_CAP, Sent, Table
from local_control.arrays import Array, Indices, Mask
from local_control.vocabulary import SLOT_S

OFFERED = [BASELINE, MIN, MAX, UP_PRICE, DOWN_PRICE]
SUMS = "available_up_wh", "available_down_wh", "metered_s", "metered_wh", "below_wh", "above_wh"
# How long a reading stands for the meter. They come every 4 s during a service, and else every minute.
SERVICE_HOLD_S, HOLD_S = 14, 75


class Tally:
    """One slot. Once an order is booked on an offer, no later offer changes what the home is held to."""

    def __init__(self, slot: int) -> None:
        self.slot = slot
        self.offered = np.zeros((0, len(OFFERED)), np.float32)
        self.sums = np.zeros((len(SUMS), 0), np.float32)
        self.listened: Mask = np.zeros(CELLS, bool)
        self._booked = np.zeros(0, bool)
        self._capped_w = np.zeros(0, np.float32)  # the baseline from before a cap; NaN with none

    def packed(self) -> bytes:
        return pack(None, self.offered, self.sums, self.listened, self._booked, self._capped_w)

    @classmethod
    def unpacked(cls, slot: int, body: bytes) -> "Tally":
        tally = cls(slot)
        tally.offered, tally.sums, tally.listened, tally._booked, tally._capped_w = unpack(body)[1]
        return tally

    def reach(self, count: int) -> None:
        """Makes room for that many homes."""
        if (more := count - len(self.offered)) > 0:
            self.offered = np.pad(self.offered, [(0, more), (0, 0)])
            self.sums, self._booked = np.pad(self.sums, [(0, 0), (0, more)]), np.pad(self._booked, (0, more))
            self._capped_w = np.pad(self._capped_w, (0, more), constant_values=np.nan)

    def book(self, sent: Iterable[Sent]) -> None:
        """Takes over the offers that orders for this slot were booked on. The first order counts."""
        for each in sent:
            if each.offered.size and self.slot in each.slots:
                self.reach(int(each.homes[-1]) + 1)
                rows = each.offered[self.slot - each.slots.start]
                if each.kind in (IMPORT_CAP, EXPORT_CAP):
                    new = rows.any(axis=1) & np.isnan(self._capped_w[each.homes])
                    self._capped_w[each.homes[new]] = rows[new, 0]
                else:
                    new = rows.any(axis=1) & ~self._booked[each.homes]
                    self.offered[each.homes[new]], self._booked[each.homes[new]] = rows[new], True

    def add(
        self, homes: Indices, seconds: float, rows: Table, available: Mask, power_w: Array, age_s: Array
    ) -> None:
        """`rows` are the homes' offers for the slot, and `power_w` their latest readings."""
        self.reach(int(homes.max(initial=-1)) + 1)
        offered = rows[:, OFFERED]
        fresh = offered.any(axis=1) & ~self._booked[homes]
        self.offered[homes[fresh]] = offered[fresh]
        baseline_w, capped_w, hours = self.offered[homes, 0], self._capped_w[homes], seconds / 3600
        metered, served = age_s <= max(HOLD_S, seconds), age_s <= max(SERVICE_HOLD_S, seconds)
        self.sums[:, homes] += [
            room_w(rows, True) * available * hours,
            room_w(rows, False) * available * hours,
            metered * seconds,
            power_w * metered * hours,
            np.maximum(np.fmax(baseline_w, capped_w) - power_w, 0) * served * hours,
            np.maximum(power_w - np.fmin(baseline_w, capped_w), 0) * served * hours,
        ]

    def baselines_w(self) -> Array:
        """What each home would have taken with no service at all."""
        return np.where(np.isnan(self._capped_w) | self._booked, self.offered[:, 0], self._capped_w)

    def listen(self, since: float, until: float) -> None:
        first, last = (round((time - self.slot * SLOT_S) / CELL_S) for time in (since, until))
        self.listened[max(first, 0) : max(last, 0)] = True
