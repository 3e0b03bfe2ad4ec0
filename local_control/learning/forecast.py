"""Forecasts of power that the gateway does not steer, with their own errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array, Indices, Mask, leaky_sum
from local_control.outlook import HORIZON, Outlook

SAMPLES = 40
LEADS = np.array([1, 2, 4, 8, 16, 32, 64, 128])  # in slots; others are interpolated
MEMORIES = np.array([[1e-3], [12], [96]])  # in slots: the latest miss, the last hours', the last day's
PRIOR_SLOTS = 24  # how much evidence the assumptions below count for
PRIOR_SPREAD_SHARE = 0.4
ANALOGUE_SLOTS = 4  # how far ahead errors are still like those of the next slot
ANALOGUE_WIDTH = 0.5  # how alike two situations must be, in the logarithm of their powers
SMALL_W = 50

CHANCES = (np.arange(SAMPLES) + 0.5) / SAMPLES
# A Laplace distribution with a mean absolute value of 1, for a home that has shown no errors yet.
PRIOR_ERRORS = -np.sign(CHANCES - 0.5) * np.log(1 - 2 * np.abs(CHANCES - 0.5))


@dataclass(frozen=True)
class Forecast:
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


def corrected(outlook: Outlook, signal: str, usual_past: Array, usual: Forecast) -> Forecast:
    """`usual`, plus as much of its recent misses as has tended to last."""
    past = outlook.past(signal)
    known, miss = np.isfinite(past), np.nan_to_num(past - usual_past)
    keep = np.exp(-1 / MEMORIES)
    misses = leaky_sum(miss * (1 - keep), keep)
    weights = np.array([_lasting(lead, misses, known) for lead in LEADS])

    recent, leads = misses[:, -1].copy(), np.arange(1.0, HORIZON + 1)
    if (present := outlook.so_far.get(signal, outlook.now.get(signal))) is not None:
        # A minute or two of a kettle says little about the next quarter hour.
        heard = min(1.5 * outlook.elapsed, 1) if known[-1] else 1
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
    return Forecast(mean_w, near * soon_w + (1 - near) * usual.errors_w * scale[:, None])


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
