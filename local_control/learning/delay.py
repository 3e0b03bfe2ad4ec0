"""Finds how long a command takes to show at the grid meter, from the changes that steering makes anyway."""

import math

import numpy as np

from local_control.sensing.trail import Trail

DELAYS_S = np.arange(41.0)
LONGEST_GAP_S = 12  # readings that are further apart say nothing about seconds
TELLING_W = 30
CHECK_EVERY_S = 4.5  # once a delay is found, readings this far apart will do
MEMORY_W, NEEDED_W = 10_000, 200  # in watts of the device's steps
ALIKE_SHARE = 0.75  # of the best score
ALIKE_WITHIN_S = 4  # beyond the gap between readings, for a device that takes a moment to get there
NOISE_READINGS = 10
RISE_AND_FALL = np.array([[1], [-1]])


class DelayFinder:
    """Scores each possible delay by how much it has explained of the changes from one reading to the next.

    A delay gains only by a change that it foretold and the meter made. Otherwise the longest would win
    whenever another load hid a step, merely because it had foretold nothing yet. It must explain both rises
    and falls, since a kettle that goes off looks just like the battery that was turned down for it.
    """

    def __init__(self) -> None:
        self._explained_w = np.zeros((len(RISE_AND_FALL), len(DELAYS_S)))
        self._checked_at, self._found = -math.inf, False
        self._noise_w = 0.0  # the usual change, without the steps

    def hear(self, trail: Trail, before: float, time: float, change_w: float) -> float | None:
        """The delay, once one is clearly better than the others."""
        if self._found and abs(time - self._checked_at) < CHECK_EVERY_S:
            return None
        self._checked_at = time
        self._noise_w += (min(abs(change_w), 2 * self._noise_w + TELLING_W) - self._noise_w) / NOISE_READINGS
        expected_w = trail.at(time - DELAYS_S) - trail.at(before - DELAYS_S)
        if np.ptp(expected_w) < TELLING_W or not 0 < time - before <= LONGEST_GAP_S:
            return None
        gained_w = abs(change_w) - np.abs(change_w - expected_w)
        self._explained_w *= math.exp(-np.abs(expected_w).mean() / MEMORY_W)
        # A battery that answers noise seems to be obeyed at once, as the noise passes by itself.
        self._explained_w += gained_w * (RISE_AND_FALL * expected_w > self._noise_w)
        scores_w = self._explained_w.min(axis=0)
        if (best_w := scores_w.max()) < NEEDED_W:
            return None
        alike_s = DELAYS_S[scores_w >= ALIKE_SHARE * best_w]
        if np.ptp(alike_s) > time - before + ALIKE_WITHIN_S:
            return None  # a load that cycles has made steps like the device's
        self._found = True
        # Between readings that are far apart several fit alike, and the longest is the safe one.
        return float(alike_s[-1])
