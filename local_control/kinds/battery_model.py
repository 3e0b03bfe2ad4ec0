"""A home battery's settings, what it can really do, and its part in a plan."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from local_control.arrays import Array, Indices, clamp
from local_control.kinds.settings import SteeredSettings
from local_control.learning.response import SAME_STATE, Response
from local_control.models.horizon import DROOP_H, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import INFINITY, LinearProgramme, Term, earlier
from local_control.sensing.screen import Quantity
from local_control.vocabulary import ANY_CASE, SLOT_H, Capacity, Efficiency, Number, Watts, Wear

RESERVE_EUR_KWH_SLOT, SOLD_RESERVE_EUR_KWH_SLOT = 0.05, 1.0
SURPLUS_EUR_KWH_SLOT = 0.01  # about what the droop earns that a kWh of room allows
BULK_SOC = 0.25, 0.8  # the plan takes its power to be what it has between these; a taper lies outside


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
    control: Annotated[Literal["power", "mode"], ANY_CASE] = "power"
    charges_on_hold: bool = False  # in that mode it still takes what the home would export
    pv: str | None = None  # panels that are on the same inverter
    inverter_w: Watts | None = None  # the most that this inverter passes

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.max_soc <= self.min_soc:
            raise ValueError("max_soc must be above min_soc")
        if (self.pv is None) != (self.inverter_w is None):
            raise ValueError("give both pv and inverter_w, or neither")
        return self

    def needs(self) -> dict[str, str]:
        return {"pv": "pv"} if self.pv else {}

    def describe(self) -> str:
        return (
            f"battery, {self.capacity_wh:g} Wh, "
            f"{self.max_charge_w:g} W in and {self.max_discharge_w:g} W out, "
            f"from {self.min_soc:.0%} to {self.max_soc:.0%}, {self.efficiency:.0%} efficient one way, "
            f"wear {self.wear_eur_kwh:g} EUR/kWh"
            + (f", shares an inverter of {self.inverter_w:g} W with {self.pv}" if self.pv else "")
            + (", steered by its mode" if self.control == "mode" else "")
        )

    def quantities(self) -> dict[str, Quantity]:
        most_w = 2 * max(self.max_charge_w, self.max_discharge_w)
        return {
            "power_w": Quantity("flow", -most_w, most_w),
            "soc": Quantity("level", 0, 1, jump=max(0.1, most_w * SLOT_H / self.capacity_wh / 2)),
        }

    def commands(self) -> dict[str, None]:
        return {"power_w" if self.control == "power" else "mode": None}

    def limits_w(self, soc: float, hours: float) -> tuple[float, float]:
        """The least and most power that it can hold for that long, as it is rated."""
        return Capability(self).limits_w(soc, hours)


@dataclass(frozen=True)
class Capability:
    """What a battery can really do: its settings, narrowed by its response and by a shared inverter."""

    rated: BatterySettings
    response: Response = field(default_factory=Response)
    time: float = 0

    def most_w(self, sign: int, soc: float) -> float:
        rated_w = self.rated.max_charge_w if sign > 0 else self.rated.max_discharge_w
        most_w = rated_w * self.response.gain
        for along, watts in self._steps[sign]:
            most_w = min(most_w, watts) if along <= sign * soc else most_w
        return most_w

    @cached_property
    def socs(self) -> tuple[float, float]:
        """The least and most charge that it goes to."""
        low = clamp(self.response.stops_at(-1, self.time), self.rated.min_soc, self.rated.max_soc)
        return low, clamp(self.response.stops_at(1, self.time), low, self.rated.max_soc)

    @cached_property
    def outline(self) -> object:
        """So coarse that it changes only when a new plan is worth making."""
        step_w = max(self.rated.max_charge_w, self.rated.max_discharge_w) / 4
        return [round(soc, 1) for soc in self.socs], [round(self.bulk_w(sign) / step_w) for sign in (1, -1)]

    def bulk_w(self, sign: int) -> float:
        low, high = self.socs
        return self.most_w(sign, low + BULK_SOC[sign > 0] * (high - low))

    def limits_w(self, soc: float, hours: float, sun_w: float = 0) -> tuple[float, float]:
        """The least and most power that it can hold for that long, while its inverter passes `sun_w`."""
        battery, (low, high), inverter_w = self.rated, self.socs, self.rated.inverter_w or math.inf
        wh = battery.capacity_wh
        left_w, room_w = (
            (soc - low) * wh * battery.efficiency / hours,
            (high - soc) * wh / battery.efficiency / hours,
        )
        give_w = max(min(left_w, self.most_w(-1, soc), inverter_w - sun_w), 0)
        take_w = max(min(room_w, self.most_w(1, soc), inverter_w + sun_w), 0)
        for sign, steps in self._steps.items():
            if steps:
                wh_per_soc = wh / battery.efficiency if sign > 0 else wh * battery.efficiency
                mean_w = self._mean_w(sign, soc, hours, take_w if sign > 0 else give_w, wh_per_soc)
                give_w, take_w = (give_w, mean_w) if sign > 0 else (mean_w, take_w)
        return -give_w, take_w

    def _mean_w(self, sign: int, soc: float, hours: float, power_w: float, wh_per_soc: float) -> float:
        """From `power_w`, down the steps of a taper as it comes to them."""
        along, left_h, moved_wh = sign * soc, hours, 0.0
        steps = self._steps[sign]
        for (step, watts), (next_step, next_w) in zip(steps, [*steps[1:], steps[-1]], strict=True):
            # A taper is a slope, and each step was seen at its top.
            watts = next_w if next_step - step <= SAME_STATE and 0 < next_w < watts else watts
            if step > along and watts < power_w:
                if (step_h := (step - along) * wh_per_soc / power_w) >= left_h:
                    break
                along, left_h, moved_wh, power_w = step, left_h - step_h, moved_wh + power_w * step_h, watts
        return (moved_wh + power_w * left_h) / hours

    @cached_property
    def _steps(self) -> dict[int, list[tuple[float, float]]]:
        return {
            sign: sorted(
                (each.along, each.watts) for each in self.response.limits(sign) if each.holds(self.time)
            )
            for sign in (1, -1)
        }


@dataclass(frozen=True)
class BatteryHorizonModel(HorizonModel):
    """The state of charge over the horizon, with losses, wear and a reserve at each end."""

    settings: BatterySettings
    soc: float
    first_w: float
    hours: Array
    shown: Capability | None = None  # None takes it as it is rated
    sun_w: Array | float = 0  # what its inverter also has to pass

    @cached_property
    def _can(self) -> Capability:
        return self.shown or Capability(self.settings)

    @cached_property
    def _sun_w(self) -> Array:
        return np.broadcast_to(self.sun_w, self.hours.shape)

    @property
    def fast_w(self) -> float:
        return min(self._can.bulk_w(1), self._can.bulk_w(-1)) * self.settings.fast

    @property
    def relief_w(self) -> float:
        return self._can.bulk_w(-1) * (1 - self.settings.reserve_power)

    def _limits_w(self, slot: int, soc: float) -> tuple[float, float]:
        return self._can.limits_w(soc, self.hours.item(slot), self._sun_w.item(slot))

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        battery, count = self.settings, len(self.hours)
        capacity_kwh, efficiency = battery.capacity_wh / 1000, battery.efficiency
        first_kw = clamp(self.first_w, *self._limits_w(0, self.soc)) / 1000
        (min_soc, max_soc), inverter_w = self._can.socs, battery.inverter_w or math.inf
        # At a negative price, losses would pay, and the programme would charge and discharge at once.
        wear = battery.wear_eur_kwh - np.minimum(conditions.sell_eur_kwh, 0) * (1 / efficiency**2 - 1)

        def flow(most_w: Array, first_kw: float, eur_kwh: Array | float) -> Indices:
            high = (
                np.maximum(most_w - np.maximum(battery.reserve_power * most_w, conditions.droop_w), 0) / 1000
            )
            low = np.zeros(count)
            low[0] = high[0] = max(first_kw, 0)
            return programme.variables(count, low, high, eur_kwh * SLOT_H)

        charge = flow(np.minimum(self._can.bulk_w(1), inverter_w + self._sun_w), first_kw, 0)
        discharge = flow(np.minimum(self._can.bulk_w(-1), inverter_w - self._sun_w), -first_kw, wear)
        worth = np.zeros(count)
        worth[-1] = efficiency * (conditions.stored_eur_kwh - battery.wear_eur_kwh)
        least, most = min(self.soc, min_soc), max(self.soc, max_soc)
        stored = programme.variables(count, least * capacity_kwh, most * capacity_kwh, -worth)
        start_kwh = (np.arange(count) == 0) * self.soc * capacity_kwh
        flows = [(charge, -efficiency * self.hours), (discharge, self.hours / efficiency)]
        programme.define([(stored, 1), (earlier(stored), -1), *flows], start_kwh)

        sold_kwh = np.maximum(conditions.droop_w, np.append(conditions.droop_w[1:], 0)) * DROOP_H / 1000
        cost = np.where(sold_kwh > 0, SOLD_RESERVE_EUR_KWH_SLOT, RESERVE_EUR_KWH_SLOT)
        span_kwh = (max_soc - min_soc) * capacity_kwh
        reserve_kwh = np.minimum(battery.reserve_soc * capacity_kwh + sold_kwh, span_kwh / 2)
        if reserve_kwh.any():
            misses = [(programme.variables(count, cost=cost), sign) for sign in (1, -1)]
            low_kwh = min_soc * capacity_kwh
            programme.rows([(stored, 1), *misses], low_kwh + reserve_kwh, low_kwh + span_kwh - reserve_kwh)
        # Droop is offered only with room to spare. Unsold, that room is given up as each slot comes near.
        if len(slots := np.flatnonzero(surplus_kwh := np.broadcast_to(conditions.surplus_wh, count) / 1000)):
            top_kwh = max_soc * capacity_kwh - reserve_kwh - np.minimum(surplus_kwh, span_kwh / 4)
            above = programme.variables(len(slots), cost=SURPLUS_EUR_KWH_SLOT)
            programme.rows([(stored[slots], 1), (above, -1)], -INFINITY, top_kwh[slots])
        return [(charge, 1), (discharge, -1)]

    def realise(self, power_w: Array, room_w: Array) -> Array:
        battery, soc, schedule_w = self.settings, self.soc, [self.first_w, *power_w[1:].tolist()]
        for slot, hours in enumerate(self.hours.tolist()):
            if schedule_w[slot]:
                low_w, high_w = self._limits_w(slot, soc)
                # The programme knows no taper, and its share of the power must stay free there too.
                if slot and high_w > 0 and self._can.response.taking:
                    end_soc = soc + schedule_w[slot] * hours / battery.capacity_wh
                    high_w = min(
                        high_w, (1 - battery.reserve_power) * self._can.most_w(1, (soc + end_soc) / 2)
                    )
                schedule_w[slot] = slot_w = clamp(schedule_w[slot], low_w, high_w)
                soc += slot_w * battery.efficiency ** (1 if slot_w > 0 else -1) * hours / battery.capacity_wh
        return np.array(schedule_w, float)

    def envelope(self, power_w: Array) -> Envelope:
        battery, soc, (min_soc, max_soc) = self.settings, self.course(power_w), self._can.socs
        # It stands still in many slots.
        slots = [
            *zip(
                [self.soc, *soc[:-1].round(4).tolist()],
                self.hours.tolist(),
                self._sun_w.tolist(),
                strict=True,
            )
        ]
        limits_w = {slot: self._can.limits_w(*slot) for slot in set(slots)}
        low_w, high_w = np.array([limits_w[slot] for slot in slots]).T
        return Envelope(
            power_w - low_w,
            high_w - power_w,
            np.maximum(soc - min_soc, 0) * battery.capacity_wh * battery.efficiency,
            # The worse case: what it takes in spares a discharge.
            np.maximum(max_soc - soc, 0) * battery.capacity_wh * battery.efficiency,
        )

    def course(self, power_w: Array) -> Array:
        kept = np.where(power_w > 0, self.settings.efficiency, 1 / self.settings.efficiency)
        return self.soc + np.cumsum(power_w * kept * self.hours) / self.settings.capacity_wh
