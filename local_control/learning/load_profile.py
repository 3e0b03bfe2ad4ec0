"""The load profile: what a signal usually is at each time of day, on working days and at weekends."""

import numpy as np

from local_control.arrays import Array, Indices
from local_control.learning.correction import corrected
from local_control.learning.forecast import PRIOR_ERRORS, PRIOR_SPREAD_SHARE, Forecast, equal_shares
from local_control.learning.inputs import ForecastInputs
from local_control.vocabulary import SLOTS_PER_DAY

MEMORY_SLOTS = 14 * SLOTS_PER_DAY
WIDTH_SLOTS = 2.0  # how far a habit slips from day to day
OTHER_DAY = 0.35  # what a weekend day says about a working day, and the reverse
PRIOR_DAYS = 0.1
LEVELS = 60

_APART = np.abs(np.arange(SLOTS_PER_DAY) - np.arange(SLOTS_PER_DAY)[:, None])
_NEARBY = np.exp(-np.minimum(_APART, SLOTS_PER_DAY - _APART) / WIDTH_SLOTS)
_NEARBY /= _NEARBY[0].sum()
_ALIKE = np.array([[1, OTHER_DAY], [OTHER_DAY, 1]])


def recency(count: int) -> Array:
    return np.exp(np.arange(-count, 0) / MEMORY_SLOTS)


def by_quarter(quarters: Indices, values: Array) -> Array:
    """Sums for each quarter of the day, shared with its neighbours, recent days counting most."""
    return np.asarray(_NEARBY @ np.bincount(quarters, values * recency(len(values)), SLOTS_PER_DAY))


def usual(inputs: ForecastInputs, past: Array, assumed: float) -> tuple[Array, Array]:
    """The usual value in each past slot, judged by the other days alone, and in each slot ahead."""
    known, values = np.isfinite(past), np.nan_to_num(past)
    level, weights = (values.sum() + 2 * assumed) / (known.sum() + 2), recency(len(past)) * known
    cells, ahead = _cells(inputs.past_week_quarters), _cells(inputs.week_quarters)
    quarters = inputs.past_quarters
    days = np.cumsum(np.diff(quarters, prepend=0) < -SLOTS_PER_DAY // 2)

    def pooled(series: Array) -> tuple[Array, Array]:
        every = (_ALIKE @ np.bincount(cells, series, 2 * SLOTS_PER_DAY).reshape(2, -1) @ _NEARBY).ravel()
        own = np.bincount(days * SLOTS_PER_DAY + quarters, series, (days[-1] + 1) * SLOTS_PER_DAY)
        return every[cells] - (own.reshape(-1, SLOTS_PER_DAY) @ _NEARBY)[days, quarters], every[ahead]

    before, after = (
        (total + PRIOR_DAYS * level) / (count + PRIOR_DAYS)
        for total, count in zip(pooled(values * weights), pooled(weights), strict=True)
    )
    return before, after


def from_habit(inputs: ForecastInputs, signal: str, assumed_w: float) -> Forecast:
    """The usual power and its spread, corrected by the last hours."""
    past, assumed_w = inputs.past(signal), (assumed_w + inputs.now.get(signal, assumed_w)) / 2
    usual_past, usual_w = usual(inputs, past, assumed_w)
    errors_w = PRIOR_SPREAD_SHARE * np.abs(usual_w)[:, None] * PRIOR_ERRORS
    if len(known := np.flatnonzero(np.isfinite(past))) >= LEVELS:
        evidence = 1 - np.exp(-len(known) / (3 * SLOTS_PER_DAY))
        seen_w = _usual_values(inputs, past, known)
        errors_w += evidence * (seen_w - seen_w.mean(axis=1, keepdims=True) - errors_w)
    forecast = corrected(inputs, signal, usual_past, Forecast(usual_w, errors_w))
    if len(known) < SLOTS_PER_DAY:
        return forecast
    least_w = min(past[known].min(), forecast.mean_w.min())
    return Forecast(forecast.mean_w, np.maximum(forecast.errors_w, least_w - forecast.mean_w[:, None]))


def _usual_values(inputs: ForecastInputs, past: Array, known: Indices) -> Array:
    """For each slot ahead, equally likely values: a histogram for each time of day."""
    known = known[np.argsort(past[known])]
    # Finer towards the top, where the peaks are.
    levels = (LEVELS * (1 - np.sqrt(1 - np.arange(len(known)) / len(known)))).astype(int)
    values = np.bincount(levels, past[known], LEVELS) / np.maximum(np.bincount(levels, minlength=LEVELS), 1)
    cells = _cells(inputs.past_week_quarters)[known]
    counts = np.bincount(cells * LEVELS + levels, recency(len(past))[known], 2 * SLOTS_PER_DAY * LEVELS)
    counts = _ALIKE @ (_NEARBY @ counts.reshape(2, SLOTS_PER_DAY, LEVELS)).reshape(2, -1)
    return equal_shares(values, counts.reshape(-1, LEVELS)[_cells(inputs.week_quarters)])


def _cells(week_quarters: Indices) -> Indices:
    return week_quarters % SLOTS_PER_DAY + SLOTS_PER_DAY * (week_quarters >= 5 * SLOTS_PER_DAY)
