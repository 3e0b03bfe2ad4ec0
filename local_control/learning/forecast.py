"""Forecasts of power that the gateway does not steer, with their own errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array

SAMPLES = 40
PRIOR_SPREAD_SHARE = 0.4  # of a power, how far it is taken to stray until errors have been seen

CHANCES = (np.arange(SAMPLES) + 0.5) / SAMPLES
# A Laplace distribution with a mean absolute value of 1, for a home that has shown no errors yet.
PRIOR_ERRORS = -np.sign(CHANCES - 0.5) * np.log(1 - 2 * np.abs(CHANCES - 0.5))


@dataclass(frozen=True)
class Forecast:
    """The expected power in each slot ahead, with the distribution of its error."""

    mean_w: Array
    errors_w: Array  # for each slot, equally likely errors in ascending order

    @staticmethod
    def total(parts: Sequence["Forecast"]) -> "Forecast":
        """The sum of independent forecasts."""
        squares = np.sum([part.errors_w * np.abs(part.errors_w) for part in parts], axis=0)
        return Forecast(
            np.sum([part.mean_w for part in parts], axis=0), np.sign(squares) * np.sqrt(np.abs(squares))
        )

    def error_w(self, chance: float) -> Array:
        """The error that the truth stays under with that chance."""
        position = float(np.interp(chance, CHANCES, np.arange(SAMPLES) * (1 - 1e-9)))
        below, above = self.errors_w[:, int(position) : int(position) + 2].T
        return np.asarray(below + position % 1 * (above - below))


def equal_shares(values: Array, weights: Array) -> Array:
    """Cuts each row of `weights`, on ascending `values`, into equally likely bins, and gives their means.

    These keep the weight of the tails, as quantiles would not.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    rows = np.arange(len(shares))[:, None]
    # All rows in one interpolation: row r takes up the stretch from r to r + 1.
    chance, moment = (np.append(0, np.cumsum(series)) for series in (shares, shares * values))
    return np.asarray(np.diff(np.interp(rows + np.linspace(0, 1, SAMPLES + 1), chance, moment)) * SAMPLES)
