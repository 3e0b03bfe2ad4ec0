"""Corrects a forecast from its own errors of the last hours, and says how sure it then is."""

import numpy as np

from local_control.arrays import Array, Indices, Mask, leaky_sum
from local_control.learning.forecast import PRIOR_ERRORS, PRIOR_SPREAD_SHARE, SAMPLES, Forecast, equal_shares
from local_control.learning.inputs import HORIZON, ForecastInputs

LEADS = np.array([1, 2, 4, 8, 16, 32, 64, 128])  # in slots; others are interpolated
MEMORIES = np.array([[1e-3], [12], [96]])  # in slots: the latest miss, the last hours', the last day's
PRIOR_SLOTS = 24  # how much evidence the assumptions below count for
ANALOGUE_SLOTS = 4  # how far ahead errors are still like those of the next slot
ANALOGUE_WIDTH = 0.5  # how alike two situations must be, in the logarithm of their powers
SMALL_W = 50
STAYS_SAMPLES, STAYS_SLOTS = SAMPLES // 8, 48


def corrected(inputs: ForecastInputs, signal: str, usual_past: Array, usual: Forecast) -> Forecast:
    """`usual`, plus as much of its recent misses as has tended to last."""
    past = inputs.past(signal)
    known, miss = np.isfinite(past), np.nan_to_num(past - usual_past)
    keep = np.exp(-1 / MEMORIES)
    misses = leaky_sum(miss * (1 - keep), keep)
    weights = np.array([_lasting(lead, misses, known) for lead in LEADS])

    recent, leads = misses[:, -1].copy(), np.arange(1.0, HORIZON + 1)
    if (present := inputs.so_far.get(signal, inputs.now.get(signal))) is not None:
        # A minute or two of a kettle says little about the next quarter hour.
        heard = min(1.5 * inputs.elapsed, 1) if known[-1] else 1
        recent[0] += heard * (present - usual.mean_w[0] - recent[0])
        leads -= heard
    lasting = np.array([np.interp(leads, LEADS, column) for column in weights.T])
    lasting += np.maximum(1 - leads, 0) * (np.eye(len(MEMORIES))[:, :1] - lasting)
    mean_w = usual.mean_w + recent @ lasting

    expected_past = usual_past[1:] + weights[0] @ misses[:, :-1]
    usable = np.flatnonzero(known[1:] & known[:-1])
    unrest = leaky_sum(np.abs(np.diff(miss, prepend=0)) * (1 - keep[1]), keep[1])
    situations = np.stack([expected_past, usual_past[1:], unrest[:-1]])[:, usable]
    situation = np.array([mean_w[1], usual.mean_w[1], unrest[-1]])
    soon_w = _errors_like(situation, situations, (past[1:] - expected_past)[usable])

    # Errors grow with the power itself.
    scale = np.clip((np.abs(mean_w) + SMALL_W) / (np.abs(usual.mean_w) + SMALL_W), 0.5, 2)
    near = np.exp(-np.maximum(leads - 1, 0) / ANALOGUE_SLOTS)[:, None]
    errors_w = near * soon_w + (1 - near) * usual.errors_w * scale[:, None]
    # The mean lets the present miss fade, but now and then it stays for hours.
    faded_w = recent[0] - (mean_w - usual.mean_w)
    stays_w = (faded_w * np.exp(-np.maximum(leads, 0) / STAYS_SLOTS))[2:, None]
    errors_w[2:, :STAYS_SAMPLES] = np.minimum(errors_w[2:, :STAYS_SAMPLES], stays_w)
    errors_w[2:, -STAYS_SAMPLES:] = np.maximum(errors_w[2:, -STAYS_SAMPLES:], stays_w)
    return Forecast(mean_w, errors_w)


def _lasting(lead: int, misses: Array, known: Mask) -> Array:
    """How much of each kind of recent miss is still there `lead` slots later."""
    usable: Indices = np.flatnonzero(known[:-lead] & known[lead:])
    inputs, target = misses[:, usable], misses[0, usable + lead]
    prior = np.array([0.7**lead, 0.25 * 0.96**lead, 0.25]) * [1, 1 - 0.7**lead, 1 - 0.7**lead]
    pull = PRIOR_SLOTS * np.sqrt(lead) * (float(target @ target) + 1) / (len(target) + 1)
    weights = np.linalg.solve(inputs @ inputs.T + pull * np.eye(len(prior)), inputs @ target + pull * prior)
    return np.asarray(np.clip(weights, 0, 1))


def _errors_like(situation: Array, situations: Array, errors: Array) -> Array:
    """The errors that followed situations like this one."""
    ratios = (np.abs(situations) + SMALL_W) / (np.abs(situation)[:, None] + SMALL_W)
    likeness = np.exp(-0.5 * (np.log(ratios) ** 2).sum(axis=0) / ANALOGUE_WIDTH**2) + 1e-3
    assumed = PRIOR_ERRORS * (PRIOR_SPREAD_SHARE * abs(situation[0]) + 1)
    values, weights = np.append(errors, assumed), np.append(likeness, np.full(SAMPLES, 5 / SAMPLES))
    order = np.argsort(values)
    return np.asarray(equal_shares(values[order], weights[None, order])[0])
