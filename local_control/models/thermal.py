"""What rooms, tanks and fridges share in a plan: a heater, a thermal mass, and a comfort band."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from local_control.arrays import Array, Indices
from local_control.models.horizon import (
    GAPS,
    OVER_CAP_EUR_KWH,
    SWITCHES,
    Envelope,
    HorizonModel,
    PlanConditions,
)
from local_control.models.linear_programme import ABSENT, INFINITY, LinearProgramme, Term, earlier
from local_control.models.power_range import Heater
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY

# For each kW of heater. Far above any price, yet finite, so that there is always a plan.
OUTSIDE_BAND_EUR_PER_K_SLOT = 2.0
BELOW_MEAN_EUR_PER_K_SLOT = 0.1
ONE_DAY_K = 0.4  # a dear day may be this much cooler than the mean that is asked of all days
SHORT_AT_END_EUR_PER_K = 1.0
# Far below any price: at one price all day, rooms would otherwise swing through their bands in step,
# for nothing.
SWING_EUR_PER_K_SLOT = 0.0003
# How many slots of energy a schedule may run ahead or behind before it is worth a switch.
SWITCH_AFTER_SLOTS = 0.8
PART_SLOT = 0.33
RECOVERY_SLOTS = 8
BLOCK_SLOTS = 16


@dataclass(frozen=True)
class ThermalDynamics:
    """A linear state-space model of a thermal mass, from slot to slot.

    The first state is the level that comfort is about: a temperature, signed so that running raises it.
    """

    sign: int
    idle: Array  # slots x states, at each slot's end, if the heater never ran
    transition: Array
    heating: Array  # what a slot of running adds to each state
    efficiency: Array  # by slot, as a factor on `heating`; 0 where it cannot run


@dataclass(frozen=True)
class Needs:
    """The temperatures that a plan must keep to, as levels by slot."""

    planned_band: tuple[Array, Array]
    promised_band: tuple[Array, Array]  # wider: an activation may use what the plan keeps in hand
    end_floor: tuple[int, float]  # a state, and the least it should be when the horizon ends
    mean_floor: Array | None = None  # to be met on average, over the slots where it is not NaN
    coasting_k: float = 0  # kept in hand as well while a cap keeps the heater off
    unsure_k: Array | float = 0  # how much higher the level may be, as when a draw does not come
    leap: float = 1  # how much faster than expected it may reach an edge of its band
    doubt: float = 1  # a factor on the cost of leaving `mean_floor`


@dataclass(frozen=True)
class ThermalHorizonModel(HorizonModel):
    """A heater or cooler over the horizon, with its shortest run and rest."""

    heater: Heater
    first_w: float
    first_s: float  # what is left of the slot in progress
    dynamics: ThermalDynamics
    needs: Needs
    trust: float = 1  # the share of its flexibility that is offered
    least_duty: float = 1  # 1 for a heater that is either on or off
    pulsed_duty: float = 0  # for a solid-state relay: the duty that it keeps to spare each way

    @property
    def stage(self) -> int | None:
        return SWITCHES if self.least_duty == 1 else GAPS if self.least_duty else None

    @property
    def step_w(self) -> float:
        return self.heater.on_w * (self.least_duty == 1)

    @property
    def fast_w(self) -> float:
        return self.pulsed_duty * self.heater.on_w

    @cached_property
    def _gain(self) -> Array:
        efficiency = self.dynamics.efficiency
        return np.concatenate([efficiency[:1] * self.first_s / SLOT_S, efficiency[1:]])

    @cached_property
    def _powers(self) -> Array:
        """The transition over 0, 1, 2 ... slots."""
        powers = np.eye(len(self.dynamics.heating))[None]
        while len(powers) <= max(len(self._gain), BLOCK_SLOTS):
            powers = np.concatenate([powers, powers @ powers[-1] @ self.dynamics.transition])
        return powers

    @cached_property
    def _response(self) -> Array:
        """The level after one slot of running, and in each slot after that."""
        return self._powers[: len(self._gain), 0] @ self.dynamics.heating

    def _level(self, duty: Array) -> Array:
        rise = np.convolve(duty * self._gain, self._response)[: len(duty)]
        return np.asarray(self.dynamics.idle[:, 0] + rise)

    def course(self, power_w: Array) -> Array:
        return self.dynamics.sign * self._level(power_w / self.heater.on_w)

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        dynamics, needs, on_kw = self.dynamics, self.needs, self.heater.on_w / 1000
        count, runs = len(dynamics.idle), dynamics.efficiency > 0
        spare_kw = np.minimum(np.maximum(self.fast_w, conditions.droop_w) / 1000, on_kw / 2) * runs
        low, high = spare_kw.copy(), on_kw * runs - spare_kw
        low[0] = high[0] = self.first_w / 1000
        barred = self.least_duty * self.heater.on_w > conditions.room_w
        power = programme.variables(count, low, high, barred * OVER_CAP_EUR_KWH * SLOT_H)
        gain = self._gain / on_kw

        # States are variables only between blocks of slots, as their rise above `idle`. With one for each
        # slot, factorising the chain runs the fast dynamics backwards, which explodes.
        padding = -count % BLOCK_SLOTS
        block, within = np.divmod(padding + np.arange(count), BLOCK_SLOTS)
        carry = self._powers[: BLOCK_SLOTS + 1]
        pulses = carry[:BLOCK_SLOTS] @ dynamics.heating
        blocks = np.append(np.full(padding, ABSENT), power).reshape(-1, BLOCK_SLOTS)
        gains = np.append(np.zeros(padding), gain).reshape(-1, BLOCK_SLOTS)
        ends = programme.variables(len(blocks) * len(dynamics.heating), -INFINITY).reshape(len(blocks), -1)
        starts = earlier(ends)
        for state, end in enumerate(ends.T):
            programme.define([(end, 1), (starts, -carry[-1, state]), (blocks, -gains * pulses[::-1, state])])
        lags = within[:, None] - np.arange(BLOCK_SLOTS)
        rise = [
            (starts[block], carry[within + 1, 0]),
            (blocks[block], gains[block] * pulses[lags, 0] * (lags >= 0)),
        ]

        under, over = (programme.variables(count, cost=OUTSIDE_BAND_EUR_PER_K_SLOT * on_kw) for _ in "uo")
        floor, ceiling = (limit - dynamics.idle[:, 0] for limit in needs.planned_band)
        floor = np.minimum(floor + barred * needs.coasting_k, ceiling)
        if needs.mean_floor is None:
            programme.rows([*rise, (under, 1), (over, -1)], floor, ceiling)
        else:
            counts = np.isfinite(needs.mean_floor)
            aim = np.clip(np.where(counts, needs.mean_floor - dynamics.idle[:, 0], floor), floor, ceiling)
            cost = SWING_EUR_PER_K_SLOT * needs.doubt * on_kw * counts
            below, above = (
                programme.variables(count, 0, room, cost) for room in (aim - floor, ceiling - aim)
            )
            programme.rows([*rise, (under, 1), (over, -1), (below, 1), (above, -1)], aim, aim)
        state, least = needs.end_floor
        short = programme.variables(1, cost=SHORT_AT_END_EUR_PER_K * on_kw)
        programme.rows([(short, 1), (ends[-1:, state], 1)], least - dynamics.idle[-1, state], INFINITY)
        if needs.mean_floor is not None:
            self._keep_mean(programme, power, ends[-1], needs.mean_floor)
        return [(power, 1)]

    def _keep_mean(self, programme: LinearProgramme, power: Indices, ends: Indices, aims: Array) -> None:
        """Heat that is left at the end counts too, by the warmth that it will go on giving.

        Otherwise early heat would seem to do more for the mean than late heat, and be bought at any price.
        """
        dynamics, on_kw, count = self.dynamics, self.heater.on_w / 1000, len(aims)
        (state, least), counts = self.needs.end_floor, np.isfinite(aims)
        if not counts.any():
            return
        ever = np.linalg.inv(np.eye(len(ends)) - dynamics.transition) @ dynamics.transition
        lasting = ever[0, [0, state]] * counts.mean()
        at_rest = np.array([aims[counts][-1], least]) - dynamics.idle[-1, [0, state]]
        # The first day has a floor of its own, or its heat would be put off again with every plan.
        for slots, less_k, after in (count, 0, lasting), (SLOTS_PER_DAY, ONE_DAY_K, 0 * lasting):
            floor = np.where(np.arange(count) < slots, aims - less_k, np.nan)
            short = programme.variables(1, cost=BELOW_MEAN_EUR_PER_K_SLOT * on_kw)
            counted = np.convolve(np.isfinite(floor)[::-1], self._response)[:count][::-1]
            programme.rows(
                [(short, 1), (power[None], self._gain / on_kw * counted), (ends[None, [0, state]], after)],
                float(np.nansum(floor - dynamics.idle[:, 0]) + after @ at_rest),
                INFINITY,
            )

    def realise(self, power_w: Array, room_w: Array) -> Array:
        """Whole slots on or off, which leaves the heater free at each slot's start."""
        duty = power_w / self.heater.on_w
        duty[0] = self.first_w / self.heater.on_w
        if not self.least_duty:
            return duty * self.heater.on_w
        level, (floor, ceiling), count = self._level(duty), self.needs.promised_band, len(duty)
        on, since_s = self._after_first_slot()
        owed, least, response = 0.0, self.least_duty, self._response[:2].tolist()
        # A plain relay may stop part of the way through a slot, when the tank is full.
        shortest = min(
            least, PART_SLOT if max(self.heater.min_on_s, self.heater.min_off_s) < PART_SLOT * SLOT_S else 1
        )
        fits, gains = (room_w >= least * self.heater.on_w).tolist(), self._gain.tolist()
        for slot, planned in enumerate(duty.tolist()[1:], 1):
            owed += planned
            wanted = fits[slot] and owed / least > (1 - SWITCH_AFTER_SLOTS if on else SWITCH_AFTER_SLOTS)
            running = min(max(owed, least), 1)
            change, near = (wanted * running - planned) * gains[slot], range(slot, min(slot + 2, count))
            coming = [(level[k] + change * response[k - slot], k) for k in near]
            if wanted and (over := max(then - ceiling[k] for then, k in coming)) > 1e-6:
                running -= over / max(gains[slot] * max(response), 1e-9)
                wanted = running >= shortest
                running = max(running, shortest)
            elif not wanted:
                wanted = any(then < floor[k] - 1e-6 for then, k in coming)
            if wanted != on and since_s >= self.heater.least_s(on):
                on, since_s = wanted, 0
            runs = running * (on and gains[slot] > 0)
            if abs(runs - planned) > 1e-6:
                level[slot:] += (runs - planned) * gains[slot] * self._response[: count - slot]
            duty[slot], owed, since_s = runs, owed - runs, since_s + SLOT_S
        return duty * self.heater.on_w

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        if self.least_duty == 1:
            return super().settled(power_w)
        low_w, high_w = (share * self.heater.on_w * (power_w > 0) for share in (self.least_duty, 1))
        low_w[0] = high_w[0] = power_w[0]
        return [(low_w, high_w)]

    def envelope(self, power_w: Array) -> Envelope:
        heater, duty = self.heater, power_w / self.heater.on_w
        level, (floor, ceiling) = self._level(duty), self.needs.promised_band
        ceiling = ceiling - self.needs.unsure_k
        if self.needs.leap > 1:
            start = np.append(level[0], level[:-1])
            ceiling = np.minimum(start + (ceiling - start) / self.needs.leap, ceiling)
            floor = np.maximum(start - (start - floor) / self.needs.leap, floor)
        less = self._spare(level - floor, 1 - duty, duty)
        more = self._spare(ceiling - level, duty, (1 - duty) * (self._gain > 0))
        if self.least_duty:
            self._respect_rests(duty, less, more)

        # Heat leaks, so what was stored ahead is partly gone when it is taken back.
        below, above = np.maximum(level - floor, 0), np.maximum(ceiling - level, 0)
        leak = 1 - self._response[RECOVERY_SLOTS * 2] / self._response.max()
        share = np.minimum(*((a + 1e-9) / (a + leak * b + 1e-9) for a, b in ((below, above), (above, below))))
        wh_per_k = heater.on_w * SLOT_H / (self._response.max() * max(self.dynamics.efficiency.max(), 1e-6))
        energies = (
            np.maximum(share * room * wh_per_k, one * heater.on_w * SLOT_H)
            for room, one in ((below, less), (above, more))
        )
        return Envelope(less * heater.on_w, more * heater.on_w, *energies).scaled(self.trust)

    def _respect_rests(self, duty: Array, less: Array, more: Array) -> None:
        heater, (on, since_s) = self.heater, self._after_first_slot()
        for slot, planned in enumerate(duty.tolist()[1:], 1):
            if (locked_s := heater.least_s(on) - since_s) > 0:
                bound = less if on else more
                bound[slot] = min(bound[slot], max(1 - locked_s / SLOT_S, 0) * (planned if on else 1))
            runs = planned > self.least_duty / 2
            on, since_s = runs, SLOT_S + since_s * (runs == on)
        if self.least_duty == 1:
            # Part of a slot will do only if the heater may switch back that soon.
            less[less < min(heater.min_off_s / SLOT_S, 0.99)] = 0
            more[more < min(heater.min_on_s / SLOT_S, 0.99)] = 0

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
        heater, duty = self.heater, min(self.first_w / self.heater.on_w / self.least_duty, 1)
        changed_s = (1 - duty if heater.on else duty) * self.first_s
        return (not heater.on, changed_s) if changed_s > 1 else (heater.on, heater.since_s + self.first_s)
