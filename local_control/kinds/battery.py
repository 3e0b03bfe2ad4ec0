"""A home battery. It needs no learning, so it is offered from the first minute."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from local_control.arrays import Array, Indices, clamp
from local_control.kinds.device import Steered, SteeredSettings
from local_control.learning.inputs import ForecastInputs
from local_control.models.horizon import Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import LinearProgramme, Term, earlier
from local_control.models.power_range import Pace, PowerRange
from local_control.sensing.screen import Quantity
from local_control.vocabulary import SLOT_H, Capacity, DeviceCommand, Efficiency, Number, Watts, Wear

RESERVE_EUR_KWH_SLOT, SOLD_RESERVE_EUR_KWH_SLOT = 0.05, 1.0
DROOP_H = 0.25  # a full answer must last this long
SMALLEST_CHANGE_W = 10


class BatterySettings(SteeredSettings):
    capacity_wh: Capacity
    max_charge_w: Watts
    max_discharge_w: Watts
    min_soc: Annotated[Number, Field(ge=0, le=0.9)] = 0.1
    max_soc: Annotated[Number, Field(ge=0.1, le=1)] = 1
    efficiency: Efficiency = 0.95
    wear_eur_kwh: Wear = 0.01
    # The plan leaves these shares unused, to keep the baseline when the forecast is wrong.
    reserve_soc: Annotated[Number, Field(ge=0, le=0.4)] = 0.03
    reserve_power: Annotated[Number, Field(ge=0, le=0.9)] = 0.25
    fast: bool = True  # it follows a command within seconds

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.max_soc <= self.min_soc:
            raise ValueError("max_soc must be above min_soc")
        return self

    def describe(self) -> str:
        return (
            f"battery, {self.capacity_wh:g} Wh, "
            f"{self.max_charge_w:g} W in and {self.max_discharge_w:g} W out, "
            f"from {self.min_soc:.0%} to {self.max_soc:.0%}, {self.efficiency:.0%} efficient one way, "
            f"wear {self.wear_eur_kwh:g} EUR/kWh"
        )

    def quantities(self) -> dict[str, Quantity]:
        most_w = 2 * max(self.max_charge_w, self.max_discharge_w)
        return {
            "power_w": Quantity("flow", -most_w, most_w),
            "soc": Quantity("level", 0, 1, jump=max(0.1, most_w * SLOT_H / self.capacity_wh / 2)),
        }

    def commands(self) -> dict[str, None]:
        return {"power_w": None}

    def limits_w(self, soc: float, hours: float) -> tuple[float, float]:
        """The least and most power that it can hold for that long."""
        left_w = (soc - self.min_soc) * self.capacity_wh * self.efficiency / hours
        room_w = (self.max_soc - soc) * self.capacity_wh / self.efficiency / hours
        return -clamp(left_w, 0, self.max_discharge_w), clamp(room_w, 0, self.max_charge_w)


@dataclass(frozen=True)
class BatteryHorizonModel(HorizonModel):
    """The state of charge over the horizon, with losses, wear and a reserve at each end."""

    settings: BatterySettings
    soc: float
    first_w: float
    hours: Array

    @property
    def fast_w(self) -> float:
        return min(self.settings.max_charge_w, self.settings.max_discharge_w) * self.settings.fast

    @property
    def relief_w(self) -> float:
        return self.settings.max_discharge_w * (1 - self.settings.reserve_power)

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        battery, count = self.settings, len(self.hours)
        capacity_kwh, efficiency = battery.capacity_wh / 1000, battery.efficiency
        first_kw = clamp(self.first_w, *battery.limits_w(self.soc, self.hours[0])) / 1000
        # At a negative price, losses would pay, and the programme would charge and discharge at once.
        wear = battery.wear_eur_kwh - np.minimum(conditions.sell_eur_kwh, 0) * (1 / efficiency**2 - 1)

        def flow(most_w: float, first_kw: float, eur_kwh: Array | float) -> Indices:
            high = (
                np.maximum(most_w - np.maximum(battery.reserve_power * most_w, conditions.droop_w), 0) / 1000
            )
            low = np.zeros(count)
            low[0] = high[0] = max(first_kw, 0)
            return programme.variables(count, low, high, eur_kwh * SLOT_H)

        charge = flow(battery.max_charge_w, first_kw, 0)
        discharge = flow(battery.max_discharge_w, -first_kw, wear)
        worth = np.zeros(count)
        worth[-1] = efficiency * (conditions.stored_eur_kwh - battery.wear_eur_kwh)
        least, most = min(self.soc, battery.min_soc), max(self.soc, battery.max_soc)
        stored = programme.variables(count, least * capacity_kwh, most * capacity_kwh, -worth)
        start_kwh = (np.arange(count) == 0) * self.soc * capacity_kwh
        flows = [(charge, -efficiency * self.hours), (discharge, self.hours / efficiency)]
        programme.define([(stored, 1), (earlier(stored), -1), *flows], start_kwh)

        sold_kwh = np.maximum(conditions.droop_w, np.append(conditions.droop_w[1:], 0)) * DROOP_H / 1000
        cost = np.where(sold_kwh > 0, SOLD_RESERVE_EUR_KWH_SLOT, RESERVE_EUR_KWH_SLOT)
        span_kwh = (battery.max_soc - battery.min_soc) * capacity_kwh
        reserve_kwh = np.minimum(battery.reserve_soc * capacity_kwh + sold_kwh, span_kwh / 2)
        if reserve_kwh.any():
            misses = [(programme.variables(count, cost=cost), sign) for sign in (1, -1)]
            low_kwh = battery.min_soc * capacity_kwh
            programme.rows([(stored, 1), *misses], low_kwh + reserve_kwh, low_kwh + span_kwh - reserve_kwh)
        return [(charge, 1), (discharge, -1)]

    def realise(self, power_w: Array, room_w: Array) -> Array:
        battery, power_w = self.settings, np.append(self.first_w, power_w[1:])
        low, high = min(battery.min_soc, self.soc) - 1e-6, max(battery.max_soc, self.soc) + 1e-6
        # Mend the first slot that would take it out of range, until there is none.
        while (outside := np.flatnonzero(~((low <= (soc := self.course(power_w))) & (soc <= high)))).size:
            slot = outside[0]
            limits_w = battery.limits_w(soc[slot - 1] if slot else self.soc, self.hours[slot])
            power_w[slot] = clamp(power_w[slot], *limits_w)
        return power_w

    def envelope(self, power_w: Array) -> Envelope:
        battery, soc = self.settings, np.append(self.soc, self.course(power_w))
        left_wh = np.maximum(soc - battery.min_soc, 0) * battery.capacity_wh * battery.efficiency
        room_wh = np.maximum(battery.max_soc - soc, 0) * battery.capacity_wh
        return Envelope(
            power_w + np.minimum(left_wh[:-1] / self.hours, battery.max_discharge_w),
            np.minimum(room_wh[:-1] / battery.efficiency / self.hours, battery.max_charge_w) - power_w,
            left_wh[1:],
            room_wh[1:] * battery.efficiency,  # the worse case: what it takes in spares a discharge
        )

    def course(self, power_w: Array) -> Array:
        kept = np.where(power_w > 0, self.settings.efficiency, 1 / self.settings.efficiency)
        return self.soc + np.cumsum(power_w * kept * self.hours) / self.settings.capacity_wh


class Battery(Steered[BatterySettings]):
    SETTINGS = BatterySettings
    ESSENTIAL = COURSE = "soc"
    PURPOSE = "dearer hours ahead"
    PROMPT = True

    def guess_w(self) -> float:
        return self.sent.get("power_w", 0)

    def power_range(self, window_s: float) -> PowerRange:
        pace = Pace.FAST if self.settings.fast else Pace.SLOW
        return PowerRange(*self.settings.limits_w(self.values["soc"], window_s / 3600), pace)

    def command_for(self, power_w: float) -> DeviceCommand:
        before_w = self.sent.get("power_w")
        if before_w is not None and abs(power_w - before_w) < SMALLEST_CHANGE_W and abs(power_w) >= 1:
            return self.sent
        return {"power_w": int(power_w)}

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> BatteryHorizonModel:
        return BatteryHorizonModel(self.settings, self.values["soc"], first_w, inputs.hours)
