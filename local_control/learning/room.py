"""The room: a third-order ARX model, written as air, building mass and emitter.

Its coefficients come from physical rates that are kept positive, so it is stable and heat never cools.
It is fitted on the error up to a day ahead, and pulled towards an ordinary house.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from local_control.arrays import Array, Indices, bridged, clamp, leaky_sum

AIR, MASS, EMITTER = range(3)
OUTDOOR, SUN, ONE, MORNING, MIDNIGHT, BESIDE, HEAT = range(3, 10)  # inputs, after the states
FIT_DAYS = 21
LEADS_H = (0.25, 0.5, 1, 2, 3, 4, 6, 9, 12, 18, 24)
SCORED_LEADS_H = (1, 4, 24)
ORIGIN_EVERY_H = 2
MISS_MEMORY_H, MISS_LASTS_H = 6.0, 18.0

# name: an ordinary house's value, and how far others stray from it (in its logarithm, for the rates)
_RATES = {
    "air_to_mass_per_h": (0.4, 1.0),
    "air_to_outside_per_h": (0.04, 1.0),
    "mass_to_air_per_h": (0.07, 1.0),
    "mass_to_outside_per_h": (0.006, 1.0),
    "air_to_neighbour_per_h": (0.05, 1.0),
    "sun_on_air_k_h": (0.7, 1.2),  # at 1,000 W/m²
    "sun_on_mass_k_h": (0.1, 1.2),
    "heat_k_h": (2.5, 1.0),  # at rated power
    "emitter_per_h": (3.0, 1.0),
}
_SIGNED = {
    "gains_k_h": (0.15, 0.3),  # people and appliances
    "gains_morning_k_h": (0.0, 0.1),  # and how they swing through the day
    "gains_midnight_k_h": (0.0, 0.1),
    "cop_per_k": (0.02, 0.012),  # how the heat for a watt falls as the weather gets harder
}
_NAMES = (*_RATES, *_SIGNED)
_PRIOR = np.array([*(np.log(value) for value, _ in _RATES.values()), *(v for v, _ in _SIGNED.values())])
_STRAY = np.array([stray for _, stray in (_RATES | _SIGNED).values()])


@dataclass(frozen=True)
class Drive:
    """What acts on the room in each step."""

    sign: int  # 1 for heating, -1 for cooling
    step_h: float
    duty: Array  # power over rated power; NaN where unknown
    outdoor_c: Array
    irradiance_w_m2: Array
    hour: Array  # of the local day
    beside_c: Array | None = None

    def __getitem__(self, steps: slice) -> "Drive":
        series: dict[str, Any] = {
            name: value[steps] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **series)

    def steps(self, hours: float) -> int:
        return max(round(hours / self.step_h), 1)


class RoomModel(BaseModel):
    """The fitted parameters of a room, and how good they have proved to be."""

    model_config = ConfigDict(frozen=True)

    parameters: dict[str, float] = {name: value for name, (value, _) in (_RATES | _SIGNED).items()}
    errors_k: tuple[float, ...] = (1.0, 1.5, 2.0)  # at SCORED_LEADS_H, on data that the fit had not seen
    earned: float = 0.0  # from 0 to 1: how far the model may be leaned on

    def error_k(self, lead_h: float) -> float:
        return float(np.interp(lead_h, SCORED_LEADS_H, self.errors_k))

    @property
    def air_lag_s(self) -> float:
        return 3600 / (self.parameters["air_to_mass_per_h"] + self.parameters["air_to_outside_per_h"])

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

    def __init__(self, vectors: Array, drive: Drive) -> None:
        to_mass, to_outside, to_air, mass_out, beside, sun, mass_sun, heat, emitter = np.exp(
            vectors[:, : len(_RATES)].T
        )
        gains, morning, midnight, self._cop_per_k = vectors[:, len(_RATES) :].T
        beside = beside * (drive.beside_c is not None)
        rates = np.zeros((HEAT + 1, HEAT + 1, len(vectors)))
        rates[AIR, :HEAT] = (
            -to_mass - to_outside - beside,
            to_mass,
            heat,
            to_outside,
            sun,
            gains,
            morning,
            midnight,
            beside,
        )
        rates[MASS, [AIR, MASS, OUTDOOR, SUN]] = to_air, -to_air - mass_out, mass_out, mass_sun
        rates[EMITTER, [EMITTER, HEAT]] = -emitter, emitter
        step = np.linalg.matrix_power(np.eye(HEAT + 1) + rates.transpose(2, 0, 1) * drive.step_h / 1024, 1024)
        self.a, self.b = step[:, :OUTDOOR, :OUTDOOR], step[:, :OUTDOOR, OUTDOOR:]

    def efficiency(self, drive: Drive) -> Array:
        easier_k = drive.outdoor_c - 5 if drive.sign > 0 else 28 - drive.outdoor_c
        return np.asarray(np.exp(self._cop_per_k[:, None] * np.clip(easier_k, -25, 15)))

    def pushes(self, drive: Drive) -> Array:
        """What the inputs add to each state: models x states x steps."""
        angle, one = drive.hour * np.pi / 12, np.ones(len(drive.duty))
        beside_c = one if drive.beside_c is None else drive.beside_c
        around = np.stack(
            [drive.outdoor_c, drive.irradiance_w_m2 / 1000, one, np.sin(angle), np.cos(angle), beside_c]
        )
        heat = drive.sign * bridged(drive.duty, 0) * self.efficiency(drive)
        pushes = self.b[:, :, :-1] @ around
        pushes += self.b[:, :, -1:] * heat[:, None, :]
        return np.asarray(pushes)

    def states(self, air_c: Array, drive: Drive, pushes: Array) -> tuple[Array, Array]:
        """The states at each step's end, the hidden two following the measured air; and the recent miss."""
        a, filled_c = self.a[..., None], bridged(air_c, 20)
        emitter = leaky_sum(pushes[:, EMITTER], a[:, EMITTER, EMITTER])
        inflow = pushes[:, MASS].copy()
        inflow[:, 1:] += a[:, MASS, AIR] * filled_c[:-1] + a[:, MASS, EMITTER] * emitter[:, :-1]
        keep = a[:, MASS, MASS]
        # Start the mass where the first day would have brought it to rest.
        inflow[:, 0] = inflow[:, 1 : drive.steps(24) + 1].mean(axis=1) / (1 - keep[:, 0])
        mass = leaky_sum(inflow, keep)

        known = np.append(False, np.isfinite(air_c[1:] + air_c[:-1] + drive.duty[1:]))
        expected = (
            a[:, AIR, AIR] * filled_c[:-1]
            + a[:, AIR, MASS] * mass[:, :-1]
            + a[:, AIR, EMITTER] * emitter[:, :-1]
        )
        misses = np.zeros_like(mass)
        misses[:, 1:] = (filled_c[1:] - expected - pushes[:, AIR, 1:]) * known[1:]
        fade = np.exp(-drive.step_h / MISS_MEMORY_H)
        miss = leaky_sum(misses, fade) / (leaky_sum(known * 1.0, fade) + 0.5 / drive.step_h)
        return np.stack([np.broadcast_to(filled_c, emitter.shape), mass, emitter], axis=1), miss


