"""A linear programme, built as sparse matrices and solved by HiGHS. Use kW, kWh and euros."""

from collections.abc import Sequence
from typing import TypeAlias

import highspy
import numpy as np

from local_control.arrays import Array, Indices

Numbers: TypeAlias = Array | float
Term: TypeAlias = tuple[Indices, Numbers]  # for each row a variable, or several, and the coefficients

ABSENT = -1
INFINITY = float("inf")
# Counts and not times, so that equal input gives equal output on any machine.
ITERATIONS_PER_ROW, INTERIOR_ITERATIONS = 50, 200
DEVEX, STEEPEST_EDGE, LARGE_ROWS = 1, 2, 2000  # the dearer rule pays only on large problems


class SolverError(Exception):
    """HiGHS found no optimum."""


def earlier(variables: Indices) -> Indices:
    """For each slot, the variable of the slot before."""
    return np.concatenate([np.full_like(variables[:1], ABSENT), variables[:-1]])


class LinearProgramme:
    """Collects variables and rows a block at a time, and minimises their cost."""

    def __init__(self) -> None:
        self._columns: list[Array] = []  # blocks of cost, low, high
        self._limits: list[Array] = []  # blocks of low, high
        self._entries: list[tuple[Indices, Indices, Array]] = []  # row, column, coefficient
        self._defined: list[tuple[Indices, Indices]] = []  # rows, and the variable that each defines
        self._width = self._height = 0
        self._highs: highspy.Highs | None = None

    def variables(self, count: int, low: Numbers = 0, high: Numbers = INFINITY, cost: Numbers = 0) -> Indices:
        block = np.empty((3, count))
        block[0], block[1], block[2] = cost, low, high
        self._columns.append(block)
        self._width += count
        return np.arange(self._width - count, self._width)

    def rows(self, terms: Sequence[Term], low: Numbers, high: Numbers) -> None:
        """`low <= sum of the terms <= high`, once for each of the terms' variables."""
        count = len(terms[0][0])
        limits = np.empty((2, count))
        limits[0], limits[1] = low, high
        self._limits.append(limits)
        rows = np.arange(self._height, self._height + count)
        self._height += count
        for variables, factors in terms:
            each = np.broadcast_to(factors, variables.shape).ravel()
            self._entries.append((rows.repeat(variables.size // count), variables.ravel(), each))

    def define(self, terms: Sequence[Term], value: Numbers = 0) -> Indices:
        """The rows `sum of the terms == value`, where the first term's variables follow from the others.

        The solver starts with them in its basis, which saves it a step for each.
        """
        self._defined.append((self._height + np.arange(len(terms[0][0])), terms[0][0]))
        self.rows(terms, value, value)
        return self._defined[-1][0]

    def bound(self, variables: Indices, low: Array, high: Array) -> None:
        """New bounds. The next solve starts from the last one's answer."""
        self._loaded().changeColsBounds(
            len(variables), variables.astype(np.int32), low.tolist(), high.tolist()
        )

    def marginals(self) -> tuple[Array, Array]:
        """Of the last solution: the cost of raising each row's value, and each variable's reduced cost."""
        solution = self._loaded().getSolution()
        return np.array(solution.row_dual), np.array(solution.col_dual)

    def solve(self) -> Array:
        highs = self._loaded()
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # The interior-point method is slower, but does not mind a badly conditioned basis.
            highs.clearSolver()
            highs.setOptionValue("solver", "ipx")
            highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(highs.modelStatusToString(status))
        return np.array(highs.getSolution().col_value)

    def _loaded(self) -> highspy.Highs:
        if self._highs is not None:
            return self._highs
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        kept = np.flatnonzero((columns != ABSENT) & (np.abs(values) > 1e-8))
        kept = kept[np.argsort(columns[kept], kind="stable")]
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = self._width, self._height
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = np.hstack(self._columns)
        lp.row_lower_, lp.row_upper_ = np.hstack(self._limits)
        lp.a_matrix_.start_ = np.searchsorted(columns[kept], np.arange(self._width + 1)).tolist()
        lp.a_matrix_.index_, lp.a_matrix_.value_ = rows[kept].tolist(), values[kept].tolist()
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.setOptionValue(
            "simplex_dual_edge_weight_strategy", STEEPEST_EDGE if self._height > LARGE_ROWS else DEVEX
        )
        highs.setOptionValue("ipm_iteration_limit", INTERIOR_ITERATIONS)
        highs.setOptionValue("simplex_iteration_limit", ITERATIONS_PER_ROW * self._height)
        if highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("the problem is malformed")
        highs.setBasis(self._first_basis())
        self._highs = highs
        return highs

    def _first_basis(self) -> highspy.HighsBasis:
        inside, outside = highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kLower
        columns, rows = np.full(self._width, outside, object), np.full(self._height, inside, object)
        for defining, defined in self._defined:
            rows[defining], columns[defined] = outside, inside
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status, basis.alien = columns.tolist(), rows.tolist(), False
        return basis
