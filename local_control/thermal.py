"""What rooms and tanks share: a comfort band, and an on/off heater that charges a linear store."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import model_validator

from local_control.arrays import Array, Indices
from local_control.device import Reach, Switch
from local_control.programme import INFINITY, Programme, earlier
from local_control.vocabulary import SLOT_S, Number, Settings

# For each kW of heater. Far above any price, yet finite, so that there is always a plan.
OUTSIDE_BAND_EUR_PER_K_SLOT = 2.0
BELOW_MEAN_EUR_PER_K_SLOT = 0.1
SHORT_AT_END_EUR_PER_K = 1.0
# How many slots of energy a schedule may run ahead or behind before it is worth a switch.
SWITCH_AFTER_SLOTS = 0.8
RECOVERY_SLOTS = 8
BLOCK_SLOTS = 16  # divides the horizon


class Comfort(Settings):
    min_c: Number
    preferred_c: Number
    max_c: Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.min_c <= self.preferred_c <= self.max_c or self.max_c - self.min_c < 1:
            raise ValueError(
                "needs min_c <= preferred_c <= max_c, with at least 1 degree from min_c to max_c; "
                f"it has {self.min_c:g}, {self.preferred_c:g} and {self.max_c:g}"
            )
        return self

    def within(self, low_c: float, high_c: float) -> Self:
        if self.min_c < low_c or self.max_c > high_c:
            raise ValueError(f"must lie between {low_c:g} and {high_c:g} °C")
        return self

    def describe(self) -> str:
        return f"{self.min_c:g} to {self.max_c:g} °C, preferably {self.preferred_c:g}"


@dataclass(frozen=True)
class Heater:
    """An on/off heater or cooler at this moment."""

    on_w: float
    on: bool
    since_s: float
    min_on_s: float
    min_off_s: float

    def least_s(self, on: bool) -> float:
        return self.min_on_s if on else self.min_off_s

    def reach(self, window_s: float, needed: bool | None) -> Reach:
        """`needed` is the state that comfort asks for, if it asks. A lock comes before comfort."""
        locked_s = max(self.least_s(self.on) - self.since_s, 0)
        changed = max(1 - locked_s / window_s, 0)
        held_w, changed_w = self.on_w * self.on, self.on_w * (1 - changed if self.on else changed)
        options = (held_w, changed_w) if needed is None else (held_w if needed == self.on else changed_w,)
        free = not locked_s and needed != self.on
        switch = Switch(self.on_w, self.on, free, free and needed is not None, self.least_s(not self.on))
        return Reach(min(options), max(options), switch)


@dataclass(frozen=True)
class ThermalProspect:
    """The first state is the level that comfort is about, signed so that running raises it."""

    heater: Heater
    first_w: float
    first_s: float  # what is left of the slot in progress
    idle: Array  # slots x states, at each slot's end, if the heater never ran
    transition: Array
    heating: Array  # what a slot of running adds to each state
    efficiency: Array  # by slot, as a factor on `heating`; 0 where it cannot run
    planned_band: tuple[Array, Array]
    promised_band: tuple[Array, Array]  # wider: an activation may use what the plan keeps in hand
    end_floor: tuple[int, float]  # a state, and the least it should be when the horizon ends
    mean_floor: float | None = None
    trust: float = 1  # the share of its flexibility that is offered
    switched: bool = True

    @cached_property
    def _gain(self) -> Array:
        return np.concatenate([self.efficiency[:1] * self.first_s / SLOT_S, self.efficiency[1:]])

    @cached_property
    def _powers(self) -> Array:
        """The transition over 0, 1, 2 ... slots."""
        powers = np.eye(len(self.heating))[None]
        while len(powers) <= len(self.idle):
            powers = np.concatenate([powers, powers @ powers[-1] @ self.transition])
        return powers

    @cached_property
    def _response(self) -> Array:
        """The level after one slot of running, and in each slot after that."""
        return self._powers[: len(self.idle), 0] @ self.heating

    def _level(self, duty: Array) -> Array:
        return np.asarray(self.idle[:, 0] + np.convolve(duty * self._gain, self._response)[: len(duty)])

    def add_to(self, programme: Programme, stored_eur_kwh: float) -> Indices:
        count, on_kw = len(self.idle), self.heater.on_w / 1000
        low, high = np.zeros(count), np.where(self.efficiency > 0, on_kw, 0.0)
        low[0] = high[0] = self.first_w / 1000
        power, gain = programme.variables(count, low, high), self._gain / on_kw

        # States are variables only between blocks of slots, as their rise above `idle`. With one for each
        # slot, factorising the chain runs the fast dynamics backwards, which explodes.
        block, within = np.divmod(np.arange(count), BLOCK_SLOTS)
        carry = self._powers[: BLOCK_SLOTS + 1]
        pulses = carry[:BLOCK_SLOTS] @ self.heating
        blocks, gains = power.reshape(-1, BLOCK_SLOTS), gain.reshape(-1, BLOCK_SLOTS)
        ends = programme.variables(len(blocks) * len(self.heating), -INFINITY).reshape(len(blocks), -1)
        starts = earlier(ends)
        for state, end in enumerate(ends.T):
            programme.define([(end, 1), (starts, -carry[-1, state]), (blocks, -gains * pulses[::-1, state])])
        lags = within[:, None] - np.arange(BLOCK_SLOTS)
        rise = [
            (starts[block], carry[within + 1, 0]),
            (blocks[block], gains[block] * pulses[lags, 0] * (lags >= 0)),
        ]

        under, over = (programme.variables(count, cost=OUTSIDE_BAND_EUR_PER_K_SLOT * on_kw) for _ in "uo")
        floor, ceiling = (limit - self.idle[:, 0] for limit in self.planned_band)
        programme.rows([*rise, (under, 1), (over, -1)], floor, np.maximum(ceiling, floor))
        state, least = self.end_floor
        short = programme.variables(1, cost=SHORT_AT_END_EUR_PER_K * on_kw)
        programme.rows([(short, 1), (ends[-1:, state], 1)], least - self.idle[-1, state], INFINITY)
        if self.mean_floor is not None:
            short = programme.variables(1, cost=BELOW_MEAN_EUR_PER_K_SLOT * on_kw)
            total_rise = power[None], gain * self._response.cumsum()[::-1]
            programme.rows([(short, 1), total_rise], (self.mean_floor - self.idle[:, 0]).sum(), INFINITY)
        return power

    def realise(self, power_w: Array) -> Array:
        """Whole slots on or off, which leaves the heater free at each slot's start."""
        duty = power_w / self.heater.on_w
        duty[0] = self.first_w / self.heater.on_w
        level, (floor, ceiling), count = self._level(duty), self.promised_band, len(duty)
        on, since_s = self._after_first_slot()
        owed = 0.0
        for slot in range(1, count):
            owed += duty[slot]
            wanted = owed > 1 - SWITCH_AFTER_SLOTS if on else owed >= SWITCH_AFTER_SLOTS
            effect = self._response[: count - slot] * self._gain[slot]
            if abs(wanted - duty[slot]) > 1e-6:
                near = slice(slot, slot + 2)
                coming = level[near] + (wanted - duty[slot]) * effect[:2]
                wanted ^= bool((coming > ceiling[near]).any() if wanted else (coming < floor[near]).any())
            if wanted != on and since_s >= self.heater.least_s(on):
                on, since_s = wanted, 0
            runs = float(on and self._gain[slot] > 0)
            if abs(runs - duty[slot]) > 1e-6:
                level[slot:] += (runs - duty[slot]) * effect
            duty[slot], owed, since_s = runs, owed - runs, since_s + SLOT_S
        return duty * self.heater.on_w

    def envelope(self, power_w: Array) -> tuple[Array, Array]:
        duty = power_w / self.heater.on_w
        level, (floor, ceiling) = self._level(duty), self.promised_band
        less = self._spare(level - floor, 1 - duty, duty)
        more = self._spare(ceiling - level, duty, (1 - duty) * (self._gain > 0))
        on, since_s = self._after_first_slot()
        for slot in range(1, len(duty)):
            locked = max(self.heater.least_s(on) - since_s, 0) / SLOT_S
            bound = less if on else more
            bound[slot] = min(bound[slot], max(1 - locked, 0))
            runs = bool(duty[slot] > 0.5)
            on, since_s = runs, SLOT_S + since_s * (runs == on)
        # Part of a slot will do only if the heater may switch back that soon.
        less[less < min(self.heater.min_off_s / SLOT_S, 0.99)] = 0
        more[more < min(self.heater.min_on_s / SLOT_S, 0.99)] = 0
        return power_w - self.trust * less * self.heater.on_w, power_w + self.trust * more * self.heater.on_w

    def _spare(self, room: Array, recovery: Array, most: Array) -> Array:
        """The duty that each slot can give up to `most`, if the slots after it do all they can to recover."""

        def following(series: Array) -> Array:
            return sliding_window_view(
                np.append(series, np.full(RECOVERY_SLOTS - 1, series[-1])), RECOVERY_SLOTS
            )

        response, lags = self._response[:RECOVERY_SLOTS], np.arange(RECOVERY_SLOTS)
        effects = np.triu(response[lags - lags[:, None]])
        recovered = following(recovery * self._gain)[:, 1:] @ effects[1:]
        spare = ((following(room) + recovered) / response).min(axis=1) / np.maximum(self._gain, 1e-6)
        return np.asarray(np.clip(spare, 0, np.maximum(most, 0)))

    def _after_first_slot(self) -> tuple[bool, float]:
        """Whether it will be on as the slot in progress ends, and for how long."""
        heater, duty = self.heater, self.first_w / self.heater.on_w
        changed_s = (1 - duty if heater.on else duty) * self.first_s
        return (not heater.on, changed_s) if changed_s > 1 else (heater.on, heater.since_s + self.first_s)
