"""The powers that a device was set to over the last minutes, to hold against a reading of unknown age."""

import math
from bisect import bisect_right

import numpy as np

from local_control.arrays import Array

KEPT_S = 120


class Trail:
    """A power that holds from each change until the next."""

    def __init__(self, power_w: float = 0) -> None:
        self._times, self._powers_w = [-math.inf], [power_w]

    @property
    def last_w(self) -> float:
        return self._powers_w[-1]

    def add(self, time: float, power_w: float) -> None:
        if time <= self._times[-1]:  # a second thought in the same step, or a clock that was set back
            self._times[-1], self._powers_w[-1] = time, power_w
            self._times = [min(each, time) for each in self._times]
        elif power_w != self.last_w:
            lapsed = max(bisect_right(self._times, time - KEPT_S) - 1, 0)
            self._times = [-math.inf, *self._times[lapsed + 1 :], time]
            self._powers_w = [*self._powers_w[lapsed:], power_w]

    def shift(self, by_w: float) -> None:
        self._powers_w = [power_w + by_w for power_w in self._powers_w]

    def span_w(self, start: float, end: float) -> tuple[float, float]:
        """The least and most that it was at any moment from `start` to `end`."""
        powers_w = self._powers_w[bisect_right(self._times, start) - 1 : bisect_right(self._times, end)]
        return min(powers_w), max(powers_w)

    def at(self, times: Array) -> Array:
        """What it was just before each moment."""
        return np.asarray(np.array(self._powers_w)[np.searchsorted(self._times, times) - 1])
