"""An inverter heat pump: its thermostat's setpoint only shifts the power that it chooses for itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_control.arrays import Array, clamp
from local_control.learning.heat_pump import HeatPumpHabits
from local_control.models.horizon import Envelope, PlanConditions
from local_control.models.linear_programme import INFINITY, LinearProgramme, Term
from local_control.models.power_range import Heater, Pace, PowerRange, Ramp
from local_control.models.thermal import ThermalHorizonModel
from local_control.models.thermostat import SETPOINT_STEP_K, Dial
from local_control.vocabulary import SLOT_H, SLOT_S

# In shares of its least power: a demand under the first stops it, and one over the second keeps it running.
# When it stands, it stays so under the first of the other pair, and starts over the second.
RUNNING_DEMAND, STANDING_DEMAND = (0.1, 0.65), (0.7, 1.05)
# Hotter water or air is made less efficiently: above this duty, so much of each further kWh is lost.
EASY_DUTY, LOST_SHARE = 0.7, 0.02
START_EUR_KW = 0.02  # wear, and the heat that a start wastes, for each kW of its full power
AHEAD = np.array([0.6, 0.3, 0.1])  # a setpoint is chosen to last: how much each coming slot counts
STICKY_STEPS = 0.25


@dataclass(frozen=True)
class Modulation:
    """What each setpoint would do to it now."""

    habits: HeatPumpHabits
    rated_w: float
    dial: Dial
    heater: Heater
    power_w: float
    commanded_s: float  # ago

    @property
    def least_w(self) -> float:
        return self.habits.least * self.rated_w

    def level_w(self, setpoint: float) -> float | None:
        """The power at which it would settle, or None if it might run or not."""
        habits, on = self.habits, self.heater.on
        demand = habits.idle_demand + habits.per_k * (setpoint - self.dial.room)
        stops, runs = (habits.least * share for share in (RUNNING_DEMAND if on else STANDING_DEMAND))
        if demand >= runs:
            return clamp(demand, habits.least, habits.full) * self.rated_w
        return 0 if demand <= stops else None

    @cached_property
    def present_w(self) -> float:
        level_w = self.level_w(self.dial.setpoint)
        return self.least_w * self.heater.on if level_w is None else level_w

    @cached_property
    def setpoints(self) -> dict[float, float]:
        """For each level that can be reached, the setpoint that gives it. The present one goes first."""
        dial, found = self.dial, dict[float, float]()
        for setpoint in dial.choices:
            level_w = self.level_w(setpoint)
            # The lowest stops it for longest. At its least power, the highest is furthest from a stop.
            if level_w is not None and (level_w not in found or level_w == self.least_w):
                found[level_w] = setpoint
        highest = dial.highest + SETPOINT_STEP_K * (not self.habits.has_backup)
        if dial.lowest <= dial.setpoint <= highest and self.level_w(dial.setpoint) is not None:
            found[self.present_w] = dial.setpoint
        # However unwilling it has been, a setpoint well past the room is the way to start it.
        if not any(found) and (self.heater.on or dial.highest - dial.room > 2 * SETPOINT_STEP_K):
            found[self.least_w] = dial.highest
        if self.heater.locked_s:
            found = {level_w: each for level_w, each in found.items() if (level_w > 0) == self.heater.on}
        return dict(sorted(found.items())) or {0: dial.lowest}

    def setpoint_for(self, power_w: float) -> float:
        return self.setpoints[min(self.setpoints, key=lambda level_w: abs(level_w - power_w))]

    def ramp(self, needed: bool | None = None) -> Ramp:
        levels_w = [*self.setpoints]
        allowed_w = self._allowed_w(levels_w, needed)
        up_w_s, down_w_s = (self.rated_w * rate for rate in (self.habits.up_per_s, self.habits.down_per_s))
        return Ramp(
            self.power_w,
            self.present_w,
            (*allowed_w,),
            levels_w[0],
            up_w_s,
            down_w_s,
            self.least_w,
            self.commanded_s,
        )

    def _allowed_w(self, levels_w: list[float], needed: bool | None) -> list[float]:
        """At an edge of the comfort band a setpoint inside it will do. Past the edge it does all it can."""
        dial, setpoints = self.dial, self.setpoints
        if needed is None or len(levels_w) == 1:
            return levels_w
        if needed:
            enough = [w for w in levels_w if w and setpoints[w] >= dial.floor + SETPOINT_STEP_K]
            return enough if enough and dial.room > dial.floor - SETPOINT_STEP_K / 2 else levels_w[-1:]
        gentle = [w for w in levels_w if w <= self.least_w * self.heater.on or setpoints[w] < dial.ceiling]
        return gentle if gentle and dial.room < dial.ceiling + 0.4 else levels_w[:1]

    def left_at(self, planned: float, needed: bool | None) -> float:
        """The setpoint that comes nearest to the plan's, as far as its rests and the household allow."""
        level_w = self.level_w(planned)
        if level_w is None:
            level_w = self.least_w * self.heater.on
        return self.setpoints[min(self.ramp(needed).levels_w, key=lambda each: abs(each - level_w))]

    def power_range(self, window_s: float, planned: float, needed: bool | None) -> PowerRange:
        ramp, running = self.ramp(needed), 1 - min(self.habits.paused_s(0, window_s)[0] / window_s, 1)
        ramp = replace(ramp, running=running)
        low_w, high_w = (ramp.mean_w(ramp.levels_w[end], window_s) for end in (0, -1))
        left = self.left_at(planned, needed)
        left_w = next(level_w for level_w, setpoint in self.setpoints.items() if setpoint == left)
        return PowerRange(low_w, high_w, Pace.SLOW, ramp=ramp, left_w=(left_w, ramp.mean_w(left_w, window_s)))


