"""Forecasts of power that the gateway does not steer, with their own errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array, Indices, Mask, leaky_sum
from local_control.outlook import HORIZON, Outlook
from local_control.vocabulary import SLOTS_PER_DAY

LEADS = np.array([1, 2, 4, 8, 24, 64])  # in slots; others are interpolated
PROFILE_MEMORY_SLOTS = 14 * SLOTS_PER_DAY
TREND_KEEP = 0.94  # a memory of about four hours
PRIOR_SLOTS = 24  # how much evidence the assumptions below count for
PRIOR_SPREAD_SHARE = 0.4
ERROR_SAMPLES = 100

# A Laplace distribution with a mean absolute value of 1, for a home that has shown no errors yet.
_UNIFORM = (np.arange(PRIOR_SLOTS) + 0.5) / PRIOR_SLOTS - 0.5
_PRIOR_ERRORS = -np.sign(_UNIFORM) * np.log(1 - 2 * np.abs(_UNIFORM))


@dataclass(frozen=True)
class Forecast:
    mean_w: Array
    spread_w: Array  # the mean absolute error to expect in each slot
    errors: Array  # equally likely errors, in spreads, ascending

    @staticmethod
    def total(parts: Sequence["Forecast"]) -> "Forecast":
        """The sum of independent forecasts."""
        weights = np.array([np.mean(part.spread_w**2) + 1e-9 for part in parts])
        return Forecast(
            np.sum([part.mean_w for part in parts], axis=0),
            np.sqrt(np.sum([part.spread_w**2 for part in parts], axis=0)),
            weights @ np.array([part.errors for part in parts]) / weights.sum(),
        )


def by_quarter(quarters: Indices, values: Array) -> Array:
    """Sums for each quarter of the day, shared with its neighbours, recent days counting most."""
    recency = np.exp(np.arange(-len(values), 0) / PROFILE_MEMORY_SLOTS)
    sums = np.bincount(quarters, values * recency, SLOTS_PER_DAY)
    kernel = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
    return np.convolve(np.concatenate([sums[-3:], sums, sums[:3]]), kernel, "valid").astype(np.float64)


def from_habit(outlook: Outlook, signal: str, assumed_w: float) -> Forecast:
    """What the signal usually is at each time of day, corrected by the last hours."""
    past = outlook.past(signal)
    known, values = np.isfinite(past), np.nan_to_num(past)
    level = (values.sum() + assumed_w + outlook.now.get(signal, assumed_w)) / (known.sum() + 2)
    sums, counts = by_quarter(outlook.past_quarters, values), by_quarter(outlook.past_quarters, known * 1.0)
    profile = (sums + 0.5 * level) / (counts + 0.5)
    return corrected(outlook, signal, profile[outlook.past_quarters], profile[outlook.quarters])


def corrected(outlook: Outlook, signal: str, expected_past: Array, expected: Array) -> Forecast:
    """`expected`, plus as much of its latest miss and its recent misses as has tended to last."""
    miss = outlook.past(signal) - expected_past
    known, miss = np.isfinite(miss), np.nan_to_num(miss)
    trend = leaky_sum(miss * (1 - TREND_KEEP), TREND_KEEP)
    fits = [_fit_lead(lead, miss, trend, known, expected_past) for lead in LEADS]

    present = outlook.so_far.get(signal, outlook.now.get(signal))
    if present is None:
        latest, leads = miss[-1], np.arange(1.0, HORIZON + 1)
    else:
        # A minute or two of a kettle says little about the next quarter hour.
        weight = min(1.5 * outlook.elapsed, 1) if known[-1] else 1
        latest = weight * (present - expected[0]) + (1 - weight) * miss[-1]
        leads = np.arange(HORIZON) + 1 - weight
    table = np.array([fit for fit, _ in fits])
    lasting, trending, floor_w, share = (np.interp(leads, LEADS, column) for column in table.T)
    lasting = np.maximum(lasting, 1 - leads)
    mean = expected + lasting * latest + trending * trend[-1]
    errors = np.concatenate([fits[0][1], _PRIOR_ERRORS])
    return Forecast(mean, floor_w + share * np.abs(mean), _thinned(errors))


def _fit_lead(lead: int, miss: Array, trend: Array, known: Mask, expected: Array) -> tuple[Array, Array]:
    """Two weights for the correction and two for the spread; and the errors left, in spreads."""
    usable = np.flatnonzero(known[:-lead] & known[lead:])
    inputs, target = np.stack([miss[usable], trend[usable]]), miss[usable + lead]
    prior_weight = PRIOR_SLOTS * (float(target @ target) + 1) / (len(target) + 1)
    prior = np.array([0.7**lead, 0.0])
    weights = np.linalg.solve(
        inputs @ inputs.T + prior_weight * np.eye(2), inputs @ target + prior_weight * prior
    )
    weights = np.clip(weights, 0, 1)
    correction = weights @ inputs
    error, size = target - correction, np.abs(expected[usable + lead] + correction)

    # Errors grow with the power itself. The profile has seen these days, so widen for having few.
    absolute = np.abs(error) * np.sqrt(1 + 2 * SLOTS_PER_DAY / (len(error) + SLOTS_PER_DAY))
    count, evidence = max(len(error), 1), len(error) / (len(error) + PRIOR_SLOTS)
    mean_size, mean_absolute = size.sum() / count, absolute.sum() / count
    centred = size - mean_size
    share = np.clip(centred @ absolute / (centred @ centred + 1), 0, 0.9 * mean_absolute / (mean_size + 1))
    floor_w = mean_absolute - share * mean_size
    spread = evidence * floor_w + 1, evidence * share + (1 - evidence) * PRIOR_SPREAD_SHARE
    return np.array([*weights, *spread]), error / (floor_w + share * size + 1)


def _thinned(errors: Array) -> Array:
    """The means of equally likely bins, which keep the weight of the tails as quantiles would not."""
    running = np.concatenate([[0], np.cumsum(np.sort(errors))])
    edges = np.linspace(0, len(errors), ERROR_SAMPLES + 1)
    return np.asarray(np.diff(np.interp(edges, np.arange(len(running)), running)) / np.diff(edges))
