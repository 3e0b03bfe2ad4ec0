"""Shares a group's cap over its homes, so that each can live with its part."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, ENERGY_MAX, ENERGY_MIN, MAX, MIN, Offers
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, slot_of

SPARE_W = 200  # over the most that a home has offered, before it counts as not held back
SHIFT_SLOTS = 32  # A night: as far as a car or a warm house can move its use.
AMPLE = 1.5  # times what a home plans to take, which leaves room for a wrong forecast
HALVINGS = 12


class Bands(NamedTuple):
    """Some homes' offers. Each field is slots by homes."""

    baseline_w: Array
    min_w: Array
    max_w: Array
    energy_min_wh: Array
    energy_max_wh: Array

    def facing(self, imports: bool) -> "Bands":
        """With the signs turned for export, so that a cap always limits the positive side."""
        if imports:
            return self
        return Bands(-self.baseline_w, -self.max_w, -self.min_w, -self.energy_max_wh, -self.energy_min_wh)

    def during(self, part: slice) -> "Bands":
        return Bands(*(field[part] for field in self))

    def ahead_wh(self, index: int) -> Array | float:
        """How far each home can be ahead as that slot begins."""
        return np.asarray(self.energy_max_wh[index - 1]) if index else 0


def bands_of(pool: Pool, homes: Mask, slots: range, time: float, offers: Offers) -> Bands:
    """A home that cannot be steered counts for what it usually takes, and the others make room."""
    table, available = (
        np.zeros((len(Bands._fields), len(slots), homes.sum()), np.float32),
        pool.available(time),
    )
    for index, (slot, rows) in enumerate(zip(slots, offers(slots), strict=True)):
        if (fixed := homes & ~(available & pool.covers(range(slot, slot + 1)))).any():
            rows[fixed] = 0
            rows[fixed, : MAX + 1] = pool.usual_w(slot)[fixed, None]
        table[:, index] = rows[homes][:, [BASELINE, MIN, MAX, ENERGY_MIN, ENERGY_MAX]].T
    return Bands(*table)


def reach_w(pool: Pool, homes: Mask, slots: range, time: float, imports: bool) -> Array:
    """The most that each home could use. What was held back in the hours before may want to come now."""
    most_w, steered = np.zeros(homes.sum()), pool.available(time)[homes]
    for rows in pool.offers(range(max(slots.start - SHIFT_SLOTS, slot_of(time)), slots.stop)):
        most_w = np.maximum(most_w, rows[homes, MAX] if imports else -rows[homes, MIN])
    return np.asarray(most_w * steered)


def firm_w(bands: Bands, ahead_wh: Array | float = 0) -> Array:
    """The lowest steady cap that each home's offer promises to keep, through all those slots.

    `ahead_wh` is what it can have taken beforehand, having been told in time.
    """
    low_w = np.maximum(bands.min_w.max(axis=0), 0).astype(float)
    high_w = np.maximum(bands.baseline_w.max(axis=0), low_w)
    high_w = np.where(_lasts(bands, low_w, ahead_wh), low_w, high_w)
    for _ in range(HALVINGS):
        lasts = _lasts(bands, middle_w := (low_w + high_w) / 2, ahead_wh)
        low_w, high_w = np.where(lasts, low_w, middle_w), np.where(lasts, middle_w, high_w)
    return np.asarray(high_w)


def _lasts(bands: Bands, caps_w: Array, start_wh: Array | float) -> Mask:
    """Whether a home that takes all that its cap and its store allow stays inside its flexgraph."""
    ahead_wh = (
        np.maximum(start_wh, 0)
        + np.cumsum(np.minimum(caps_w, bands.max_w) - bands.baseline_w, axis=0) * SLOT_H
    )
    ahead_wh += np.minimum(np.minimum.accumulate(np.maximum(bands.energy_max_wh, 0) - ahead_wh), 0)
    return np.asarray((ahead_wh >= np.minimum(bands.energy_min_wh, 0) - 1e-6).all(axis=0))


def shared_w(limit_w: float, bands: Bands, most_w: Array, ahead_wh: Array | float = 0) -> tuple[Array, float]:
    """Each home's cap, and the lowest limit that the homes promise to keep together.

    Each gets what it has promised to manage with. An offer promises nothing of a car that has not come
    home, though its box will spread that car's charging too. So where the promises do not fit, an ample
    night's use for all comes before anyone's peaks. What is left goes to all that could use it, since a
    plan that takes little may be wrong.
    """
    promised_w = firm_w(bands, ahead_wh)
    free_w = np.maximum(most_w, promised_w)
    free_w += SPARE_W * (free_w > 0 if free_w.any() else 1)
    if promised_w.sum() <= limit_w:
        steps = [promised_w, free_w]
    else:
        usual_w = _busiest_w(bands.baseline_w)
        modest_w, ample_w = np.minimum(usual_w, promised_w), np.minimum(AMPLE * usual_w, free_w)
        steps = [0 * free_w, np.minimum(_busiest_w(bands.min_w), modest_w), modest_w, ample_w, free_w]
    if free_w.sum() <= limit_w:
        return free_w * limit_w / free_w.sum(), float(promised_w.sum())
    low_w, high_w = next(pair for pair in pairwise(steps) if pair[1].sum() > limit_w)
    return _levelled_w(limit_w, low_w, high_w), float(promised_w.sum())


def _levelled_w(limit_w: float, low_w: Array, high_w: Array) -> Array:
    """The lowest caps are raised first. A little more lets a heat pump run, and hardly helps a car."""
    levels_w = np.sort(np.append(low_w, high_w))
    rising = np.searchsorted(np.sort(low_w), levels_w, "right") - np.searchsorted(
        np.sort(high_w), levels_w, "right"
    )
    totals_w = low_w.sum() + np.append(0, np.cumsum(rising[:-1] * np.diff(levels_w)))
    return np.asarray(np.clip(np.interp(limit_w, totals_w, levels_w), low_w, high_w))


def _busiest_w(powers_w: Array) -> Array:
    """Each home's highest mean over a night's length."""
    length = min(SHIFT_SLOTS, len(powers_w))
    sums_w = np.cumsum(np.pad(np.maximum(powers_w, 0), [(1, 0), (0, 0)]), axis=0, dtype=float)
    return np.asarray((sums_w[length:] - sums_w[:-length]).max(axis=0) / length)
