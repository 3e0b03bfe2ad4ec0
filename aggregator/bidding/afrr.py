"""Bids for the Dutch automatic frequency restoration reserve (aFRR), revised until each slot's gate."""

import math
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from aggregator.books import Books
from aggregator.days import day_of, local, moment, slots_of
from aggregator.pool.homes import Pool
from aggregator.pool.offers import ENERGY_MAX, ENERGY_MIN, Offers, energy_wh, fast_w, price_eur_kwh
from aggregator.settings import Afrr, PoolSettings
from local_control.arrays import Array, Mask, clamp
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY, slot_of

REVISE_S, BEFORE_GATE_S = 300, 30
OFFERS_REACH_TOMORROW, DAY_AHEAD_GATE = (10, 0), (14, 45)
SIGMAS = 2
PRICE_STEP_EUR_KWH = 1e-4
# A call that has used this share of the bid, over about that time, is draining the homes.
SUSTAINED_SHARE, SUSTAINED_S = 0.5, 900
DRAINED_SLOTS = 16


class Bid(NamedTuple):
    """One slot's volume and price, up and down."""

    up_w: float = 0
    up_eur_kwh: float = 0
    down_w: float = 0
    down_eur_kwh: float = 0


def biddable_w(rows: Array, up: bool, lasting_s: float, settings: Afrr) -> Array:
    """The fast power that each home can hold for that long. One that asks too much is left out."""
    power_w = fast_w(rows, up) * (price_eur_kwh(rows, up) <= np.float32(settings.max_eur_kwh))
    return np.minimum(power_w, energy_wh(rows, up) * 3600 / lasting_s) if lasting_s else power_w


