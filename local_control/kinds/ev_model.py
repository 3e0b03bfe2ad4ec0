"""A car's settings, and its part in a plan."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from local_control.arrays import Array, Indices
from local_control.kinds.settings import SteeredSettings
from local_control.models.horizon import GAPS, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import INFINITY, LinearProgramme, Term, earlier
from local_control.preferences.week import WallTime
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import (
    SLOT_H,
    Capacity,
    Efficiency,
    Number,
    Watts,
    Wear,
)

SHORT_EUR_KWH = 10.0
EARLY_EUR_KWH_SLOT = 4e-6  # at equal prices it charges early, which leaves time for what may go wrong


Power = Annotated[Number, Field(ge=0, le=1_000_000)]
Soc = Annotated[Number, Field(ge=0, le=1)]


class EvSettings(SteeredSettings):
    capacity_wh: Capacity
    min_charge_w: Power = 1400
    max_charge_w: Watts
    max_discharge_w: Power = 0
    efficiency: Efficiency = 0.9
    target_soc: Soc = 0.8
    min_soc: Soc = 0.3  # it is never discharged below this
    ready_by: WallTime | None = None
    wear_eur_kwh: Wear = 0.05

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min_charge_w > self.max_charge_w:
            raise ValueError("min_charge_w must not be above max_charge_w")
        return self

    def describe(self) -> str:
        ready = f"{self.ready_by:%H:%M}" if self.ready_by else "the time that it usually leaves"
        gives = f", gives up to {self.max_discharge_w:g} W down to {self.min_soc:.0%}"
        return (
            f"car, {self.capacity_wh:g} Wh, charges at {self.min_charge_w:g} to {self.max_charge_w:g} W, "
            f"{self.target_soc:.0%} by {ready}{gives if self.max_discharge_w else ''}"
        )

    def quantities(self) -> dict[str, Quantity]:
        power = Quantity("flow", -2 * self.max_discharge_w - 50, 2 * self.max_charge_w)
        return {"power_w": power, "soc": Quantity("level", 0, 1), "connected": FLAG}

    def commands(self) -> dict[str, float]:
        return {"power_w": self.max_charge_w}


@dataclass(frozen=True)
class EvHorizonModel(HorizonModel):
    """The stay in progress fills the first `here` slots. Later ones are expected, and never offered."""

    settings: EvSettings
    most_w: float
    soc: float
    first_w: float
    hours: Array
    here: int
    due: int  # the slots of it that are before the deadline
    gives_from: int  # before this slot it must stay ready
    expected: tuple[tuple[int, int, float], ...]  # first slot, the slot after the last, and Wh
    sure_w: float = math.inf  # the power that it can be counted on to catch up with
    sure_wh: float = math.inf  # of what it is short, the part that it will surely take
    buy_eur_kwh: Array | None = None

    @property
    def stage(self) -> int:
        return GAPS

    @property
    def _short_wh(self) -> float:
        """In its battery."""
        return (self.settings.target_soc - self.soc) * self.settings.capacity_wh

    @property
    def _limits_w(self) -> tuple[Array, Array]:
        slots = np.arange(len(self.hours))
        plugged = slots < self.here
        for first, end, _ in self.expected:
            plugged[first:end] = True
        return self.settings.max_discharge_w * (
            (self.gives_from <= slots) & (slots < self.here)
        ), self.most_w * plugged

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        car, count, (give_w, take_w) = self.settings, len(self.hours), self._limits_w

        def flow(most_w: Array, first_w: float, eur_kwh: Array | float) -> Indices:
            low, high = np.zeros(count), most_w / 1000
            low[0] = high[0] = max(first_w, 0) / 1000
            return programme.variables(count, low, high, eur_kwh * SLOT_H)

        charge = flow(take_w, self.first_w, EARLY_EUR_KWH_SLOT * np.arange(count))
        discharge = flow(give_w, -self.first_w, car.wear_eur_kwh)

        def must_gain(slots: slice, wh: float) -> None:
            gains = self.hours[slots] * car.efficiency, -self.hours[slots] / car.efficiency
            misses = [(programme.variables(1, cost=SHORT_EUR_KWH), sign) for sign in (1, -1)]
            flows = [
                (variables[None, slots], gain)
                for variables, gain in zip((charge, discharge), gains, strict=True)
            ]
            # Its last slot at the least power may take it a little past the target.
            programme.rows(
                [*flows, *misses], wh / 1000, (max(wh, 0) + car.min_charge_w * SLOT_H * (wh > 0)) / 1000
            )

        if self.here:
            must_gain(slice(self.here), self._short_wh)
        if self.here and car.max_discharge_w:
            gained, hours = programme.variables(self.here, -INFINITY), self.hours[: self.here]
            flows = [
                (charge[: self.here], -hours * car.efficiency),
                (discharge[: self.here], hours / car.efficiency),
            ]
            programme.define([(gained, 1), (earlier(gained), -1), *flows])
            misses = [(programme.variables(self.here, cost=SHORT_EUR_KWH), sign) for sign in (1, -1)]
            low_wh, high_wh = min(car.min_soc - self.soc, 0) * car.capacity_wh, max(self._short_wh, 0)
            programme.rows([(gained, 1), *misses], low_wh / 1000, high_wh / 1000)
        for first, end, wh in self.expected:
            must_gain(slice(first, end), wh * car.efficiency)
        return [(charge, 1), (discharge, -1)]

    def priced(self, buy_eur_kwh: Array) -> Self:
        return replace(self, buy_eur_kwh=buy_eur_kwh)

    def realise(self, power_w: Array, room_w: Array) -> Array:
        """Powers under the charger's least are gathered into fewer slots."""
        least_w, (give_w, take_w), owed_w = self.settings.min_charge_w, self._limits_w, 0.0
        schedule = np.clip(power_w, -give_w, take_w)
        schedule[0], schedule[1:][np.abs(schedule[1:]) < 1] = self.first_w, 0
        schedule[1:][(schedule[1:] < 0) & (schedule[1:] > -least_w)] = 0
        for slot in np.flatnonzero((schedule[1:] > 0) & (schedule[1:] < least_w - 0.01)) + 1:
            owed_w += schedule[slot]
            spare_w = take_w[slot:] - schedule[slot:]
            elsewhere = spare_w[: max(self.here - slot, 0)][
                schedule[slot : max(self.here, slot)] >= least_w
            ].sum()
            fits = room_w[slot] >= least_w or room_w[slot : self.here].max(initial=0) < least_w
            runs = fits and (owed_w > least_w / 2 or (slot < self.here and owed_w > elsewhere))
            schedule[slot] = least_w * runs
            owed_w -= schedule[slot]
        # What is still owed goes into the running slots, and where those are full, into the cheapest.
        stay_w, stay_room_w = schedule[1 : self.here], np.minimum(room_w, take_w)[1 : self.here]
        owed_w -= np.maximum(stay_room_w - stay_w, 0)[stay_w > 0].sum()
        free = np.flatnonzero((stay_w == 0) & (stay_room_w >= least_w))
        prices = np.zeros(len(free)) if self.buy_eur_kwh is None else self.buy_eur_kwh[free + 1]
        for slot in free[prices.argsort(kind="stable")]:
            if owed_w > 1:
                stay_w[slot], owed_w = least_w, owed_w - stay_room_w[slot]
        return schedule

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        bounds = []
        for flow_w, most_w in zip((power_w, -power_w), reversed(self._limits_w), strict=True):
            high_w = most_w * (flow_w > 0)
            low_w = np.minimum(self.settings.min_charge_w, high_w)
            low_w[0] = high_w[0] = max(flow_w[0], 0)
            bounds.append((low_w, high_w))
        return bounds

    def _gained_wh(self, power_w: Array) -> Array:
        efficiency = self.settings.efficiency
        return np.cumsum(power_w * self.hours * np.where(power_w > 0, efficiency, 1 / efficiency))

    def course(self, power_w: Array) -> Array:
        soc = self.soc + self._gained_wh(power_w) / self.settings.capacity_wh
        return np.where(np.arange(len(soc)) < self.here, soc, np.nan)

    def envelope(self, power_w: Array) -> Envelope:
        car, (give_w, _), here = self.settings, self._limits_w, np.arange(len(power_w)) < self.here
        gained_wh, spare_w = self._gained_wh(power_w), np.maximum(self.most_w - power_w, 0) * here
        spare_wh = (
            np.clip(self.sure_w - power_w, 0, spare_w) * self.hours * (np.arange(len(power_w)) < self.due)
        )
        catch_up_wh = spare_wh[::-1].cumsum()[::-1] - spare_wh
        catch_up_wh = np.maximum(catch_up_wh - max(self._short_wh - gained_wh[max(self.here - 1, 0)], 0), 0)
        taken_wh = np.maximum(gained_wh, 0) / car.efficiency
        above_floor_wh = (gained_wh + (self.soc - car.min_soc) * car.capacity_wh) * car.efficiency
        less_wh = (
            np.minimum(catch_up_wh * car.efficiency**2, np.maximum(taken_wh, above_floor_wh * (give_w > 0)))
            * here
        )
        more_wh = np.maximum(self._short_wh - gained_wh, 0) / car.efficiency * here
        less_w = np.clip(less_wh / self.hours, 0, np.maximum(power_w + give_w, 0))
        # A car that does not tell its charge may be full at any moment after what it will surely take.
        sure_w = np.maximum(self.sure_wh - (gained_wh - power_w * self.hours * car.efficiency), 0)
        sure_w = sure_w / car.efficiency / self.hours
        more_wh = np.minimum(more_wh, np.maximum(self.sure_wh - gained_wh, 0) / car.efficiency)
        unsure_w = np.maximum(power_w - sure_w, 0)
        return Envelope(less_w, np.minimum(spare_w, more_wh / self.hours), less_wh, more_wh, unsure_w)
