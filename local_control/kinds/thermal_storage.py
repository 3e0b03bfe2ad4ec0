"""What a water heater and a fridge share: a plug before their own thermostat, and a probe inside."""

from abc import ABC
from typing import ClassVar, TypeVar

import numpy as np

from local_control.arrays import Array, clamp, leaky_sum
from local_control.kinds.device import Memory, Moment, Steered
from local_control.kinds.settings import SteeredSettings
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.tank import DRAW_SLIP_SLOTS, TankModel, fit_tank, reserve_k, usual_draws_k
from local_control.models.own_control import on_thermostat
from local_control.models.power_range import Heater, PowerRange
from local_control.models.thermal import Needs, ThermalDynamics, ThermalHorizonModel
from local_control.preferences.comfort import Comfort
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY, DeviceCommand, Notice, Watts

ANSWER_S = 180  # for a meter to show that it has started
RUNNING_SHARE = 0.3
UNHEATED_S = 3600
REFILL_SLOTS, MARGIN_SLOTS = 44, 24
HABIT_DAYS = 4
KEEPS_UP_SHARE = 0.6
# These are in guards: the margin that is kept inside the band, which is smaller for a narrow band.
SURPRISE = 1.5  # held in the plan for use at an unusual time
THERMOSTAT_DROP = 5.0  # its own thermostat closes again within this
CUTOFF_CREEP_DAY = 0.5  # somebody may have turned that thermostat further


class ThermalStorageSettings(SteeredSettings, ABC):
    rated_w: Watts
    comfort: Comfort

    def commands(self) -> dict[str, bool]:
        return {"on": True}


V = TypeVar("V", bound=ThermalStorageSettings)


class ThermalStorageMemory(Memory):
    """The plug's state, and what was learned about the device's own thermostat."""

    TIMERS: ClassVar[tuple[str, ...]] = ("switched_at",)

    on: bool = True
    switched_at: float = 0
    on_w: float
    cutoff: float | None = None  # the level at which its own thermostat opens
    satisfied_at: float | None = None  # that is open now, and was seen to be at this level


