"""An electric water heater behind a plug or relay, with a probe in the tank."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from local_control.arrays import clamp
from local_control.kinds.device import Moment
from local_control.kinds.thermal_storage import ThermalStorage, ThermalStorageMemory, ThermalStorageSettings
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.tank import TankModel
from local_control.models.power_range import Pace, PowerRange
from local_control.models.thermal import ThermalHorizonModel
from local_control.preferences.comfort import Comfort
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import SLOT_H, SLOT_S, Notice, Number

WATER_WH_PER_L_K = 1.163
AROUND_C = 18.0
RELAY_REST_S, SOLID_STATE_REST_S = 60, 2
PULSED_SHARE = 0.6  # of the tank's mean need, the part that a solid-state relay spreads over the whole day
AWAY_C, BACK_EARLY_S = 8.0, 3600
FAR_K = 200  # below whatever the usual draws would leave
HYGIENE_S = 1200  # how long the water must stay that hot
HYGIENE_EARLY_S = 3 * 3600


class WaterHeaterSettings(ThermalStorageSettings):
    volume_l: Annotated[Number, Field(ge=5, le=10_000)]
    hygiene_c: Annotated[Number, Field(ge=55, le=80)] = 60
    hygiene_days: Annotated[Number, Field(ge=0, le=31)] = 7
    solid_state: bool = False

    @field_validator("comfort")
    @classmethod
    def _safe(cls, comfort: Comfort) -> Comfort:
        return comfort.within(20, 90)

    @property
    def pulses(self) -> bool:
        return self.solid_state and not self.changes_per_day

    def describe(self) -> str:
        hygiene = f", {self.hygiene_c:g} °C every {self.hygiene_days:g} days" if self.hygiene_days else ""
        return f"water heater, {self.volume_l:g} l, {self.rated_w:g} W, {self.comfort.describe()}{hygiene}"

    def quantities(self) -> dict[str, Quantity]:
        return {
            "power_w": Quantity("flow", -10, 2 * self.rated_w),
            "temperature_c": Quantity("level", 1, 99, jump=8),
            "on": FLAG,
        }


class TankMemory(ThermalStorageMemory):
    """When the water was last hot enough, for long enough, to kill legionella."""

    TIMERS = ("switched_at", "cleaned_at")

    cleaned_at: float | None = None
    hot_s: float = 0
    too_cool: bool = False  # its own thermostat stopped the last cleaning


class WaterHeater(ThermalStorage[WaterHeaterSettings]):
    SETTINGS = WaterHeaterSettings
    PURPOSE = "hot water"
    HABITS = ("temperature_c",)
    SIGN = 1
    ASSUMED_DRAW_K_DAY = 20

    memory: TankMemory

    def __init__(self, name: str, settings: WaterHeaterSettings) -> None:
        wh_per_k, loss_w_per_k = settings.volume_l * WATER_WH_PER_L_K, 0.05 * settings.volume_l ** (2 / 3)
        prior = TankModel(
            k_per_kwh=1000 / wh_per_k, loss_per_slot=loss_w_per_k * SLOT_H / wh_per_k, around=AROUND_C
        )
        rest_s = SOLID_STATE_REST_S if settings.pulses else RELAY_REST_S
        super().__init__(name, settings, prior, (rest_s, rest_s))
        self.memory = TankMemory(on_w=settings.rated_w)

    @property
    def _cleaning_in_s(self) -> float:
        if not self.settings.hygiene_days or self.memory.cleaned_at is None:
            return np.inf
        return self.memory.cleaned_at + self.settings.hygiene_days * 86_400 - HYGIENE_EARLY_S - self.time

    def levels(self) -> tuple[float, float, float]:
        """Hygiene goes before the band."""
        (floor, preferred, ceiling), hot_c = super().levels(), self.settings.hygiene_c
        if self.time < self.asked.away_until - BACK_EARLY_S:
            floor = AWAY_C
        if self._cleaning_in_s < 86_400:
            ceiling = max(ceiling, hot_c + 4)
        return (max(floor, hot_c) if self._cleaning_in_s <= 0 else floor), preferred, ceiling

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory = self.memory
        if "temperature_c" not in self.values:
            return
        hot = self.level >= self.settings.hygiene_c
        memory.hot_s = memory.hot_s + moment.step_s if hot else 0
        stopped = not hot and self._cleaning_in_s <= 0 and memory.satisfied_at is not None
        if memory.cleaned_at is None or memory.hot_s >= HYGIENE_S or stopped:
            memory.cleaned_at, memory.too_cool = self.time, stopped

    def warning(self) -> Notice | None:
        if self.memory.too_cool:
            return Notice(
                "hygiene", f"hygiene needs {self.settings.hygiene_c:g} °C; turn its own thermostat up"
            )
        return super().warning()

    def power_range(self, window_s: float) -> PowerRange:
        power_range = super().power_range(window_s)
        return replace(power_range, pace=Pace.PULSED) if self.settings.pulses else power_range

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ThermalHorizonModel:
        horizon_model = super().horizon_model(inputs, first_w)
        if (away := int((self.asked.away_until - BACK_EARLY_S - self.time) // SLOT_S)) > 0:
            horizon_model = self._unused_for(horizon_model, away)
        if (due := self._cleaning_in_s // SLOT_S - 2) < HORIZON:
            for floor, top in horizon_model.needs.planned_band, horizon_model.needs.promised_band:
                slots, hot_c = slice(max(int(due), 0), max(int(due), 0) + 2), self.settings.hygiene_c + 1.5
                floor[slots] = np.maximum(floor[slots], np.minimum(hot_c, top[slots]))
        if not self.settings.pulses:
            return horizon_model
        idle = horizon_model.dynamics.idle[:, 0]
        need = (self.level - idle[-1]) / HORIZON / horizon_model.dynamics.heating[0]
        return replace(horizon_model, least_duty=0, pulsed_duty=clamp(PULSED_SHARE * need, 0, 0.5))

    def _unused_for(self, horizon_model: ThermalHorizonModel, slots: int) -> ThermalHorizonModel:
        needs = horizon_model.needs
        for floor, top in needs.planned_band, needs.promised_band:
            floor[:slots] = -FAR_K
            floor[slots:] = np.minimum(self.settings.comfort.preferred_c, top[slots:])
        return (
            replace(horizon_model, needs=replace(needs, end_floor=(0, -FAR_K)))
            if slots >= HORIZON
            else horizon_model
        )
