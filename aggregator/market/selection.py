"""Chooses whole bids at the least cost, with HiGHS, and checks its answer in plain arithmetic."""

import time
from dataclasses import dataclass
from functools import partial

import highspy
import numpy as np

from aggregator.market.local_search import flip_until_kept
from local_control.arrays import Array, Mask

TIME_LIMIT_S = 8.0
ROUNDING = 1e-13  # of a row's terms: what adding floats can lose, and far less than a watt
COST_SCALE = 1e4  # HiGHS takes costs within 1e-6 of each other as equal
SMALL = 60  # bids, up to which a second search confirms the first
COARSE = 1e4  # steps to a row's largest number, in that search
DOUBTFUL, WIDENED = 300, 1500  # bids that the local search may flip: at first, and if that finds nothing
MAX_ROUNDS = 50  # of excluding an answer that fails the check


@dataclass(frozen=True)
class Selection:
    chosen: Mask
    bound: float  # no choice costs less
    optimal: bool


def falls_short(terms: Array, least: Array) -> Mask:
    """Which rows sum to less than they must."""
    return np.asarray(terms.sum(axis=1) < least - ROUNDING * np.abs(terms).sum(axis=1))


class Choice:
    """Minimise `costs @ x` over binary `x`, with `rows @ x >= least`."""

    def __init__(self, costs: Array, rows: Array, least: Array) -> None:
        can_fail = np.minimum(rows, 0).sum(axis=1) < least
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), np.abs(least))[can_fail]
        self.costs, self.rows, self.least = costs, rows[can_fail] / sizes[:, None], least[can_fail] / sizes
        # A request that all offers together cannot cover is out from the start, even where bids may be split.
        most_slack = np.maximum(self.rows, 0).sum(axis=1) - self.least
        self.possible = (self.rows + most_slack[:, None] > -1e-9).all(axis=0)

    def broken(self, chosen: Mask) -> Mask:
        return falls_short(self.rows[:, chosen], self.least)

    def solve(self, start: Mask, deadline: float) -> Selection:
        """`start` must keep every row. The deadline is on `time.monotonic()`."""
        if not len(start):
            return Selection(start, 0, True)
        if len(start) > SMALL:
            start = self._improved(start, deadline)
        found = self._search(self._loaded(self.rows, self.least), start, deadline)
        if len(start) <= SMALL:
            # Where megawatts miss by a watt, the solver's tolerances can also cut off the best choice.
            # Rows rounded up to whole numbers have no near miss, and allow all that the true ones do.
            coarse = self._loaded(np.ceil(self.rows * COARSE - 1e-9), np.ceil(self.least * COARSE - 1e-6))
            again = self._search(coarse, found.chosen, deadline)
            found = Selection(again.chosen, max(found.bound, again.bound), found.optimal or again.optimal)
        chosen = self._without_needless(found.chosen)
        cost = float(self.costs @ chosen)
        return Selection(chosen, cost if found.optimal else min(found.bound, cost), found.optimal)

    def _improved(self, start: Mask, deadline: float) -> Mask:
        """Searches around the answer in which bids may be split, among the bids nearest to a tie."""
        began, to_beat = time.monotonic(), float(self.costs @ start)
        left_s, highs = max(deadline - began, 0), self._loaded(self.rows, self.least)
        highs.setOptionValue("solve_relaxation", True)
        highs.setOptionValue("time_limit", left_s / 8)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            if highs.getInfo().objective_function_value / COST_SCALE > to_beat - 1e-9:
                return start
            split = highs.getSolution()
            shares, order = np.array(split.col_value), np.argsort(np.abs(split.col_dual))
        else:  # Even that took too long: start with every request, and try the cheapest offers.
            shares, order = 1.0 * (self.possible & (self.costs < 0)), np.argsort(self.costs)
        order = order[self.possible[order]]
        search = partial(flip_until_kept, self.costs, self.rows, self.least, shares > 0.5)
        found = search(order[:DOUBTFUL], to_beat, began + left_s / 4)
        offers, coverable = order[self.costs[order] >= 0], (shares[self.costs < 0] > 1 - 1e-6).any()
        if coverable and len(offers) > DOUBTFUL and not start.any() and (found is None or not found.any()):
            # Where little fits, dear offers are needed too. The requests stay, or it would just drop them.
            found = search(offers[:WIDENED], to_beat, began + left_s * 0.6)
        return start if found is None or self.broken(found).any() else found

    def _search(self, highs: highspy.Highs, start: Mask, deadline: float) -> Selection:
        bound = float(np.minimum(self.costs, 0).sum())
        for _ in range(MAX_ROUNDS):
            if (left_s := deadline - time.monotonic()) <= 0:
                break
            highs.setOptionValue("time_limit", left_s)
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start.astype(float))
            highs.run()
            if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
                break
            bound = max(bound, highs.getInfo().mip_dual_bound / COST_SCALE)
            chosen = np.array(highs.getSolution().col_value) > 0.5
            if not (broken := self.broken(chosen)).any():
                optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
                return Selection(min(start, chosen, key=self.costs.__matmul__), bound, optimal)
            self._exclude(highs, chosen, self.rows[broken])
        return Selection(start, bound, False)

    def _loaded(self, rows: Array, least: Array) -> highspy.Highs:
        highs, count = highspy.Highs(), len(self.costs)  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)  # One process has one setting, and a simulation shares it.
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("mip_abs_gap", 0.0)
        highs.setOptionValue("presolve", "off")  # It saves no time here, and misjudges near misses.
        every = np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), self.possible.astype(float))
        highs.changeColsCost(count, every, np.array(self.costs * COST_SCALE, float))
        highs.changeColsIntegrality(count, every, np.ones(count, np.uint8))
        _add_rows(highs, rows, least)
        return highs

    @staticmethod
    def _exclude(highs: highspy.Highs, chosen: Mask, broken_rows: Array) -> None:
        """The solver let these rows pass. In each, some bid must change to the row's gain."""
        flips = np.where(chosen, -1.0, 1.0)
        cuts = flips * (broken_rows * flips > 0)
        _add_rows(highs, cuts, 1 + cuts @ chosen)

    def _without_needless(self, chosen: Mask) -> Mask:
        """Drops, dearest first, each bid that earns nothing and that no row needs."""
        chosen, slack = chosen.copy(), self.rows @ chosen - self.least
        for bid in np.argsort(-self.costs, kind="stable"):
            if chosen[bid] and self.costs[bid] >= 0 and (slack - self.rows[:, bid] > -1e-9).all():
                chosen[bid] = False
                chosen[bid] = self.broken(chosen).any()
                slack = self.rows @ chosen - self.least
        return chosen


def _add_rows(highs: highspy.Highs, rows: Array, least: Array) -> None:
    row, column = rows.nonzero()
    starts = np.searchsorted(row, np.arange(len(rows))).astype(np.int32)
    lower, upper, values = least.astype(float), np.full(len(rows), np.inf), rows[row, column].astype(float)
    highs.addRows(len(rows), lower, upper, len(row), starts, column.astype(np.int32), values)
