"""Bids for the Dutch automatic frequency restoration reserve (aFRR), revised until each slot's gate."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from aggregator.books import Books
from aggregator.days import day_of, local, moment, slots_of
from aggregator.pool.homes import Pool
from aggregator.pool.offers import energy_wh, fast_w, price_eur_kwh
from aggregator.settings import Afrr, PoolSettings
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_S, slot_of

REVISE_S = 300
OFFERS_REACH_TOMORROW, DAY_AHEAD_GATE = (10, 0), (14, 45)
SIGMAS = 2


class Bid(NamedTuple):
    """One slot's volume and price, up and down."""

    up_w: float = 0
    up_eur_kwh: float = 0
    down_w: float = 0
    down_eur_kwh: float = 0


def firm_bid(rows: Array, up: bool, reliability: Array, settings: Afrr) -> tuple[float, float]:
    """What is left when homes drop out as their records suggest, at the price of the last home needed."""
    power_w = np.minimum(fast_w(rows, up), energy_wh(rows, up) * 3600 / settings.endurance_s)
    expected_w = reliability * power_w
    spread_w = np.sqrt(expected_w @ ((1 - reliability) * power_w))
    firm_w = max(expected_w.sum() - SIGMAS * spread_w, 0) * (1 - settings.hedge)
    if not (volume_w := firm_w // settings.step_w * settings.step_w):
        return 0, 0
    order = (prices := price_eur_kwh(rows, up)).argsort()
    last = order[min(np.searchsorted(expected_w[order].cumsum(), volume_w), len(order) - 1)]
    return float(volume_w), round(float(prices[last]) + settings.margin_eur_kwh, 4)


class AfrrBids:
    """The pool's bids for today and tomorrow, and the files in which they leave."""

    def __init__(self, settings: Afrr, market: PoolSettings, books: Books, time: float) -> None:
        self._settings, self._zone, self._books = settings, market.zone, books
        self._bids = {
            slot: Bid(*bid)
            for slot, bid in books.by_slot("afrr", slots_of(day_of(time, self._zone), self._zone).start)
        }
        self._revised_at = 0.0

    def __getitem__(self, slot: int) -> Bid:
        return self._bids.get(slot, Bid())

    def sold(self, slots: range, pool: Pool, homes: Mask) -> Array:
        """Slots by (up, down): the part of the pool's fast range that has to be kept for the bid."""
        sums = pool.sums(slots, homes)
        bids_w = np.array([(self[slot].up_w, self[slot].down_w) for slot in slots])
        offered_w = np.column_stack([fast_w(sums, True), fast_w(sums, False)])
        return np.asarray(np.minimum(bids_w / np.maximum(offered_w, 1), 1))

    def revise(self, time: float, pool: Pool, homes: Mask) -> None:
        """Just before each gate, and in between."""
        if (time + 30) // REVISE_S == (self._revised_at + 30) // REVISE_S:
            return
        self._revised_at, today, reliability = time, day_of(time, self._zone), pool.reliability
        days = [today, today + timedelta(1)][
            : 1 + (time >= moment(today, self._zone, *OFFERS_REACH_TOMORROW))
        ]
        first_open, revised = slot_of(time + self._settings.gate_s) + 1, {}
        for slot in range(first_open, slots_of(days[-1], self._zone).stop):
            rows = pool.rows(slot) * homes[:, None]
            bid = Bid(
                *(part for up in (True, False) for part in firm_bid(rows, up, reliability, self._settings))
            )
            if bid != self._bids.get(slot):
                revised[slot] = bid
        self._books.put_by_slot("afrr", revised)
        self._bids = {
            slot: bid
            for slot, bid in (self._bids | revised).items()
            if slot >= slots_of(today, self._zone).start
        }
        for day in days:
            table: list[list[object]] = [
                ["period", "start", "up_mw", "up_eur_mwh", "down_mw", "down_eur_mwh", "final"]
            ]
            for period, slot in enumerate(slots_of(day, self._zone), 1):
                sides = [value * scale for value, scale in zip(self[slot], [1e-6, 1e3] * 2, strict=True)]
                final = slot * SLOT_S - self._settings.gate_s < time + REVISE_S
                table.append([period, local(slot, self._zone), *sides, "yes" if final else "no"])
            self._books.file(f"bids/afrr-{day}.csv", table)
            if day > today and time < moment(today, self._zone, *DAY_AHEAD_GATE):
                self._books.file(f"bids/afrr-{day}-day-ahead.csv", table)
