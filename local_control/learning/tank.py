"""A hot-water tank or a fridge: how fast it charges and leaks, and when it is drawn on."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from local_control.arrays import Array, Indices
from local_control.learning.load_profile import by_quarter
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY

DRAW_WINDOWS_SLOTS = 8, 16, 24  # a shower that is this much early or late may still be the same shower
DRAW_SLIP_SLOTS = 2  # allow for water drawn this much earlier than it ever was
DRAW_DAYS = 14
STRATIFIED_SHARE = 0.4  # of the runs, those whose heat the probe has not shown in full


class TankModel(BaseModel):
    """Over a slot: change = k_per_kwh * energy - loss_per_slot * (level - around) - draw."""

    model_config = ConfigDict(frozen=True)

    k_per_kwh: float
    loss_per_slot: float
    around: float
    noise_k: float = 0.3
    # In a stratified tank the probe may lag and then leap. This is how much faster than usual it may rise.
    leap: float = 1
    hidden_k: float = 0  # what a run usually puts into the cold water under the probe, before that moves

    def draws_k(self, level: Array, power_w: Array) -> Array:
        """What was drawn in each slot, as the kelvins that it cost; NaN where unknown."""
        before = np.concatenate([[np.nan], level[:-1]])
        heated = self.k_per_kwh * power_w * SLOT_H / 1000
        drop = before + heated - self.loss_per_slot * (before - self.around) - level
        return np.where(drop <= 3 * self.noise_k, 0, drop)

    def unseen_k(self, level: Array, power_w: Array) -> tuple[Array, float, float]:
        """The draws that the probe showed, the mean of those that it did not, and what is owed of those.

        Water that is drawn from a stratified tank shows only when its heat is put back.
        """
        draws_k = self.draws_k(level, power_w)
        if not self.hidden_k:
            return draws_k, 0, 0
        unseen_k = np.where(power_w > 0, np.nan_to_num(draws_k), 0)
        per_slot_k = float(unseen_k.sum()) / max(np.isfinite(draws_k).sum(), 1)
        rose = np.flatnonzero((np.diff(level, prepend=np.nan) > 3 * self.noise_k) & (power_w > 0))
        since = unseen_k[rose[-1] + 1 :] if len(rose) else unseen_k[:0]
        owed_k = per_slot_k * len(since) - float(since.sum())
        return draws_k - unseen_k, per_slot_k, min(max(owed_k, 0), 2 * self.hidden_k)


def fit_tank(prior: TankModel, level: Array, power_w: Array) -> TankModel:
    """Least squares on the slots with no draw, which it finds by turns, pulled towards the prior."""
    model = prior
    scale = np.array([prior.k_per_kwh, prior.loss_per_slot])
    inputs = np.stack([power_w[1:] * SLOT_H / 1000, prior.around - level[:-1]]) * scale[:, None]
    change = np.diff(level)
    known = np.isfinite(change) & np.isfinite(inputs).all(axis=0)
    if known.sum() < 12:
        return prior
    inputs, change, pull = inputs[:, known], change[known], np.diag([2.0, 0.2])
    factors = np.ones(2)
    for _ in range(4):
        miss = change - factors @ inputs
        noise_k = max(1.5 * float(np.median(np.abs(miss))), 0.15)
        # Leave room for a volume that is a third off, or no heating slot would look quiet.
        quiet = np.abs(miss) <= 3 * noise_k + 0.5 * inputs[0] * (model is prior)
        used = inputs[:, quiet]
        factors = np.linalg.solve(used @ used.T + pull, used @ change[quiet] + pull.sum(axis=1))
        factors = np.clip(factors, [0.3, 0.1], [4, 10])
        k_per_kwh, loss_per_slot = factors * scale
        model = TankModel(
            k_per_kwh=k_per_kwh, loss_per_slot=loss_per_slot, around=prior.around, noise_k=noise_k
        )
    heated = inputs[0] * factors[0] > 5 * model.noise_k
    if heated.sum() < 8:
        return model
    rises = (change - factors[1] * inputs[1] - model.noise_k)[heated] / (inputs[0] * factors[0])[heated]
    leap = float(np.clip(np.quantile(rises, 0.9), 1, 3))
    model = model.model_copy(update={"leap": leap, "hidden_k": _hidden_k(model, level, power_w)})
    if not model.hidden_k or model.loss_per_slot <= prior.loss_per_slot:
        return model
    # Its probe also sinks with small draws. They would be no larger in a hotter tank, as a loss would.
    usual = float(np.nanmean(level))
    around = usual - (usual - model.around) * model.loss_per_slot / prior.loss_per_slot
    return model.model_copy(update={"loss_per_slot": prior.loss_per_slot, "around": around})


def _hidden_k(model: TankModel, level: Array, power_w: Array) -> float:
    """A stratified tank swallows heat with its probe standing still. In a mixed one only a shower does."""
    running, change = power_w > 0, np.diff(level, prepend=np.nan)
    runs = np.cumsum(np.diff(running * 1, prepend=0) > 0)[running]
    falls = change < -3 * model.noise_k - 1
    showers = np.bincount(runs, (falls | np.roll(falls, 1))[running])[1:] > 0
    swallowed_k = np.bincount(runs, np.nan_to_num(model.draws_k(level, power_w))[running])[1:][~showers]
    stratified = len(swallowed_k) >= 4 and np.mean(swallowed_k > 0) > STRATIFIED_SHARE
    return float(swallowed_k.mean()) if stratified else 0


def usual_draws_k(draws_k: Array, past_quarters: Indices, quarters: Indices, assumed_k: float) -> Array:
    """The mean draw in each coming slot, by time of day."""
    sums = by_quarter(past_quarters, np.nan_to_num(draws_k))
    days = by_quarter(past_quarters, np.isfinite(draws_k) * 1.0)
    return np.asarray(((sums + 0.2 * assumed_k) / (days + 0.2))[quarters])


def reserve_k(
    draws_k: Array, past_quarters: Indices, now_k: float, usual_k: Array, quarters: Indices
) -> Array:
    """The heat to hold beyond the usual, for the heaviest recent day's draws up to each slot's end.

    Water already drawn counts against that (`now_k` in the slot in progress), so the reserve falls
    once the shower has been had.
    """
    drawn, count, recent = np.nan_to_num(draws_k), len(usual_k), slice(-DRAW_DAYS * SLOTS_PER_DAY, None)

    def over(slots: int) -> Array:
        window, heaviest = np.ones(slots), np.zeros(SLOTS_PER_DAY)
        np.maximum.at(heaviest, past_quarters[recent], np.convolve(drawn, window)[: len(drawn)][recent])
        heaviest = np.max([np.roll(heaviest, -slip) for slip in range(DRAW_SLIP_SLOTS + 1)], axis=0)
        lately = np.concatenate([drawn[-slots:], [now_k], np.zeros(count)])
        already = np.convolve(lately, window)[slots : slots + count]
        return np.asarray(np.maximum(heaviest[quarters] - already, 0) - np.convolve(usual_k, window)[:count])

    # A window that begins between today's shower and a later one of another day would expect it twice.
    return np.asarray(np.min([over(slots) for slots in DRAW_WINDOWS_SLOTS], axis=0))
