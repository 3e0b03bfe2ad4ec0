"""A home battery. It needs no learning, so it is offered from the first minute."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from local_control.arrays import Array, Indices, clamp
from local_control.device import DeviceSettings, Memory, Reach, Steered
from local_control.outlook import HORIZON, Outlook
from local_control.programme import Programme, earlier
from local_control.screen import Quantity
from local_control.vocabulary import SLOT_H, DeviceCommand, Number, Watts

# The plan leaves this much at each end, to keep the baseline when the forecast is wrong.
RESERVE_SOC = 0.03
RESERVE_EUR_KWH_SLOT = 0.05
SMALLEST_CHANGE_W = 10


class BatterySettings(DeviceSettings):
    capacity_wh: Annotated[Number, Field(ge=100, le=10_000_000)]
    max_charge_w: Watts
    max_discharge_w: Watts
    min_soc: Annotated[Number, Field(ge=0, le=0.9)] = 0.1
    efficiency: Annotated[Number, Field(ge=0.5, le=1)] = 0.95
    wear_eur_kwh: Annotated[Number, Field(ge=0, le=10)] = 0.02

    def describe(self) -> str:
        return (
            f"battery, {self.capacity_wh:g} Wh, "
            f"{self.max_charge_w:g} W in and {self.max_discharge_w:g} W out, "
            f"never below {self.min_soc:.0%}, {self.efficiency:.0%} efficient one way, "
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
        room_w = (1 - soc) * self.capacity_wh / self.efficiency / hours
        return -clamp(left_w, 0, self.max_discharge_w), clamp(room_w, 0, self.max_charge_w)

    def soc_after(self, soc: float, power_w: float, hours: float) -> float:
        kept = self.efficiency if power_w > 0 else 1 / self.efficiency
        return soc + power_w * kept * hours / self.capacity_wh


@dataclass(frozen=True)
class BatteryProspect:
    settings: BatterySettings
    soc: float
    first_w: float
    first_h: float
    switched: bool = False

    def add_to(self, programme: Programme, stored_eur_kwh: float) -> Indices:
        battery, count = self.settings, HORIZON
        capacity_kwh, efficiency = battery.capacity_wh / 1000, battery.efficiency
        first_w = clamp(self.first_w, *battery.limits_w(self.soc, self.first_h))
        soc = battery.soc_after(self.soc, first_w, self.first_h)
        later = np.arange(count) > 0
        charge = programme.variables(count, 0, later * battery.max_charge_w / 1000)
        discharge = programme.variables(
            count, 0, later * battery.max_discharge_w / 1000, cost=battery.wear_eur_kwh * SLOT_H
        )
        power = programme.variables(count, -battery.max_discharge_w / 1000)
        first_kw = ~later * first_w / 1000
        programme.define([(power, 1), (charge, -1), (discharge, 1)], first_kw)

        worth = np.zeros(count)
        worth[-1] = efficiency * (stored_eur_kwh - battery.wear_eur_kwh)
        stored = programme.variables(count, min(soc, battery.min_soc) * capacity_kwh, capacity_kwh, -worth)
        start_kwh = ~later * soc * capacity_kwh
        flows = [(charge, -efficiency * SLOT_H), (discharge, SLOT_H / efficiency)]
        programme.define([(stored, 1), (earlier(stored), -1), *flows], start_kwh)
        under, over = (programme.variables(count, cost=RESERVE_EUR_KWH_SLOT) for _ in "uo")
        low_kwh, high_kwh = (battery.min_soc + RESERVE_SOC) * capacity_kwh, (1 - RESERVE_SOC) * capacity_kwh
        programme.rows([(stored, 1), (under, 1), (over, -1)], low_kwh, high_kwh)
        return power

    def realise(self, power_w: Array) -> Array:
        """At negative prices the programme may charge and discharge at once; only the net is run."""
        return np.asarray(self._run(np.append(self.first_w, power_w[1:]))[0])

    def envelope(self, power_w: Array) -> tuple[Array, Array]:
        _, low_w, high_w = self._run(power_w)
        return low_w, high_w

    def _run(self, power_w: Array) -> Array:
        """For each slot: the power that is possible, and its limits."""
        soc, hours, rows = self.soc, self.first_h, []
        for wanted_w in power_w.tolist():
            low_w, high_w = self.settings.limits_w(soc, hours)
            rows.append((clamp(wanted_w, low_w, high_w), low_w, high_w))
            soc, hours = self.settings.soc_after(soc, rows[-1][0], hours), SLOT_H
        return np.array(rows).T


class Battery(Steered[BatterySettings]):
    SETTINGS = BatterySettings
    ESSENTIAL = "soc"
    PROMPT = True

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        self.memory = Memory()

    def guess_w(self) -> float:
        return self.sent.get("power_w", 0)

    def reach(self, window_s: float) -> Reach:
        return Reach(*self.settings.limits_w(self.values["soc"], window_s / 3600))

    def command_for(self, power_w: float) -> DeviceCommand:
        before_w = self.sent.get("power_w")
        if before_w is not None and abs(power_w - before_w) < SMALLEST_CHANGE_W and abs(power_w) >= 1:
            return self.sent
        return {"power_w": int(power_w)}

    def prospect(self, outlook: Outlook, first_w: float) -> BatteryProspect:
        return BatteryProspect(self.settings, self.values["soc"], first_w, (1 - outlook.elapsed) * SLOT_H)
