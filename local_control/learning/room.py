"""The room: a third-order ARX model, written as air, building mass and emitter.

Its coefficients come from physical rates that are kept positive, so it is stable and heat never cools.
It is fitted on the error over twelve hours ahead, and pulled towards an ordinary house.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel, ConfigDict

from local_control.arrays import Array, bridged, clamp, fading_mean, leaky_sum
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY

AIR, MASS, EMITTER = range(3)
FIT_DAYS = 14
FIT_LEADS = 48
ORIGIN_EVERY = 4
HOUR_LEAD = 3
MISS_MEMORY_SLOTS = 12

# name: an ordinary house's value, and how far others stray from it (in its logarithm, for the rates)
_RATES = {
    "air_to_mass_per_h": (0.4, 1.0),
    "air_to_outside_per_h": (0.04, 1.0),
    "mass_to_air_per_h": (0.07, 1.0),
    "mass_to_outside_per_h": (0.006, 1.0),
    "sun_on_air_k_h": (0.7, 1.2),  # at 1,000 W/m²
    "sun_on_mass_k_h": (0.1, 1.2),
    "heat_k_h": (2.5, 1.0),  # at rated power
    "emitter_per_h": (3.0, 1.0),
}
_SIGNED = {
    "gains_k_h": (0.15, 0.3),  # people and appliances
    "cop_per_k": (0.02, 0.012),  # how the heat for a watt falls as the weather gets harder
}
_NAMES = (*_RATES, *_SIGNED)
_PRIOR = np.array([*(np.log(value) for value, _ in _RATES.values()), *(v for v, _ in _SIGNED.values())])
_STRAY = np.array([stray for _, stray in (_RATES | _SIGNED).values()])


@dataclass(frozen=True)
class Drive:
    """What acts on the room in each slot."""

    sign: int  # 1 for heating, -1 for cooling
    duty: Array  # electric power over rated power; NaN where unknown
    outdoor_c: Array
    irradiance_w_m2: Array

    def __getitem__(self, slots: slice) -> "Drive":
        return Drive(self.sign, self.duty[slots], self.outdoor_c[slots], self.irradiance_w_m2[slots])


class RoomModel(BaseModel):
    model_config = ConfigDict(frozen=True)

    parameters: dict[str, float] = {name: value for name, (value, _) in (_RATES | _SIGNED).items()}
    error_k: float = 1.0  # an hour ahead, on data that the fit had not seen
    earned: float = 0.0  # from 0 to 1: how far the model may be leaned on

    def vector(self) -> Array:
        values = np.array([self.parameters[name] for name in _NAMES])
        values[: len(_RATES)] = np.log(values[: len(_RATES)])
        return values


@dataclass(frozen=True)
class RoomAhead:
    """The room from the slot in progress on: `idle` with no heating, plus the response to it."""

    idle: Array  # slots x states, at each slot's end
    transition: Array
    heating: Array  # what a slot at rated power adds to each state
    efficiency: Array  # by slot, as a factor on `heating`
    mass_at_rest_c: float  # where the mass would settle with the air held at `held_c`


class _Systems:
    """A batch of models, stepped together."""

    def __init__(self, vectors: Array) -> None:
        to_mass, to_outside, to_air, mass_out, sun, mass_sun, heat, emitter = np.exp(vectors[:, :8].T)
        gains, self.cop_per_k = vectors[:, 8:].T
        rates = np.zeros((len(vectors), 7, 7))  # three states, then outdoor, sun, one, heat
        nothing = np.zeros(len(vectors))
        rates[:, AIR, :6] = np.stack([-to_mass - to_outside, to_mass, heat, to_outside, sun, gains], axis=1)
        rates[:, MASS, :5] = np.stack([to_air, -to_air - mass_out, nothing, mass_out, mass_sun], axis=1)
        rates[:, EMITTER, EMITTER], rates[:, EMITTER, 6] = -emitter, emitter
        slot = np.linalg.matrix_power(np.eye(7) + rates * SLOT_H / 256, 256)
        self.a, self.b = slot[:, :3, :3], slot[:, :3, 3:]

    def efficiency(self, drive: Drive) -> Array:
        easier_k = drive.outdoor_c - 5 if drive.sign > 0 else 28 - drive.outdoor_c
        return np.asarray(np.exp(self.cop_per_k[:, None] * np.clip(easier_k, -25, 15)))

    def pushes(self, drive: Drive) -> Array:
        """What the inputs add to each state: models x states x slots."""
        weather = np.stack([drive.outdoor_c, drive.irradiance_w_m2 / 1000, np.ones(len(drive.duty))])
        heat = drive.sign * bridged(drive.duty, 0) * self.efficiency(drive)
        return np.asarray(self.b[:, :, :3] @ weather + self.b[:, :, 3:] * heat[:, None, :])

    def states(self, air_c: Array, pushes: Array) -> Array:
        """The states at each slot's end, with the hidden two following the measured air."""
        a = self.a[..., None]
        emitter = leaky_sum(pushes[:, EMITTER], a[:, EMITTER, EMITTER])
        inflow = pushes[:, MASS].copy()
        inflow[:, 1:] += a[:, MASS, AIR] * air_c[:-1] + a[:, MASS, EMITTER] * emitter[:, :-1]
        keep = a[:, MASS, MASS]
        # Start the mass where the first day would have brought it to rest.
        inflow[:, 0] = inflow[:, 1 : SLOTS_PER_DAY + 1].mean(axis=1) / (1 - keep[:, 0])
        return np.stack([np.broadcast_to(air_c, emitter.shape), leaky_sum(inflow, keep), emitter], axis=1)