@dataclass(frozen=True, kw_only=True)
class ModulatingHorizonModel(ThermalHorizonModel):
    """Any power from its least up, with few starts. The coming slot has the power of a real setpoint."""

    machine: Modulation
    now: float  # the room's level

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        terms = super().add_to(programme, conditions)
        price = np.maximum(conditions.buy_eur_kwh, 0)
        hard = programme.variables(len(price), cost=LOST_SHARE * price * SLOT_H)
        programme.rows([*terms, (hard, -1)], -INFINITY, EASY_DUTY * self.heater.on_w / 1000)
        self._prices.append(conditions.buy_eur_kwh)
        return terms

    @cached_property
    def _prices(self) -> list[Array]:
        return []

    @cached_property
    def _next(self) -> Modulation:
        """As the slot in progress ends."""
        machine, heater = self.machine, self.heater
        ramp, on = machine.ramp(), heater.on if heater.locked_s > self.first_s else machine.present_w > 0
        end_w = 2 * ramp.mean_w(machine.present_w, self.first_s) - max(machine.power_w, machine.least_w)
        end_w = clamp(end_w, *sorted((max(machine.power_w, machine.least_w), machine.present_w))) * on
        since_s = self.first_s + heater.since_s * (on == heater.on)
        return replace(machine, heater=replace(heater, on=on, since_s=since_s), power_w=end_w)

    def _choices_w(self, duty: Array) -> dict[float, float]:
        """For each setpoint, the mean power of the coming slot, with the room as it will then be."""
        machine, level = self._next, self._level(duty)
        warmer_k = clamp((level[0] + level[1]) / 2 - self.now, -0.3, 0.3)
        ramp, pause_s = machine.ramp(), machine.habits.paused_s(self.first_s, self.first_s + SLOT_S)[0]
        choices_w = {}
        for level_w in ramp.levels_w:
            setpoint = machine.setpoints[level_w]
            then_w = level_w and (machine.level_w(setpoint - warmer_k) or machine.least_w)
            choices_w[setpoint] = ramp.mean_w(then_w, SLOT_S) * (1 - pause_s / SLOT_S)
        return choices_w

    def _runs(self, duty: Array, room_w: Array) -> list[bool]:
        """It stops only where that gains more than a start costs, or where the room would get too warm."""
        least, heater, count = self.least_duty, self._next.heater, len(duty)
        level, (floor, ceiling) = self._level(duty), self.needs.planned_band
        short = np.maximum(least - duty, 0)
        prices = self._prices[-1] if self._prices else None
        on, locked, runs = heater.on, heater.locked_s > 0, [heater.on]
        slots = np.arange(count)
        idles = (np.minimum.accumulate(np.where(duty > least / 2, slots, count)[::-1])[::-1] - slots).tolist()
        for slot, idle in enumerate(idles[1:], 1):
            if room_w[slot] < least * heater.on_w:
                wanted = level[slot] < floor[slot] and duty[slot] > least / 2
            elif prices is None:  # the schedule has been rounded before
                wanted = duty[slot] > least / 2
            elif on and idle:
                # Running on would buy heat now that is worth the price of the next run, less what leaks.
                worth = prices[slot + idle : slot + idle + 8].mean() if slot + idle < count else prices.mean()
                gain_eur_kw = short[slot : slot + idle] @ (prices[slot : slot + idle] - 0.85 * worth) * SLOT_H
                wanted = gain_eur_kw < START_EUR_KW and level[min(slot + 1, count - 1)] < ceiling[slot] + 0.1
            elif on:
                wanted = True
            else:
                cold = (level[slot : slot + 3] - floor[slot : slot + 3]).min() < -0.05
                wanted = cold or (not idle and duty[slot : slot + 6].mean() > least)
            on = on if locked and slot == 1 else bool(wanted)
            if change := (max(duty[slot], least) * on - duty[slot]) * self._gain[slot]:
                level[slot:] += change * self._response[: count - slot]
            runs.append(on)
        return runs

    def realise(self, power_w: Array, room_w: Array) -> Array:
        on_w = self.heater.on_w
        duty = np.append(self.first_w, power_w[1:]) / on_w
        runs = np.array(self._runs(duty, room_w))
        schedule_w = np.clip(duty, self.least_duty, 1) * runs * on_w
        schedule_w[0], choices_w = self.first_w, self._choices_w(duty)
        ahead = AHEAD * runs[1 : 1 + len(AHEAD)]
        wanted_w = runs[1] and float(ahead @ schedule_w[1 : 1 + len(AHEAD)] / ahead.sum())
        fitting = [w for w in choices_w.values() if (w > 0) == runs[1] and w <= room_w[1]]
        schedule_w[1] = min(fitting or choices_w.values(), key=lambda w: abs(w - min(wanted_w, room_w[1])))
        step_w = self.machine.habits.per_k * self.machine.rated_w * SETPOINT_STEP_K
        stays_w = choices_w.get(self.machine.dial.setpoint)
        if (
            stays_w in fitting
            and stays_w is not None
            and abs(stays_w - schedule_w[1]) < (1 + STICKY_STEPS) * step_w
        ):
            schedule_w[1] = (
                stays_w if abs(stays_w - wanted_w) < (0.5 + STICKY_STEPS) * step_w else schedule_w[1]
            )
        return np.asarray(schedule_w)

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        [(low_w, high_w)] = super().settled(power_w)
        low_w[1] = high_w[1] = power_w[1]
        return [(low_w, high_w)]

    def setpoints(self, power_w: Array) -> Array:
        """Later slots are planned again before they come. Until then they hold the room on its course."""
        duty = power_w / self.heater.on_w
        choices_w, levels = (
            self._choices_w(duty),
            np.round(self._level(duty) / SETPOINT_STEP_K) * SETPOINT_STEP_K,
        )
        levels[:2] = (
            self.machine.dial.setpoint,
            min(choices_w, key=lambda each: abs(choices_w[each] - power_w[1])),
        )
        return np.asarray(levels)

    def envelope(self, power_w: Array) -> Envelope:
        """It takes minutes to get there, its setpoint may go only so far, and a defrost may come between."""
        machine, habits, free = self.machine, self.machine.habits, super().envelope(power_w)
        choices_w, ramp = self._choices_w(power_w / self.heater.on_w), self._next.ramp()
        push_w = habits.per_k * machine.rated_w * (habits.most_need_k - SETPOINT_STEP_K / 2)
        most_w = np.minimum(habits.idle_demand * machine.rated_w + push_w, self.heater.on_w)
        gap_w = np.maximum(most_w - np.maximum(np.roll(power_w, 1), machine.least_w), 0)
        most_w = most_w - gap_w * np.minimum(gap_w / ramp.up_w_s / SLOT_S, 1) / 2
        most_w = most_w * (1 - habits.paused_s(SLOT_S, 2 * SLOT_S)[1] / SLOT_S)
        expected_s, may_s = habits.paused_s(self.first_s, self.first_s + SLOT_S)
        most_w[1] = max(choices_w.values()) * (SLOT_S - max(may_s, expected_s)) / (SLOT_S - expected_s)
        most_w = most_w - habits.start_miss * machine.rated_w * (np.roll(power_w, 1) < 1)
        least_w = np.full(len(power_w), min(choices_w.values()))
        less_w = np.clip(power_w - least_w, 0, free.less_w)
        # Between nothing and its least power there is no level.
        less_w = np.where(less_w < power_w - 1, np.clip(power_w - machine.least_w, 0, less_w), less_w)
        return replace(free, less_w=less_w, more_w=np.clip(most_w - power_w, 0, free.more_w))
