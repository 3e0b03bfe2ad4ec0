"""An on/off heat pump in a room that answers within minutes, as with blown air.

Its own thermostat cycles several times an hour, so the plan chooses a temperature to hold, and not the runs.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_control.arrays import Array, clamp
from local_control.learning.heat_pump import HeatPumpHabits
from local_control.models.horizon import GAPS, Envelope
from local_control.models.power_range import Heater, PowerRange
from local_control.models.thermal import ThermalHorizonModel
from local_control.models.thermostat import SETPOINT_STEP_K, Dial, step_down, step_up
from local_control.vocabulary import SLOT_H, SLOT_S

AHEAD_SLOTS = 6  # a setpoint is chosen to last
STICKY_K = 0.45
SPARING_WRITES, MANY_WRITES = 40, 50  # a day; each costs a thermostat some battery and some flash
NEAR_STOP_K, ANSWER_S = 0.22, 60  # for a reading to come and a setpoint to arrive
GRACE_K = 0.25  # a thermostat that is set to an edge of the band swings this much past it. It is not offered.


@dataclass(frozen=True)
class Cycle:
    """The room and the compressor, which go up and down together."""

    habits: HeatPumpHabits
    dial: Dial
    heater: Heater
    lag_s: float  # in which the room's air settles to its walls
    writes: float = 0  # to its thermostat, in about the last day

    @property
    def offset_k(self) -> float:
        """How far the room's mean lies under the setpoint."""
        return self.habits.mean_need_k

    @property
    def holdable(self) -> tuple[float, float]:
        """The lowest and highest setpoint whose whole swing lies in the comfort band."""
        high = step_down(self.dial.ceiling + self.habits.stop_k + 0.4)
        return min(step_up(self.dial.floor + self.habits.start_k), high), high

    def mean_band(self, floor: Array, ceiling: Array) -> tuple[Array, Array]:
        """Where the room's mean may lie. The floor that it is given has a margin in it already."""
        half_k, middle = (self.habits.start_k - self.habits.stop_k) / 2, (floor + ceiling) / 2
        return np.minimum(floor + half_k - 0.1, middle), np.maximum(ceiling - half_k, middle)

    def after(self, seconds: float, starts_at: float, stops_at: float) -> tuple["Cycle", float]:
        """As it is after switching at these levels, but for its rests; and its mean power until then."""
        habits, heater, room, left_s, on_s = self.habits, self.heater, self.dial.room, seconds, 0.0
        on, since_s = heater.on, heater.since_s
        while left_s > 0:
            goal = habits.cycled_at + self.lag_s * (habits.rise_k_s if on else -habits.fall_k_s)
            edge, side = (stops_at, 1) if on else (starts_at, -1)
            due_s = 0.0 if side * (edge - room) <= 0 else math.inf
            if due_s and side * (goal - edge) > 0:
                due_s = self.lag_s * math.log((goal - room) / (goal - edge))
            lasts_s = min(max(due_s, heater.least_s(on) - since_s), left_s)
            room = goal + (room - goal) * math.exp(-lasts_s / self.lag_s)
            on_s, since_s, left_s = on_s + lasts_s * on, since_s + lasts_s, left_s - lasts_s
            if left_s > 0:
                on, since_s = not on, 0
        then = replace(
            self, dial=self.dial._replace(room=room), heater=replace(heater, on=on, since_s=since_s)
        )
        return then, heater.on_w * on_s / seconds

    def held(self, seconds: float, setpoint: float) -> tuple["Cycle", float]:
        setpoint = self._standing(setpoint)
        raised_k = step_up(max(self._stretch_k + NEAR_STOP_K, 0))
        return self.after(seconds, setpoint - self.habits.start_k, setpoint + raised_k - self.habits.stop_k)

    def range_w(self, seconds: float, grace_k: float = 0) -> tuple[float, float]:
        """The least and most mean power with the room in its comfort band."""
        floor, ceiling = self.dial.floor - grace_k, self.dial.ceiling + grace_k
        low_w = self.after(seconds, floor, floor)[1]
        swing_k = self.habits.rise_k_s * self.heater.min_on_s
        return low_w, max(self.after(seconds, ceiling - swing_k, ceiling)[1], low_w)

    @property
    def _stretch_k(self) -> float:
        """How much further than its thermostat allows the room rises in the compressor's shortest run."""
        habits = self.habits
        return habits.rise_k_s * self.heater.min_on_s - (habits.start_k - habits.stop_k)

    def _within_reach(self, planned: float) -> float:
        low, high = self.holdable
        return clamp(planned, low, max(high - step_up(max(self._stretch_k - 0.1, 0)), low))

    def _standing(self, planned: float) -> float:
        """With few writes to spare, a setpoint that was raised for a run is set back only after a second."""
        wanted, setpoint = self._within_reach(planned), self.dial.setpoint
        low, high = self.holdable
        raised = self.writes > SPARING_WRITES and self._stretch_k > 0 and wanted < setpoint < high
        near_enough = self.writes > MANY_WRITES and low <= setpoint <= high
        return setpoint if abs(setpoint - wanted) < 1 and (raised or near_enough) else wanted

    def stopping_at(self, planned: float) -> float | None:
        """The plan's setpoint, if that is low enough to stop it. That saves a write when the service ends."""
        wanted = self._within_reach(planned)
        return wanted if wanted - self.dial.room < self.habits.stop_k - NEAR_STOP_K else None

    def left_at(self, planned: float) -> float:
        """The plan's setpoint, unless it would call the backup heater or cut a run or a rest short."""
        dial, habits, heater = self.dial, self.habits, self.heater
        wanted = self._standing(planned)
        near_k = habits.stop_k + NEAR_STOP_K + habits.rise_k_s * ANSWER_S
        if heater.on and heater.locked_s and dial.setpoint - dial.room < near_k:
            # In mild weather its own thermostat would stop it too soon.
            enough = step_up(dial.room + habits.rise_k_s * max(heater.locked_s - ANSWER_S, 0) + near_k)
            return max(min(enough, dial.highest, self.holdable[1] + SETPOINT_STEP_K), dial.setpoint)
        if wanted == dial.setpoint or (heater.on and wanted < dial.setpoint <= wanted + 1):
            return dial.setpoint
        if wanted > dial.highest and dial.setpoint - dial.room > (0.2 if heater.on else habits.start_k + 0.1):
            return min(dial.setpoint, wanted)  # it is on its way, and one more write will do
        wanted = min(wanted, dial.highest)
        need_k = wanted - dial.room - (habits.rise_k_s if heater.on else -habits.fall_k_s) * heater.locked_s
        switches = need_k < habits.stop_k if heater.on else need_k > habits.start_k
        return dial.setpoint if heater.locked_s and switches else wanted

    def power_range(self, window_s: float, planned: float) -> PowerRange:
        dial, heater = self.dial, self.heater
        needed = (
            True
            if dial.room < dial.floor - GRACE_K
            else False
            if dial.room > dial.ceiling + GRACE_K
            else None
        )
        switched, (low_w, high_w) = heater.power_range(window_s, needed), self.range_w(window_s, GRACE_K)
        mean_w = clamp(self.held(window_s, planned)[1], low_w, high_w)
        return replace(switched, low_w=low_w, high_w=high_w, left_w=(heater.on_w * heater.on, mean_w))


