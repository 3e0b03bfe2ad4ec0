"""How far a group can follow a request, and when the energy that it moves comes back."""

import numpy as np

from aggregator.bidding.linear import cheapest
from local_control.arrays import Array
from local_control.vocabulary import SLOT_H

RELIEF_WORTH = 1000  # against each slot for which the same energy stays away


def changes_w(wanted_w: Array, bounds_w: Array, energies_wh: Array) -> Array:
    """The change from the baseline that gives the most of `wanted_w`, and is made up for the soonest.

    `bounds_w` are the least and most change in each slot, and `energies_wh` the flexgraph. All of them
    must allow no change at all. The energy is back by the last slot, unless that slot is itself wanted.
    """
    count = len(wanted_w)
    # The columns are the change in kW, and how far the homes are behind and ahead, in kWh.
    away_kwh = np.abs(energies_wh) / 1000
    away_kwh[:, -1] *= wanted_w[-1] != 0
    low = np.concatenate([bounds_w[0] / 1000, np.zeros(2 * count)])
    high = np.concatenate([bounds_w[1] / 1000, *away_kwh])
    # Unasked, a box catches up afterwards. So working ahead is the second choice.
    cost = np.concatenate([-RELIEF_WORTH * np.sign(wanted_w), np.ones(count), np.full(count, 2)])
    growth = np.eye(count) - np.eye(count, k=-1)
    matrix = np.hstack([SLOT_H * np.eye(count), growth, -growth])
    none = np.zeros(count)
    values = cheapest(cost, (low, high), matrix, (none, none))
    return none if values is None else 1000 * values[:count]
