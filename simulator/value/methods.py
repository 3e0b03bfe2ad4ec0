"""The four methods: business as usual less the optimum, with every price known. Each is an upper bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from local_control.arrays import Array, Indices
from local_control.models.linear_programme import INFINITY, LinearProgramme, Term, earlier
from local_control.vocabulary import SLOT_H
from simulator.value.stores import Store


@dataclass(frozen=True)
class Steps:
    """A cost of the power at the meter that is convex and piecewise linear, for each slot.

    It is zero at `origin_kw`. `above` and `below` are its pieces going outwards: a width in kW, and a price.
    """

    origin_kw: Array | float
    above: Sequence[tuple[Array | float, Array]]
    below: Sequence[tuple[Array | float, Array]]
    peak_eur_kw: float = 0
    peak_free_kw: float = 0

    def energy_eur(self, grid_kw: Array) -> Array:
        total = np.zeros(len(grid_kw))
        for sign, pieces in (1, self.above), (-1, self.below):
            left_kw = np.maximum(sign * (grid_kw - self.origin_kw), 0)
            for width_kw, price in pieces:
                total += sign * (taken_kw := np.minimum(left_kw, width_kw)) * price * SLOT_H
                left_kw = left_kw - taken_kw
        return total


@dataclass(frozen=True)
class Case:
    rest_kw: Array  # the meter file
    stores: Sequence[Store]
    months: Sequence[slice]

    @cached_property
    def usual_kw(self) -> Array:
        return sum((store.usual[0] for store in self.stores), self.rest_kw)

    def bills_eur(self, steps: Steps, grid_kw: Array) -> Array:
        """By month."""
        energy_eur = steps.energy_eur(grid_kw)
        return np.array(
            [
                energy_eur[m].sum() + steps.peak_eur_kw * max(grid_kw[m].max(), steps.peak_free_kw)
                for m in self.months
            ]
        )

    def savings_eur(self, steps: Steps, grid_kw: Array) -> Array:
        return self.bills_eur(steps, self.usual_kw) - self.bills_eur(steps, grid_kw)

    def optimum_kw(self, steps: Steps, tick: Callable[[], object] = lambda: None) -> Array:
        """A month at a time, with every store as usual when a month ends."""
        return np.concatenate([(self._month_kw(steps, month), tick())[0] for month in self.months])

    def _month_kw(self, steps: Steps, month: slice) -> Array:
        programme, count = LinearProgramme(), month.stop - month.start

        def part(series: Array | float) -> Array:
            return np.broadcast_to(series, self.rest_kw.shape)[month]

        powers = [term for store in self.stores for term in _add(programme, store, month)]
        pieces: list[tuple[Indices, int]] = [
            (
                programme.variables(
                    count, 0, np.minimum(part(width_kw), INFINITY), sign * part(price) * SLOT_H
                ),
                sign,
            )
            for sign, side in ((1, steps.above), (-1, steps.below))
            for width_kw, price in side
        ]
        programme.define(
            [*pieces, *((each, -sign) for each, sign in powers)], part(self.rest_kw - steps.origin_kw)
        )
        if steps.peak_eur_kw:
            peak = programme.variables(1, steps.peak_free_kw, cost=steps.peak_eur_kw)
            programme.rows([*pieces, (peak.repeat(count), -1)], -INFINITY, -part(steps.origin_kw))
        values = programme.solve()
        return sum((sign * values[each] for each, sign in powers), self.rest_kw[month])


def _add(programme: LinearProgramme, store: Store, month: slice) -> list[tuple[Indices, int]]:
    count, usual_kwh = month.stop - month.start, store.usual[1]
    low_kwh, high_kwh = (bound[month].copy() for bound in store.bounds_kwh)
    low_kwh[-1] = high_kwh[-1] = usual_kwh[month][-1]
    level, charge = (
        programme.variables(count, low_kwh, high_kwh),
        programme.variables(count, 0, store.charge_kw[month]),
    )
    powers, flows = [(charge, 1)], list[Term]([(charge, -store.efficiency * SLOT_H)])
    if store.discharge_kw.any():
        powers.append((discharge := programme.variables(count, 0, store.discharge_kw[month]), -1))
        flows.append((discharge, SLOT_H / store.efficiency))
    given_kwh = -store.drain_kwh[month]
    given_kwh[0] += store.keep * usual_kwh[month.start - 1] * (month.start > 0)
    programme.define([(level, 1), (earlier(level), -store.keep), *flows], given_kwh)
    if store.keeps_mean:
        programme.rows([(level[None], 1)], usual_kwh[month].sum() - 1e-6, INFINITY)
    return powers


def price_profile(price: Array, peak_eur_kw: float = 0, peak_free_kw: float = 0) -> Steps:
    """One price for what is taken and given back."""
    return Steps(0, [(np.inf, price)], [(np.inf, price)], peak_eur_kw, peak_free_kw)


def dual_supplier(
    buy: Array, sell: Array, own_kw: Array, own_price: float, peak_eur_kw: float = 0, peak_free_kw: float = 0
) -> Steps:
    """Own generation that is sold is not paid for as used, so selling it is worth its price on top."""
    sell = np.minimum(sell, buy)
    own = [(own_kw, np.minimum(sell + own_price, buy))] if own_price else []
    return Steps(0, [(np.inf, buy)], [*own, (np.inf, sell)], peak_eur_kw, peak_free_kw)


def dual_imbalance(position_kw: Array, short: Array, long: Array, system_kw: Array | float = np.inf) -> Steps:
    return Steps(position_kw, [(system_kw, short)], [(system_kw, np.minimum(long, short))])


def reserve_kw(stores: Sequence[Store], count: int) -> Array:
    """Up and down together, held through a slot. No schedule can leave more room than this."""
    ranges = (
        np.minimum(s.charge_kw + s.discharge_kw, (s.high_kwh - s.low_kwh) / s.efficiency / SLOT_H)
        for s in stores
    )
    return sum(ranges, np.zeros(count))