@dataclass(frozen=True, kw_only=True)
class CyclingHorizonModel(ThermalHorizonModel):
    """Any mean power, as it follows from a few setpoints a day. The coming slot has its cycles timed."""

    cycle: Cycle
    planned: float  # the setpoint of the slot in progress

    @property
    def stage(self) -> int:
        return GAPS

    @cached_property
    def _next(self) -> Cycle:
        return self.cycle.held(self.first_s, self.planned)[0]

    @cached_property
    def _chosen(self) -> list[Array]:
        return []

    def _choose(self, duty: Array) -> Array:
        cycle, (floor, ceiling) = self.cycle, self.needs.planned_band
        level = np.clip(self._level(duty), floor, ceiling)
        padded = np.append(level, np.full(AHEAD_SLOTS - 1, level[-1]))
        wanted = (
            np.convolve(padded, np.arange(1, AHEAD_SLOTS + 1), "valid") / np.arange(1, AHEAD_SLOTS + 1).sum()
        )
        # While the room only cools, the setpoint may as well go straight to where it is heading.
        for slot in np.flatnonzero(duty[:-1] < 0.02)[::-1]:
            wanted[slot] = min(wanted[slot], wanted[slot + 1])
        wanted, setpoints = np.clip(wanted, floor, ceiling) + cycle.offset_k, [self.planned]
        for each, least in zip(wanted[1:].tolist(), (floor[1:] + cycle.offset_k).tolist(), strict=True):
            stays = abs(each - setpoints[-1]) < STICKY_K and setpoints[-1] > least - SETPOINT_STEP_K / 2
            setpoints.append(setpoints[-1] if stays else step_down(each + SETPOINT_STEP_K / 2))
        return np.array(setpoints)

    def realise(self, power_w: Array, room_w: Array) -> Array:
        on_w, count = self.heater.on_w, len(power_w)
        duty = np.append(self.first_w, power_w[1:]) / on_w
        self._chosen.append(setpoints := self._choose(duty))
        duty[1:] = 0
        level, both = self._level(duty), self._response[:2].sum()
        for slot in range(1, count):
            # Aiming at the next slot's end too keeps a slow emitter from making this ring.
            aim, gain = setpoints[slot] - self.cycle.offset_k, max(self._gain[slot], 1e-6)
            duty[slot] = clamp((aim - level[min(slot + 1, count - 1)]) / (both * gain), 0, 1)
            if slot == 1:
                duty[1] = clamp(
                    (self._next.held(SLOT_S, setpoints[1])[1] + self.cycle.habits.missed_w) / on_w, 0, 1
                )
            level[slot:] += duty[slot] * gain * self._response[: count - slot]
        return np.asarray(duty * on_w)

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        return [(power_w, power_w)]

    def setpoints(self, power_w: Array) -> Array:
        return self._chosen[-1]

    def envelope(self, power_w: Array) -> Envelope:
        free, low_w = super().envelope(power_w), self._next.range_w(SLOT_S)[0]
        # A little warmer, and it stops before the slot begins and must then rest.
        warmer = replace(
            self.cycle, dial=self.cycle.dial._replace(room=self.cycle.dial.room + NEAR_STOP_K / 2)
        )
        high_w = min(
            each.range_w(SLOT_S)[1] for each in (self._next, warmer.held(self.first_s, self.planned)[0])
        )
        # Further ahead it is not known where in its cycle it will be, so it may be locked either way.
        locked = self.heater.on_w * np.array([self.heater.min_on_s, self.heater.min_off_s]) / SLOT_S
        less_w = np.clip(power_w - locked[0] / 2, 0, free.less_w)
        more_w = np.clip(min(high_w, self.heater.on_w - locked[1]) - power_w, 0, free.more_w)
        less_w[1], more_w[1] = (self.trust * max(w, 0) for w in (power_w[1] - low_w, high_w - power_w[1]))
        return Envelope(
            less_w, more_w, *np.maximum([free.less_wh, free.more_wh], SLOT_H * np.array([less_w, more_w]))
        )
