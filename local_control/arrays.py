"""Small operations on series of slots. NaN marks a slot that was not measured."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def bridged(series: Array, default: float) -> Array:
    """The series with straight lines across its gaps, or `default` if it is all gap."""
    known = np.flatnonzero(np.isfinite(series))
    if not len(known):
        return np.full(len(series), default)
    return np.interp(np.arange(len(series)), known, series[known])


def leaky_sum(drive: Array, keep: Array | float) -> Array:
    """`x[k] = keep * x[k-1] + drive[k]` along the last axis, in log2(n) vector steps."""
    total, shift = drive.copy(), 1
    while shift < total.shape[-1]:
        total[..., shift:] += keep * total[..., :-shift]
        keep, shift = keep * keep, shift * 2
    return total


def fading_mean(series: Array, memory_slots: float, empty_weight: float = 1e-9) -> float:
    """The mean of the known values, recent ones counting most, pulled to 0 by `empty_weight`."""
    weights = np.exp(np.arange(1 - len(series), 1) / memory_slots) * np.isfinite(series)
    return float(weights @ np.nan_to_num(series) / (weights.sum() + empty_weight))
