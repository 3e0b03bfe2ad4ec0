"""Spanish day-ahead: the bid is the sum of the baselines, and flexibility keeps the cost of straying low."""

from datetime import timedelta
from itertools import takewhile

import numpy as np

from aggregator.bidding.linear import cheapest
from aggregator.books import Books
from aggregator.days import day_of, local, moment, slots_of
from aggregator.dispatch.merit_order import split
from aggregator.dispatch.tracking import SLOW_WIDTH, activation
from aggregator.orders import Cleared, Command
from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, Offers, energy_wh, price_eur_kwh, room_w
from aggregator.settings import DayAhead, PoolSettings
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, SLOT_S, iso, slot_of

BIDS_FROM, GATE = (10, 0), (12, 0)
DECIDES_BEFORE_S = 60  # The homes' last offers for a slot come two minutes before it.
HORIZON = 96
WEAR_EUR_KWH = 0.002  # so that nobody is moved for nothing


def cheapest_changes_w(
    excess_w: Array, rooms_w: Array, energies_wh: Array, costs: Array, settled: Array
) -> Array:
    """The pool's change from its baseline in each slot. What is moved must have come back by the last.

    `excess_w` is the baseline less the bid. `rooms_w`, `energies_wh` and `costs` are for up and for down;
    `settled` is what a kWh above the bid costs, and what one below it earns.
    """
    count = len(excess_w)
    # The columns are up, down, short and long, in kW.
    most_kw = np.concatenate([rooms_w.ravel() / 1000, np.full(2 * count, np.inf)])
    cost = np.concatenate([costs.ravel() + WEAR_EUR_KWH, settled[0], -np.minimum(*settled)])
    each, so_far = np.eye(count), np.tri(count) * SLOT_H
    matrix = np.block([[each, -each, each, -each], [so_far, -so_far, 0 * each, 0 * each]])
    open_kwh = energies_wh / 1000 * (np.arange(count) < count - 1)
    low, high = np.append(excess_w / 1000, -open_kwh[1]), np.append(excess_w / 1000, open_kwh[0])
    if (values := cheapest(cost, (np.zeros(4 * count), most_kw), matrix, (low, high))) is None:
        return np.zeros(count)
    up_kw, down_kw, *_ = values.reshape(4, count)
    return np.asarray(1000 * (down_kw - up_kw))


class DayAheadPosition:
    """The energy that the pool has bought for each slot, and the activations that keep to it."""

    def __init__(self, settings: DayAhead, market: PoolSettings, books: Books) -> None:
        self._settings, self._zone, self._books = settings, market.zone, books
        self._bid_in = self._decided = 0
        self.estimated = 0  # homes in the last bid that had no offer for its day

    def take(self, cleared: Cleared) -> None:
        price, each = np.array(cleared.price_eur_kwh), cleared.step_s // SLOT_S
        short = cleared.short_eur_kwh or price + self._settings.short_eur_kwh
        long = cleared.long_eur_kwh or price - self._settings.long_eur_kwh
        rows = np.column_stack([short, long]).repeat(each, axis=0).tolist()
        self._books.put_by_slot("imbalance", dict(enumerate(rows, slot_of(cleared.start.timestamp()))))

    def outdate(self) -> None:
        """What the pool will take has changed, so the next bid does not wait for its turn."""
        self._bid_in = 0

    def bids_w(self, first: int) -> dict[int, float]:
        return dict(self._books.by_slot("day_ahead", first))

    def bid(self, time: float, pool: Pool, unsold: Offers | None = None) -> None:
        """Anew every five minutes until the gate. A home that is away goes on using power, so it counts.

        `unsold` gives the offers with what orders have sold in their baselines.
        """
        today = day_of(time, self._zone)
        if (
            not moment(today, self._zone, *BIDS_FROM) <= time < moment(today, self._zone, *GATE)
            or time // 300 == self._bid_in
        ):
            return
        self._bid_in, slots = int(time // 300), slots_of(today + timedelta(1), self._zone)
        self.estimated = int((pool.expected(time) & ~pool.covers(slots)).sum())
        bids_w = {
            slot: _taken_w(rows, pool, slot, time)
            for slot, rows in zip(slots, (unsold or pool.offers)(slots), strict=True)
        }
        self._books.put_by_slot("day_ahead", bids_w)
        rows = [
            [n, local(slot, self._zone), w / 1e6, w * SLOT_H / 1e6]
            for n, (slot, w) in enumerate(bids_w.items(), 1)
        ]
        self._books.file(
            f"bids/day-ahead-{today + timedelta(1)}.csv",
            [["period", "start", "power_mw", "energy_mwh"], *rows],
        )

    def balance(
        self, time: float, pool: Pool, homes: Mask, unsold: Offers | None = None
    ) -> list[tuple[int, Command]]:
        """Plans a day ahead on the sum of the flexgraphs, and activates only the coming slot."""
        first = slot_of(time) + 1
        if first * SLOT_S - time > DECIDES_BEFORE_S or first == self._decided:
            return []
        self._decided, bids_w, settled = (
            first,
            self.bids_w(first),
            dict(self._books.by_slot("imbalance", first)),
        )
        slots = range(
            first,
            first
            + len(list(takewhile(lambda s: s in bids_w and s in settled, range(first, first + HORIZON)))),
        )
        if len(slots) < 2 or not homes.any():
            return []
        excess_w, sides = np.zeros(len(slots)), np.zeros((3, 2, len(slots)))
        for index, rows in enumerate((unsold or pool.offers)(slots)):
            excess_w[index] = _taken_w(rows, pool, slots[index], time) - bids_w[slots[index]]
            for side, up in enumerate((True, False)):
                rooms_w = _inside_w(rows, up) * homes if index == 0 else room_w(rows, up) * homes
                cost = rooms_w @ price_eur_kwh(rows, up) / max(rooms_w.sum(), 1)
                sides[:, side, index] = rooms_w.sum(), energy_wh(rows, up) @ homes, cost
        change_w = cheapest_changes_w(
            excess_w, sides[0], sides[1], sides[2], np.array([settled[slot] for slot in slots]).T
        )[0]

        (rows,), up = (unsold or pool.offers)(slots[:1]), bool(change_w < 0)
        rank = price_eur_kwh(rows, up) + pool.handicap_eur_kwh
        shares = split(abs(change_w), _inside_w(rows, up) * homes, rank, SLOW_WIDTH) / np.maximum(
            room_w(pool.rows(first), up), 1
        )
        shares = np.floor(shares * 1000) / 1000
        pool.used_h[: len(pool)] += shares * SLOT_H
        window = iso(first * SLOT_S), iso((first + 1) * SLOT_S)
        return [
            (
                place,
                activation(
                    f"balance-{first}",
                    pool.members[place].offer,
                    *window,
                    float(shares[place] * (-1 if up else 1)),
                ),
            )
            for place in np.flatnonzero(shares).tolist()
        ]


def _taken_w(rows: Array, pool: Pool, slot: int, time: float) -> float:
    """The pool's power. A home with no offer for the slot counts for what it usually takes."""
    unoffered = pool.expected(time) & ~pool.covers(range(slot, slot + 1))
    return float(
        rows[:, BASELINE].sum(dtype=float) + (pool.usual_w(slot) @ unoffered if unoffered.any() else 0)
    )


def _inside_w(rows: Array, up: bool) -> Array:
    return np.asarray(np.minimum(room_w(rows, up), energy_wh(rows, up) / SLOT_H))