def _errors(vectors: Array, air_c: Array, drive: Drive, origins: Indices, leads: list[int]) -> Array:
    """Models x leads x origins; NaN where a reading on the way is missing."""
    systems, count = _Systems(vectors, drive), len(air_c)
    pushes = systems.pushes(drive)
    states, miss = systems.states(air_c, drive, pushes)
    state, miss = states[:, :, origins], miss[:, origins]
    errors, unbroken = np.empty((len(vectors), len(leads), len(origins))), np.isfinite(air_c[origins])
    for lead in range(1, max(leads) + 1):
        at = np.minimum(origins + lead, count - 1)
        unbroken &= (origins + lead < count) & np.isfinite(drive.duty[at])
        state = systems.a @ state + pushes[:, :, at]
        state[:, AIR] += miss * np.exp(-(lead - 1) * drive.step_h / MISS_LASTS_H)
        if lead in leads:
            errors[:, np.equal(leads, lead)] = (state[:, AIR] - np.where(unbroken, air_c[at], np.nan))[
                :, None
            ]
    return errors


def errors_k(model: RoomModel, air_c: Array, drive: Drive, first: int) -> Array:
    """Scored leads x origins, from every origin from `first` on, with weather and heating known."""
    leads = [drive.steps(hours) for hours in SCORED_LEADS_H]
    return np.asarray(_errors(model.vector()[None], air_c, drive, np.arange(first, len(air_c)), leads)[0])


