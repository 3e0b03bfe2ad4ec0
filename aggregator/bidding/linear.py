"""A small linear programme, given as a dense matrix."""

import highspy
import numpy as np

from local_control.arrays import Array


def cheapest(
    cost: Array, bounds: tuple[Array, Array], matrix: Array, row_bounds: tuple[Array, Array]
) -> Array | None:
    """The values at the optimum, or None if there is none. Each pair of bounds is the least and the most."""
    highs, count = highspy.Highs(), len(cost)  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    # One process has one setting, and a simulation shares it with the core.
    highs.setOptionValue("threads", 1)
    low, high, row_low, row_high = (each.astype(float) for each in (*bounds, *row_bounds))
    highs.addVars(count, low, high)
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), cost.astype(float))
    rows, columns = matrix.nonzero()
    starts = np.searchsorted(rows, np.arange(len(matrix))).astype(np.int32)
    entries = matrix[rows, columns].astype(float)
    highs.addRows(len(matrix), row_low, row_high, len(rows), starts, columns.astype(np.int32), entries)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return np.array(highs.getSolution().col_value)