def firm_bid(rows: Array, up: bool, reliability: Array, settings: Afrr) -> tuple[float, float]:
    """What is left when homes drop out as their records suggest, at the price of the last home needed."""
    power_w = biddable_w(rows, up, settings.endurance_s, settings)
    expected_w = reliability * power_w
    spread_w = np.sqrt(expected_w @ ((1 - reliability) * power_w))
    firm_w = max(expected_w.sum() - SIGMAS * spread_w, 0) * (1 - settings.hedge)
    if not (volume_w := firm_w // settings.step_w * settings.step_w):
        return 0, 0
    steps = np.rint(price_eur_kwh(rows, up)[expected_w > 0] / PRICE_STEP_EUR_KWH).astype(int)
    up_to_w = np.bincount(steps - steps.min(), expected_w[expected_w > 0]).cumsum()
    last = steps.min() + min(np.searchsorted(up_to_w, volume_w), len(up_to_w) - 1)
    return float(volume_w), round(float(last) * PRICE_STEP_EUR_KWH + settings.margin_eur_kwh, 4)


class AfrrBids:
    """The pool's bids for today and tomorrow, and the files in which they leave."""

    def __init__(self, settings: Afrr, market: PoolSettings, books: Books, time: float) -> None:
        self._settings, self._zone, self._books = settings, market.zone, books
        self._bids = {
            slot: Bid(*bid)
            for slot, bid in books.by_slot("afrr", slots_of(day_of(time, self._zone), self._zone).start)
        }
        self._revised_at, self._called_at = 0.0, time
        self._final_before: int = books.get("final_before") or 0
        # The share of the bid that the grid operator has lately asked for; negative for up.
        self._called: float = books.get("called") or 0

    def __getitem__(self, slot: int) -> Bid:
        return self._bids.get(slot, Bid())

    def first_open(self, time: float) -> int:
        """Bids before this slot are final: their gate has passed, or they were filed as final."""
        gated = slot_of(time + self._settings.gate_s) + 1
        # Any further ahead, it was filed by a clock that was wrong.
        return max(gated, self._final_before) if self._final_before - gated <= SLOTS_PER_DAY else gated

    def sold(self, slots: range, pool: Pool, homes: Mask, unsold: Offers | None = None) -> Array:
        """Slots by (up, down): the part of the pool's fast range that has to be kept for the bid."""
        sums = np.array([homes.astype(float) @ rows for rows in (unsold or pool.offers)(slots)])
        bids_w = np.array([(self[slot].up_w, self[slot].down_w) for slot in slots])
        offered_w = np.column_stack([fast_w(sums, True), fast_w(sums, False)])
        return np.asarray(np.minimum(bids_w / np.maximum(offered_w, 1), 1))

    def call(self, time: float, setpoint_w: float) -> None:
        """Notes what the grid operator asks now."""
        bid, seconds = self[slot_of(time)], max(time - self._called_at, 0)
        share = clamp(setpoint_w / max(bid.up_w if setpoint_w < 0 else bid.down_w, 1), -1, 1)
        self._called -= math.expm1(-seconds / SUSTAINED_S) * (share - self._called)
        self._called_at = time

    def outdate(self) -> None:
        """What there is to sell has changed, so the next revision does not wait for its turn."""
        self._revised_at = 0

    def revise(self, time: float, pool: Pool, homes: Mask, unsold: Offers | None = None) -> None:
        """Just before each gate, and in between. `unsold` gives the offers less what orders have taken."""
        if (turn := (time + BEFORE_GATE_S) // REVISE_S) == (self._revised_at + BEFORE_GATE_S) // REVISE_S:
            return
        self._revised_at, today, first_open = time, day_of(time, self._zone), self.first_open(time)
        days = [today, today + timedelta(1)][
            : 1 + (time >= moment(today, self._zone, *OFFERS_REACH_TOMORROW))
        ]
        slots, reliability = range(first_open, slots_of(days[-1], self._zone).stop), pool.reliability * homes
        revised = {
            slot: self._bid(slot, rows, reliability, range(slot_of(time), first_open))
            for slot, rows in zip(slots, (unsold or pool.offers)(slots), strict=True)
        }
        self._books.put_by_slot(
            "afrr", {slot: bid for slot, bid in revised.items() if bid != self._bids.get(slot)}
        )
        first = slots_of(today, self._zone).start
        self._bids = {slot: bid for slot, bid in (self._bids | revised).items() if slot >= first}
        # What the next turn would be too late for is final now.
        next_turn = (turn + 1) * REVISE_S - BEFORE_GATE_S
        self._final_before = max(first_open, slot_of(next_turn + self._settings.gate_s) + 1)
        self._books.put("final_before", self._final_before)
        self._books.put("called", self._called)
        for day in days:
            self._books.file(f"bids/afrr-{day}.csv", table := self._table(day))
            if day > today and time < moment(today, self._zone, *DAY_AHEAD_GATE):
                self._books.file(f"bids/afrr-{day}-day-ahead.csv", table)

    def _bid(self, slot: int, rows: Array, reliability: Array, final: range) -> Bid:
        sides = [firm_bid(rows, up, reliability, self._settings) for up in (True, False)]
        if abs(self._called) >= SUSTAINED_SHARE and slot < final.stop + DRAINED_SLOTS:
            # A drained home plans to recharge, and offers that as room. But while the call lasts it never
            # gets to, and the bids that are final will take more from it first.
            side, up = int(self._called > 0), self._called < 0
            coming_wh = abs(self._called) * SLOT_H * sum(self[each][2 * side] for each in final)
            power_w = biddable_w(rows, up, 0, self._settings) * (reliability > 0)
            rows[:, ENERGY_MIN if up else ENERGY_MAX] += (
                (1 if up else -1) * coming_wh * power_w / max(power_w.sum(), 1)
            )
            volume_w, price = firm_bid(rows, up, reliability, self._settings)
            volume_w = min(volume_w, self[final.stop - 1][2 * side])
            sides[side] = volume_w, price if volume_w else 0
        return Bid(*sides[0], *sides[1])

    def _table(self, day: date) -> list[list[object]]:
        table: list[list[object]] = [
            ["period", "start", "up_mw", "up_eur_mwh", "down_mw", "down_eur_mwh", "final"]
        ]
        for period, slot in enumerate(slots_of(day, self._zone), 1):
            sides = [value * scale for value, scale in zip(self[slot], [1e-6, 1e3] * 2, strict=True)]
            table.append(
                [period, local(slot, self._zone), *sides, "yes" if slot < self._final_before else "no"]
            )
        return table