def _errors(vectors: Array, air_c: Array, drive: Drive, leads: int) -> Array:
    """Models x leads x origins; NaN where a reading on the way is missing."""
    systems, count = _Systems(vectors), len(air_c)
    pushes = systems.pushes(drive)
    origins = np.flatnonzero(np.isfinite(air_c[:-1]))
    origins = origins[np.unique(origins // ORIGIN_EVERY, return_index=True)[1]]
    state = systems.states(bridged(air_c, 20), pushes)[:, :, origins]
    errors, unbroken = np.empty((len(vectors), leads, len(origins))), np.ones(len(origins), bool)
    for lead in range(leads):
        at = np.minimum(origins + lead + 1, count - 1)
        unbroken &= (origins + lead + 1 < count) & np.isfinite(drive.duty[at])
        state = systems.a @ state + pushes[:, :, at]
        errors[:, lead] = state[:, AIR] - np.where(unbroken, air_c[at], np.nan)
    return errors


def _descend(vector: Array, air_c: Array, drive: Drive) -> Array:
    """Levenberg-Marquardt. Overlapping forecasts repeat their evidence, so each counts for little."""
    weights = (1 / (0.6 * np.sqrt(1 + np.arange(FIT_LEADS))))[:, None]

    def residuals(vectors: Array) -> Array:
        errors = np.nan_to_num(_errors(vectors, air_c, drive, FIT_LEADS), copy=False)
        errors *= weights / (1 + errors**2) ** 0.25  # an open window must not decide the fit
        return np.hstack([errors.reshape(len(vectors), -1), (vectors - _PRIOR) / _STRAY])

    nudges, dampings = np.diag(_STRAY) * 1e-4, (0.01, 3, 100, 3000)
    for _ in range(15):
        around = residuals(np.vstack([vector, vector + nudges]))
        here, slopes = around[0], (around[1:] - around[0]) / 1e-4
        curvature, gradient = slopes @ slopes.T, slopes @ here
        steps = [
            np.linalg.solve(curvature + damping * np.eye(len(vector)), -gradient) for damping in dampings
        ]
        trials = np.clip(vector + np.array(steps) * _STRAY, _PRIOR - 4 * _STRAY, _PRIOR + 4 * _STRAY)
        costs = (residuals(trials) ** 2).sum(axis=1)
        if costs.min() < here @ here:
            vector = trials[costs.argmin()]
        if not costs.min() < 0.995 * (here @ here):
            break
    return vector


def fit_room(before: RoomModel, air_c: Array, drive: Drive) -> RoomModel:
    """Scores a fit on the newest quarter of the data, which it has not seen, then fits on all."""
    measured = np.flatnonzero(np.isfinite(air_c[-FIT_DAYS * SLOTS_PER_DAY :]))
    if len(measured) < 12:
        return before
    recent = slice(measured[0] - min(len(air_c), FIT_DAYS * SLOTS_PER_DAY), None)
    air_c, drive = air_c[recent], drive[recent]
    split = len(air_c) * 3 // 4
    trial = _descend(_PRIOR, air_c[:split], drive[:split])
    unseen = _errors(trial[None], air_c, drive, 2 * HOUR_LEAD)[0, HOUR_LEAD - 1 :, :]
    unseen = unseen[:, -max(unseen.shape[1] // 4, 1) :]
    error_k = float(np.sqrt(np.nanmean(unseen**2))) if np.isfinite(unseen).any() else before.error_k
    vector = _descend(trial, air_c, drive)

    days = np.isfinite(drive.duty[: measured[-1] - measured[0] + 1]).sum() / SLOTS_PER_DAY
    hours_run = np.nansum(drive.duty) * SLOT_H
    shares = (days - 1) / 2, hours_run / 4, (0.7 - error_k) / 0.4
    values = np.concatenate([np.exp(vector[: len(_RATES)]), vector[len(_RATES) :]])
    return RoomModel(
        parameters=dict(zip(_NAMES, values.tolist(), strict=True)),
        error_k=error_k,
        earned=float(np.prod([clamp(share, 0, 1) for share in shares])),
    )


def look_ahead(model: RoomModel, air_c: Array, past: Drive, ahead: Drive, held_c: float) -> RoomAhead:
    """From the end of `past` on. `air_c` has its last value. Recent misses are taken to fade slowly."""
    systems = _Systems(model.vector()[None])
    a, pushes = systems.a[0], systems.pushes(past)
    states = systems.states(bridged(air_c, held_c), pushes)[0]
    misses = air_c[1:] - (a[AIR] @ states[:, :-1] + pushes[0, AIR, 1:])
    misses[np.isnan(past.duty[1:]) | np.isnan(air_c[:-1])] = np.nan
    miss = fading_mean(misses, MISS_MEMORY_SLOTS, empty_weight=2)

    coming = systems.pushes(ahead)[0].T
    at_rest = (a[MASS, AIR] * held_c + coming[-SLOTS_PER_DAY:, MASS].mean()) / (1 - a[MASS, MASS])
    coming[:, AIR] += miss * np.exp(-np.arange(len(coming)) / (2 * MISS_MEMORY_SLOTS))
    idle, state = np.empty_like(coming), states[:, -1]
    for slot, push in enumerate(coming):
        idle[slot] = state = a @ state + push
    return RoomAhead(idle, a, systems.b[0, :, 3], systems.efficiency(ahead)[0], float(at_rest))
