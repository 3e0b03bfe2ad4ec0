"""Finds how long a command takes to show at the grid meter, from the changes that steering makes anyway."""

import numpy as np

from local_control.sensing.trail import Trail

DELAYS_S = np.arange(41.0)
LONGEST_GAP_S = 12  # readings that are further apart say nothing about seconds
TELLING_W = 30
CHECK_EVERY = 5  # once a delay is found, one reading in so many will do
MEMORY_W, NEEDED_W = 20_000, 1500  # in watts by which the delays have differed on what the meter would do


class DelayFinder:
    """Scores each possible delay by how well it explains the changes from one meter reading to the next."""

    def __init__(self) -> None:
        self._errors_w = np.zeros(len(DELAYS_S))
        self._evidence_w, self._turn, self._found = 0.0, 0, False

    def hear(self, trail: Trail, before: float, time: float, change_w: float) -> float | None:
        """The delay, once one is clearly better than the others."""
        self._turn += 1
        if self._found and self._turn % CHECK_EVERY:
            return None
        expected_w = trail.at(time - DELAYS_S) - trail.at(before - DELAYS_S)
        telling_w = float(expected_w.max() - expected_w.min())
        if telling_w < TELLING_W or not 0 < time - before <= LONGEST_GAP_S:
            return None
        keep = np.exp(-telling_w / MEMORY_W)
        self._errors_w = keep * self._errors_w + np.abs(change_w - expected_w)
        self._evidence_w = keep * self._evidence_w + telling_w
        least_w, usual_w = self._errors_w.min(), np.sort(self._errors_w)[len(DELAYS_S) // 2]
        if self._evidence_w < NEEDED_W or least_w > 0.8 * usual_w:
            return None
        self._found = True
        # Between readings that are far apart several fit alike, and the longest is the safe one.
        return float(DELAYS_S[self._errors_w <= least_w + 0.1 * (usual_w - least_w)].max())
