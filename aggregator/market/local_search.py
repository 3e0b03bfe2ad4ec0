"""A quick first answer for a large market. Where rebounds barely fit, HiGHS alone may find none in time."""

import time
from itertools import count

import numpy as np

from local_control.arrays import Array, Indices, Mask

PATIENCE = 8000  # flips with no better answer
FORGETTING = 0.999


def flip_until_kept(
    costs: Array, rows: Array, least: Array, guess: Mask, free: Indices, to_beat: float, deadline: float
) -> Mask | None:
    """The cheapest choice found that keeps `rows @ x >= least`, by flipping `free` bids one at a time.

    Costing less than the best so far is one more row. Each flip is the one that leaves the rows least
    broken, and a row that stays broken weighs more and more, which leads out of dead ends.
    """
    rows, least = np.vstack([rows, -costs]), np.append(least, -to_beat)
    usual = np.abs(rows).sum(axis=1) / np.maximum(np.count_nonzero(rows, axis=1), 1)
    usual[usual == 0] = 1
    chosen, slack = guess.copy(), (rows @ guess - least) / usual
    changes = np.ascontiguousarray((rows[:, free] * np.where(guess[free], -1, 1)).T / usual)
    weights, barred_until = np.ones(len(rows)), np.zeros(len(free))
    best, found_at = None, 0
    for flips in count():
        if (slack >= -1e-9).all():
            best, found_at, slack[-1] = chosen.copy(), flips, -1e-3
        if flips > found_at + PATIENCE or time.monotonic() > deadline:
            break
        broken = np.where(barred_until > flips, np.inf, np.maximum(-slack - changes, 0) @ weights)
        bid = broken.argmin()
        if broken[bid] >= np.maximum(-slack, 0) @ weights:
            weights = (weights + (slack < 0)) * FORGETTING
        slack += changes[bid]
        changes[bid] *= -1
        chosen[free[bid]] ^= True
        barred_until[bid] = flips + 3 + flips % 5  # The pause varies, or flips would go round in a circle.
    return best
