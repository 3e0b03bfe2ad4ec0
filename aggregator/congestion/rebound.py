"""How far a group can follow a request, and when the energy that it moves comes back."""

import highspy
import numpy as np

from local_control.arrays import Array
from local_control.vocabulary import SLOT_H

RELIEF_WORTH = 1000  # against each slot for which the same energy stays away


def changes_w(wanted_w: Array, bounds_w: Array, energies_wh: Array) -> Array:
    """The change from the baseline that gives the most of `wanted_w`, and is made up for the soonest.

    `bounds_w` are the least and most change in each slot, and `energies_wh` the flexgraph. All of them
    must allow no change at all. The energy is back by the last slot, unless that slot is itself wanted.
    """
    highs, count = highspy.Highs(), len(wanted_w)  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)  # One process has one setting.
    # The columns are the change in kW, and how far the homes are behind and ahead, in kWh.
    away_kwh = np.abs(energies_wh) / 1000
    away_kwh[:, -1] *= wanted_w[-1] != 0
    low = np.concatenate([bounds_w[0] / 1000, np.zeros(2 * count)])
    highs.addVars(3 * count, low, np.concatenate([bounds_w[1] / 1000, *away_kwh]))
    # Unasked, a box catches up afterwards. So working ahead is the second choice.
    cost = np.concatenate([-RELIEF_WORTH * np.sign(wanted_w), np.ones(count), np.full(count, 2)])
    highs.changeColsCost(3 * count, np.arange(3 * count, dtype=np.int32), cost)
    growth = np.eye(count) - np.eye(count, k=-1)
    matrix = np.hstack([SLOT_H * np.eye(count), growth, -growth])
    rows, columns = matrix.nonzero()
    starts, none = np.searchsorted(rows, np.arange(count)).astype(np.int32), np.zeros(count)
    highs.addRows(count, none, none, len(rows), starts, columns.astype(np.int32), matrix[rows, columns])
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return none
    return np.asarray(1000 * np.array(highs.getSolution().col_value[:count]))
