"""An electric water heater behind a plug or relay, with a probe in the tank."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from local_control.arrays import Array, leaky_sum
from local_control.device import DeviceSettings, Memory, Moment, Reach, Steered
from local_control.learning.tank import AROUND_C, TankModel, fit_tank, reserve_k, usual_draws_k
from local_control.outlook import HORIZON, Outlook
from local_control.screen import FLAG, Quantity
from local_control.thermal import Comfort, Heater, ThermalProspect
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY, DeviceCommand, Number, Watts

RELAY_REST_S = 60
ANSWER_S = 180  # for a meter to show that the element has started
RUNNING_SHARE = 0.3
GUARD_K = 1.0
SURPRISE_K = 3.0  # held in the plan for water drawn at an unusual time
THERMOSTAT_DROP_K = 5.0  # the tank's own thermostat closes again within this
CUTOFF_CREEP_K_DAY = 0.5  # somebody may have turned that thermostat up
HABIT_DAYS = 4
ASSUMED_DRAW_K_DAY = 20.0


class WaterHeaterSettings(DeviceSettings):
    rated_w: Watts
    volume_l: Annotated[Number, Field(ge=5, le=10_000)]
    comfort: Comfort

    @field_validator("comfort")
    @classmethod
    def _safe(cls, comfort: Comfort) -> Comfort:
        return comfort.within(20, 90)

    def describe(self) -> str:
        return f"water heater, {self.volume_l:g} l, {self.rated_w:g} W, {self.comfort.describe()}"

    def commands(self) -> dict[str, bool]:
        return {"on": True}

    def quantities(self) -> dict[str, Quantity]:
        return {
            "power_w": Quantity("flow", -10, 2 * self.rated_w),
            "temperature_c": Quantity("level", 1, 99, jump=8),
            "on": FLAG,
        }


class TankMemory(Memory):
    on: bool = True
    switched_at: float = 0
    on_w: float
    cutoff_c: float  # where the tank's own thermostat opens
    satisfied_at_c: float | None = None  # it is open now, and was seen to be at this temperature


class WaterHeater(Steered[WaterHeaterSettings]):
    SETTINGS = WaterHeaterSettings
    ESSENTIAL = "temperature_c"
    MODEL = TankModel
    ECHO = ("on", 0)
    PROMPT = True

    memory: TankMemory
    model: TankModel

    def __init__(self, name: str, settings: WaterHeaterSettings) -> None:
        super().__init__(name, settings)
        self.memory = TankMemory(on_w=settings.rated_w, cutoff_c=settings.comfort.max_c)
        self.model = TankModel.of_volume(settings.volume_l)
        self._heating = False
        self._needed: bool | None = None

    @property
    def _top_c(self) -> float:
        """Just under the tank's own thermostat: once that opens, the tank takes nothing for hours."""
        return min(self.memory.cutoff_c, self.settings.comfort.max_c) - 0.7

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory, temperature_c = self.memory, self.values.get("temperature_c")
        if not self.sent:
            memory.on = bool(self.values.get("on", True))
        if temperature_c is None:
            return
        if "power_w" in moment.fresh[self.name]:
            self._watch_element(self.power_w, temperature_c, moment.step_s)
        creep_k = CUTOFF_CREEP_K_DAY * moment.step_s / 86_400
        memory.cutoff_c = min(memory.cutoff_c + creep_k, self.settings.comfort.max_c)
        if memory.satisfied_at_c is not None and temperature_c < memory.satisfied_at_c - THERMOSTAT_DROP_K:
            memory.satisfied_at_c = None
        # Once at a limit, stay on the safe side of it for a while rather than chatter.
        if temperature_c < self.settings.comfort.min_c + GUARD_K * (3 if self._needed else 1):
            self._needed = True
        else:
            self._needed = False if temperature_c > self._top_c - GUARD_K * (self._needed is False) else None

    def _watch_element(self, power_w: float, temperature_c: float, step_s: float) -> None:
        memory, settled = self.memory, self.time - self.memory.switched_at >= ANSWER_S
        heating = power_w > RUNNING_SHARE * self.settings.rated_w
        if heating:
            memory.satisfied_at_c = None
            if self._heating and power_w > 0.7 * memory.on_w:
                memory.on_w += (power_w - memory.on_w) * min(step_s / 1800, 0.3)
        elif memory.on and self.values.get("on", True) and settled and memory.satisfied_at_c is None:
            memory.satisfied_at_c = temperature_c
            if self._heating:
                memory.cutoff_c = max(temperature_c, self.settings.comfort.min_c + THERMOSTAT_DROP_K)
        self._heating = heating

    def guess_w(self) -> float:
        warm = self.values.get("temperature_c", 0) > self._top_c - THERMOSTAT_DROP_K and not self.sent
        return self.memory.on_w * (self.memory.on and not warm and self.memory.satisfied_at_c is None)

    def _heater(self) -> Heater:
        memory = self.memory
        return Heater(memory.on_w, memory.on, abs(self.time - memory.switched_at), RELAY_REST_S, RELAY_REST_S)

    def reach(self, window_s: float) -> Reach:
        reach = self._heater().reach(window_s, self._needed)
        if self.memory.satisfied_at_c is not None:
            # It takes nothing either way. Left on, it shows the moment that its thermostat closes.
            return Reach(0, 0, self._heater().reach(window_s, needed=True).switch)
        room_w = (self._top_c - self.values["temperature_c"]) / self.model.k_per_kwh * 3.6e6 / window_s
        return Reach(reach.low_w, max(min(reach.high_w, room_w), reach.low_w), reach.switch)

    def command_for(self, power_w: float) -> DeviceCommand:
        if (on := power_w > 0) != self.memory.on:
            self.memory.on, self.memory.switched_at = on, self.time
        return {"on": on}

    def _past(self, outlook: Outlook) -> tuple[Array, Array]:
        return outlook.past(self.signal("temperature_c")), outlook.past(self.signal("power_w"))

    def learn(self, outlook: Outlook) -> TankModel:
        return fit_tank(self.settings.volume_l, *self._past(outlook))

    def prospect(self, outlook: Outlook, first_w: float) -> ThermalProspect:
        model, comfort, left = self.model, self.settings.comfort, 1 - outlook.elapsed
        past_c, past_w = self._past(outlook)
        now_c, draws = self.values["temperature_c"], model.draws_k(past_c, past_w)
        so_far_w = outlook.so_far.get(self.signal("power_w"), 0) * outlook.elapsed
        drawn_now = np.nan_to_num(model.draws_k(np.array([past_c[-1], now_c]), np.array([0, so_far_w])))[1]
        usual = usual_draws_k(
            draws, outlook.past_quarters, outlook.quarters, ASSUMED_DRAW_K_DAY / SLOTS_PER_DAY
        )
        usual[0] *= left
        # Until the household's habits are known, keep the tank at the preferred temperature.
        known = min(np.isfinite(draws).sum() / SLOTS_PER_DAY / HABIT_DAYS, 1)
        reserve = SURPRISE_K + reserve_k(draws, outlook.past_quarters, drawn_now, usual, outlook.quarters)
        reserve += (1 - known) * np.maximum(comfort.preferred_c - comfort.min_c - reserve, 0)
        top = np.full(HORIZON, self._top_c)
        floor = np.minimum(comfort.min_c + reserve, top - 2 * GUARD_K)

        keep = 1 - model.loss_per_slot
        idle = AROUND_C + leaky_sum(
            np.append((now_c - AROUND_C) * keep**left, np.zeros(HORIZON - 1)) - usual, keep
        )
        closes_c = (self.memory.satisfied_at_c or np.inf) - THERMOSTAT_DROP_K
        return ThermalProspect(
            heater=self._heater(),
            first_w=first_w,
            first_s=left * SLOT_S,
            idle=idle[:, None],
            transition=np.array([[keep]]),
            heating=np.array([model.k_per_kwh * self.memory.on_w / 1000 * SLOT_H]),
            efficiency=np.where(idle < closes_c, 1.0, 0.0),
            planned_band=(floor, top),
            promised_band=(floor - (SURPRISE_K - GUARD_K), top),
            end_floor=(0, min(comfort.preferred_c, self._top_c)),
        )
