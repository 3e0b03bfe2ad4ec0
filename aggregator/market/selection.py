"""Chooses whole bids at the least cost, with HiGHS, and checks its answer in plain arithmetic."""

import time
from dataclasses import dataclass

import highspy
import numpy as np

from local_control.arrays import Array, Mask

ROUNDING = 1e-13  # of a row's terms: what adding floats can lose, and far less than a watt
COST_SCALE = 1e4  # HiGHS takes costs within 1e-6 of each other as equal


@dataclass(frozen=True)
class Selection:
    chosen: Mask
    bound: float  # no choice costs less
    optimal: bool


class Choice:
    """Minimise `costs @ x` over binary `x`, with `rows @ x >= least`."""

    def __init__(self, costs: Array, rows: Array, least: Array) -> None:
        can_fail = np.minimum(rows, 0).sum(axis=1) < least
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), np.abs(least))[can_fail]
        self.costs, self.rows, self.least = costs, rows[can_fail] / sizes[:, None], least[can_fail] / sizes

    def broken(self, chosen: Mask) -> Mask:
        terms = self.rows[:, chosen]
        return np.asarray(terms.sum(axis=1) < self.least - ROUNDING * np.abs(terms).sum(axis=1))

    def solve(self, start: Mask, deadline: float) -> Selection:
        """`start` must keep every row. The deadline is on `time.monotonic()`."""
        best, bound, optimal = start, float(np.minimum(self.costs, 0).sum()), not len(start)
        highs = self._loaded()
        while not optimal and (left_s := deadline - time.monotonic()) > 0:
            highs.setOptionValue("time_limit", left_s)
            highs.setSolution(len(best), np.arange(len(best), dtype=np.int32), best.astype(float))
            highs.run()
            if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
                break
            bound = max(bound, highs.getInfo().mip_dual_bound / COST_SCALE)
            chosen = np.array(highs.getSolution().col_value) > 0.5
            if (broken := self.broken(chosen)).any():
                self._exclude(highs, chosen, self.rows[broken])
                continue
            best = min(chosen, best, key=self.costs.__matmul__)
            optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            break
        best = self._without_needless(best)
        cost = float(self.costs @ best)
        return Selection(best, cost if optimal else min(bound, cost), optimal)

    def _loaded(self) -> highspy.Highs:
        highs, count = highspy.Highs(), len(self.costs)  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)  # One process has one setting, and a simulation shares it.
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("mip_abs_gap", 0.0)
        every = np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsCost(count, every, np.array(self.costs * COST_SCALE, float))
        highs.changeColsIntegrality(count, every, np.ones(count, np.uint8))
        _add_rows(highs, self.rows, self.least)
        return highs

    @staticmethod
    def _exclude(highs: highspy.Highs, chosen: Mask, broken_rows: Array) -> None:
        """The solver's tolerance let these rows pass. In each, some bid must change to the row's gain."""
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