class ThermalStorage(Steered[V], ABC):
    """A hot-water tank or a fridge, which can be run early and coast afterwards.

    Its levels are temperatures times `SIGN`, so that running raises the level.
    """

    ESSENTIAL = COURSE = "temperature_c"
    MODEL = TankModel
    PROMPT = THERMOSTAT = True
    SIGN: ClassVar[int]
    ASSUMED_DRAW_K_DAY: ClassVar[float]

    memory: ThermalStorageMemory
    model: TankModel

    def __init__(self, name: str, settings: V, prior: TankModel, rests_s: tuple[float, float]) -> None:
        super().__init__(name, settings)
        self.memory, self.model = ThermalStorageMemory(on_w=settings.rated_w), prior
        self._prior, self._rests_s = prior, rests_s
        self._running = False
        self._needed: bool | None = None
        self._unheated_s = 0.0

    def levels(self) -> tuple[float, float, float]:
        return self.settings.comfort.levels(self.SIGN)

    @property
    def level(self) -> float:
        return self.SIGN * self.values["temperature_c"]

    @property
    def guard_k(self) -> float:
        comfort = self.settings.comfort
        return clamp((comfort.max_c - comfort.min_c) / 20, 0.2, 1)

    @property
    def top(self) -> float:
        """Just under its own thermostat: once that opens, it takes nothing for a long while."""
        ceiling, cutoff = self.levels()[2], self.memory.cutoff
        return (ceiling if cutoff is None else min(cutoff, ceiling)) - 0.7 * self.guard_k

    def echo(self) -> tuple[str, float]:
        return "on", 0

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory, guard_k = self.memory, self.guard_k
        if not self.sent:
            self._switch(bool(self.values.get("on", True)))
        if "temperature_c" not in self.values:
            return
        if "power_w" in moment.fresh[self.name]:
            self._watch(self.power_w, moment.step_s)
        if memory.cutoff is not None:
            memory.cutoff += CUTOFF_CREEP_DAY * guard_k * moment.step_s / 86_400
        if memory.satisfied_at is not None and self.level < memory.satisfied_at - THERMOSTAT_DROP * guard_k:
            memory.satisfied_at = None
        idle = memory.on and not self._running and "power_w" in self.values
        self._unheated_s = (self._unheated_s + moment.step_s) * (
            idle and self.level < self.levels()[0] - guard_k
        )
        # Once at a limit, stay on the safe side of it for a while rather than chatter.
        if self.level < self.levels()[0] + guard_k * (2 if self._needed else 1):
            self._needed = True
        else:
            self._needed = False if self.level > self.top - guard_k * (self._needed is False) else None

    def fault(self) -> Notice | None:
        if self._unheated_s >= UNHEATED_S and "temperature_c" in self.values:
            return Notice(
                "unheated",
                "takes no power though it needs to; check its own thermostat, its fuse and its probe",
            )
        return super().fault()

    def _switch(self, on: bool) -> None:
        if on != self.memory.on:
            self.memory.on, self.memory.switched_at = on, self.time

    def _watch(self, power_w: float, step_s: float) -> None:
        memory, settled = self.memory, self.time - self.memory.switched_at >= ANSWER_S
        running = power_w > RUNNING_SHARE * self.settings.rated_w
        if running:
            if memory.satisfied_at is not None:
                memory.satisfied_at, memory.switched_at = None, self.time
            if self._running and power_w > 0.7 * memory.on_w:
                memory.on_w += (power_w - memory.on_w) * min(step_s / 1800, 0.3)
        elif memory.on and self.values.get("on", True) and settled and memory.satisfied_at is None:
            memory.satisfied_at = self.level
            if self._running:
                memory.cutoff = max(self.level, self.levels()[0] + THERMOSTAT_DROP * self.guard_k)
        self._running = running

    def guess_w(self) -> float:
        memory = self.memory
        idles = (
            not self.sent
            and "temperature_c" in self.values
            and self.level > self.top - THERMOSTAT_DROP * self.guard_k
        )
        return memory.on_w * (memory.on and not idles and memory.satisfied_at is None)

    def asked_w(self) -> float | None:
        """While it is on, what it takes is its own business."""
        return None if self.sent["on"] else 0

    def size_w(self) -> float:
        return self.memory.on_w

    def heater(self) -> Heater:
        memory = self.memory
        return Heater(memory.on_w, memory.on, abs(self.time - memory.switched_at), *self._rests_s)

    def power_range(self, window_s: float) -> PowerRange:
        if self.memory.satisfied_at is not None:
            # It takes nothing either way. Left on, it shows the moment that its thermostat closes; but a
            # compressor would then have to run for a while.
            waiting = self.heater().power_range(window_s, self._rests_s[0] < ANSWER_S or bool(self._needed))
            return PowerRange(0, 0, waiting.pace, waiting.switch)
        power_range = self.heater().power_range(window_s, self._needed)
        room_w = (self.top - self.level) / self.model.k_per_kwh * 3.6e6 / window_s
        return PowerRange(
            power_range.low_w,
            max(min(power_range.high_w, room_w), power_range.low_w),
            power_range.pace,
            power_range.switch,
        )

    def command_for(self, power_w: float) -> DeviceCommand:
        self._switch(power_w > 0)
        return {"on": power_w > 0}

    def _past(self, inputs: ForecastInputs) -> tuple[Array, Array]:
        return self.SIGN * inputs.past(self.signal("temperature_c")), inputs.past(self.signal("power_w"))

    def learn(self, inputs: ForecastInputs) -> TankModel:
        return fit_tank(self._prior, *self._past(inputs))

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        """Its own thermostat would keep it just under the level at which that opens."""
        (level, power_w), model, on_w = self._past(inputs), self.model, self.memory.on_w
        swing_k = 0.8 * THERMOSTAT_DROP * self.guard_k
        short = (self.top + 0.7 * self.guard_k - swing_k / 2 - level)[-len(others_w) :]
        duty, heating = np.nan_to_num(power_w[-len(short) :]) / on_w, model.k_per_kwh * on_w / 1000 * SLOT_H
        # Small draws pass for losses in the fit, and those would be no larger in a hotter tank.
        keep = np.array([[1 - min(model.loss_per_slot, 1.5 * self._prior.loss_per_slot)]])
        return on_w * on_thermostat(duty, short, keep, np.array([heating]), np.ones(len(short)), swing_k)

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ThermalHorizonModel:
        model, left, guard_k = self.model, 1 - inputs.elapsed, self.guard_k
        least, preferred, _ = self.levels()
        past, past_w = self._past(inputs)
        draws, unseen_k, owed_k = model.unseen_k(past, past_w)
        so_far_w = inputs.so_far.get(self.signal("power_w"), 0) * inputs.elapsed
        drawn_now = np.nan_to_num(model.draws_k(np.array([past[-1], self.level]), np.array([0, so_far_w])))[1]
        usual = usual_draws_k(
            draws, inputs.past_quarters, inputs.quarters, self.ASSUMED_DRAW_K_DAY / SLOTS_PER_DAY
        )
        usual[0] *= left
        # Until the household's habits are known, keep it at the preferred temperature.
        known = min(np.isfinite(draws).sum() / SLOTS_PER_DAY / HABIT_DAYS, 1)
        heating = np.array([model.k_per_kwh * self.memory.on_w / 1000 * SLOT_H])
        # The part of a draw that the heater keeps up with needs nothing in hand.
        # What the probe of a stratified tank shows as sudden was drawn over a longer time.
        met = (draws <= heating) | (model.hidden_k > 0)
        sudden = np.maximum(draws - KEEPS_UP_SHARE * heating * met, 0)
        usual_sudden = usual * min((np.nansum(sudden) + 1) / (np.nansum(draws) + 1), 1)
        reserve = reserve_k(sudden, inputs.past_quarters, drawn_now, usual_sudden, inputs.quarters)
        reserve += SURPRISE * guard_k
        reserve += (1 - known) * np.maximum(preferred - least - reserve, 0)
        top = np.full(HORIZON, self.top)
        # A top-up comes at whatever the price is then, and in a stratified tank it must heat all the cold
        # water first. So later hours are planned with more in hand than they will need when they come.
        reserve += 2 * (guard_k + model.hidden_k) * np.minimum(np.arange(HORIZON) / MARGIN_SLOTS, 1) ** 2
        floor = np.minimum(least + reserve, top - 2 * guard_k)
        # The level is the probe's less the cold water under it, which is to be heated within half a day.
        unseen = owed_k + unseen_k * np.arange(HORIZON)
        floor[:REFILL_SLOTS] -= unseen[:REFILL_SLOTS]

        keep = 1 - model.loss_per_slot
        start = np.append((self.level - owed_k - model.around) * keep**left, np.zeros(HORIZON - 1))
        idle = model.around + leaky_sum(start - usual - unseen_k, keep)
        satisfied_at = np.inf if self.memory.satisfied_at is None else self.memory.satisfied_at
        runs = np.logical_or.accumulate(idle < satisfied_at - THERMOSTAT_DROP * guard_k) * 1.0
        needs = Needs(
            planned_band=(floor, top),
            promised_band=(floor - (SURPRISE - 1) * guard_k, top),
            end_floor=(0, min(preferred, self.top)),
            unsure_k=np.convolve(usual, np.ones(DRAW_SLIP_SLOTS))[:HORIZON]
            + owed_k
            + guard_k * (self._needed is False),
            leap=model.leap,
        )
        dynamics = ThermalDynamics(self.SIGN, idle[:, None], np.array([[keep]]), heating, runs)
        return ThermalHorizonModel(self.heater(), first_w, left * SLOT_S, dynamics, needs)