def _descend(vector: Array, air_c: Array, drive: Drive) -> Array:
    """Levenberg-Marquardt. Overlapping forecasts repeat their evidence, so each counts for little."""
    leads = sorted({drive.steps(hours) for hours in LEADS_H})
    weights = (1 / (0.35 * np.sqrt(np.array(leads) * drive.step_h + 0.25)))[:, None]
    origins = np.flatnonzero(np.isfinite(air_c[:-1]))
    origins = origins[np.unique(origins // drive.steps(ORIGIN_EVERY_H), return_index=True)[1]]

    def residuals(vectors: Array) -> Array:
        errors = np.nan_to_num(_errors(vectors, air_c, drive, origins, leads), copy=False)
        errors *= weights / (1 + errors**2) ** 0.25  # an open window must not decide the fit
        return np.hstack([errors.reshape(len(vectors), -1), (vectors - _PRIOR) / _STRAY])

    nudges, dampings = np.diag(_STRAY) * 1e-4, (0.01, 3, 100, 3000)
    for _ in range(20):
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
        if not costs.min() < 0.997 * (here @ here):
            break
    return vector


def _model(vector: Array) -> RoomModel:
    values = np.concatenate([np.exp(vector[: len(_RATES)]), vector[len(_RATES) :]])
    return RoomModel(parameters=dict(zip(_NAMES, values.tolist(), strict=True)))


def fit_room(before: RoomModel, air_c: Array, drive: Drive, days: float = FIT_DAYS) -> RoomModel:
    """Scores a fit on the newest quarter of the last `days`, which it has not seen, then fits on all."""
    window = drive.steps(24 * days)
    measured = np.flatnonzero(np.isfinite(air_c[-window:]))
    if len(measured) < 12:
        return before
    recent = slice(measured[0] - min(len(air_c), window), None)
    air_c, drive = air_c[recent], drive[recent]
    split = len(air_c) * 3 // 4
    trial = _descend(_PRIOR, air_c[:split], drive[:split])
    unseen = errors_k(_model(trial), air_c, drive, split)
    scores = [
        float(np.sqrt(np.nanmean(errors**2))) if np.isfinite(errors).any() else earlier
        for errors, earlier in zip(unseen, before.errors_k, strict=True)
    ]
    days_seen = int(np.isfinite(drive.duty[: measured[-1] - measured[0] + 1]).sum()) * drive.step_h / 24
    shares = (days_seen - 1) / 2, float(np.nansum(drive.duty)) * drive.step_h / 4, (0.7 - scores[0]) / 0.4
    earned = float(np.prod([clamp(share, 0, 1) for share in shares]))
    return _model(_descend(trial, air_c, drive)).model_copy(
        update={"errors_k": tuple(scores), "earned": earned}
    )


def respond(model: RoomModel, drive: Drive) -> tuple[Array, Array, Array]:
    """The transition from step to step, what a step at rated power adds, and the efficiency in each step."""
    systems = _Systems(model.vector()[None], drive)
    return systems.a[0], systems.b[0, :, -1], systems.efficiency(drive)[0]


def look_ahead(model: RoomModel, air_c: Array, past: Drive, ahead: Drive, held_c: float) -> RoomAhead:
    """From the end of `past` on. `air_c` has its last value. Recent misses are taken to fade slowly."""
    systems = _Systems(model.vector()[None], past)
    a, (states, miss) = systems.a[0], systems.states(air_c, past, systems.pushes(past))
    coming = systems.pushes(ahead)[0].T
    rates, last_day = model.parameters, ahead[-ahead.steps(24) :]
    to_air, to_outside = rates["mass_to_air_per_h"], rates["mass_to_outside_per_h"]
    sun = rates["sun_on_mass_k_h"] * last_day.irradiance_w_m2.mean() / 1000
    at_rest = (to_air * held_c + to_outside * last_day.outdoor_c.mean() + sun) / (to_air + to_outside)
    coming[:, AIR] += miss[0, -1] * np.exp(-np.arange(len(coming)) * ahead.step_h / MISS_LASTS_H)
    idle, state = np.empty_like(coming), states[0, :, -1]
    for slot, push in enumerate(coming):
        idle[slot] = state = a @ state + push
    return RoomAhead(idle, a, systems.b[0, :, -1], systems.efficiency(ahead)[0], float(at_rest))
