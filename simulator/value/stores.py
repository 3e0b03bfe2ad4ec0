"""Each flexible device as a store of energy, in kW and kWh. Both the optimum and the replay use it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from local_control.arrays import Array, Indices, Mask
from local_control.kinds.battery_model import BatterySettings
from local_control.kinds.ev_model import EvSettings
from local_control.kinds.home import Home
from local_control.kinds.hvac import HvacSettings
from local_control.kinds.water_heater import WaterHeaterSettings
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY

KWH_PER_L_K = 1.163e-3
TANK_KEEPS_H, TANK_AROUND_C, DRAWN_K_A_DAY = 130, 18, 30
SHOWERS = [*range(28, 32), *range(84, 88)]  # quarters of the day: from 07:00 and from 21:00
HOUSE_KEEPS_H, FREE_HEAT_K, DESIGN_C = 40, 4, {1: -10, -1: 38}
CAR_KWH_A_DAY, CAR_HOME_FROM, CAR_LEAVES = 8, 72, 28


@dataclass(frozen=True)
class Store:
    """`level = keep * level before + (charge * efficiency - discharge / efficiency) * hours - drain`.

    Its level counts from what the household prefers, and is left there when nothing steers it.
    """

    name: str
    kind: str
    words: str
    charge_kw: Array  # the most, by slot
    discharge_kw: Array
    low_kwh: Array
    high_kwh: Array
    drain_kwh: Array
    keep: float = 1
    efficiency: float = 1
    per_unit_kwh: float = 1  # for a kelvin, or a full charge
    keeps_mean: bool = False  # It may not save by leaving people cold.

    @cached_property
    def usual(self) -> tuple[Array, Array]:
        """Its power and level under its own control."""
        level, rows, gain = 0.0, [], self.efficiency * SLOT_H
        for most_kw, drain_kwh in zip(self.charge_kw.tolist(), self.drain_kwh.tolist(), strict=True):
            level = self.keep * level - drain_kwh
            power_kw = min(max(-level / gain, 0), most_kw)
            rows.append((power_kw, level := level + power_kw * gain))
        power_kw, level_kwh = np.array(rows).T
        return power_kw, level_kwh

    @cached_property
    def bounds_kwh(self) -> tuple[Array, Array]:
        """Where its own control cannot keep the band, that is allowed too."""
        return np.minimum(self.low_kwh, self.usual[1]), np.maximum(self.high_kwh, self.usual[1])

    def sized(self, factor: float) -> "Store":
        """The same needs, with this much more room and power."""
        return replace(
            self,
            charge_kw=self.charge_kw * (factor if self.kind == "battery" else 1),
            discharge_kw=self.discharge_kw * factor,
            low_kwh=self.low_kwh * factor,
            high_kwh=self.high_kwh * factor,
        )


def stores_of(home: Home, slots: range, outdoor_c: Array) -> Iterator[Store]:
    quarters, one = home.place.week_quarters(slots.start, len(slots)) % SLOTS_PER_DAY, np.ones(len(slots))
    for name, device in home.devices.items():
        if isinstance(device, BatterySettings):
            kwh = device.capacity_wh / 1000
            powers = one * device.max_charge_w / 1000, one * device.max_discharge_w / 1000
            words = (
                f"A battery of {kwh:g} kWh and {device.max_charge_w / 1000:g} kW, {device.efficiency:.0%} "
                f"efficient each way, used from {device.min_soc:.0%} to {device.max_soc:.0%}."
            )
            yield Store(
                name,
                "battery",
                words,
                *powers,
                0 * one,
                one * kwh * (device.max_soc - device.min_soc),
                0 * one,
                1,
                device.efficiency,
                kwh,
            )
        elif isinstance(device, WaterHeaterSettings):
            yield _tank(name, device, quarters)
        elif isinstance(device, HvacSettings):
            yield _room(name, device, outdoor_c)
        elif isinstance(device, EvSettings):
            yield _car(name, device, quarters)


def _tank(name: str, tank: WaterHeaterSettings, quarters: Indices) -> Store:
    per_k, keep, band, one = (
        tank.volume_l * KWH_PER_L_K,
        np.exp(-SLOT_H / TANK_KEEPS_H),
        tank.comfort,
        np.ones(len(quarters)),
    )
    drain_k = (1 - keep) * (band.preferred_c - TANK_AROUND_C) + np.isin(
        quarters, SHOWERS
    ) * DRAWN_K_A_DAY / len(SHOWERS)
    words = (
        f"A water heater of {tank.volume_l:g} l and {tank.rated_w / 1000:g} kW, kept from "
        f"{band.min_c:g} to {band.max_c:g} °C. "
        f"{DRAWN_K_A_DAY * per_k:.1f} kWh of hot water is drawn a day, from 07:00 and from 21:00."
    )
    low, high = (one * per_k * (edge - band.preferred_c) for edge in (band.min_c, band.max_c))
    return Store(
        name,
        "water_heater",
        words,
        one * tank.rated_w / 1000,
        0 * one,
        low,
        high,
        per_k * drain_k,
        keep,
        1,
        per_k,
    )


def _room(name: str, pump: HvacSettings, outdoor_c: Array) -> Store:
    sign, band, rated_kw, keep = pump.sign, pump.comfort, pump.rated_w / 1000, np.exp(-SLOT_H / HOUSE_KEEPS_H)
    need_k = np.maximum(sign * (band.preferred_c - FREE_HEAT_K - outdoor_c), 0)
    kw_per_k = rated_kw / max(sign * (band.preferred_c - FREE_HEAT_K - DESIGN_C[sign]), 5)
    floor, preferred, ceiling = band.levels(sign)
    per_k, in_season = kw_per_k * SLOT_H / (1 - keep), _daily_any(need_k > 0)
    words = (
        f"A {'heat pump' if sign > 0 else 'air conditioner'} of {rated_kw:g} kW that can run at any "
        f"power, and just copes with {DESIGN_C[sign]} °C outside. "
        f"The house has a time constant of {HOUSE_KEEPS_H} h and {FREE_HEAT_K} K of free heat. It "
        f"stays from {band.min_c:g} to {band.max_c:g} °C, and at {band.preferred_c:g} on average."
    )
    low, high = (np.full(len(need_k), per_k * (edge - preferred)) for edge in (floor, ceiling))
    return Store(
        name,
        "hvac",
        words,
        rated_kw * in_season,
        0 * need_k,
        low,
        high,
        kw_per_k * need_k * SLOT_H,
        keep,
        1,
        per_k,
        True,
    )


def _daily_any(flags: Mask) -> Array:
    return np.asarray(np.convolve(flags, np.ones(SLOTS_PER_DAY))[SLOTS_PER_DAY // 2 :][: len(flags)] > 0)


def _car(name: str, car: EvSettings, quarters: Indices) -> Store:
    leaves = car.ready_by.hour * 4 + car.ready_by.minute // 15 if car.ready_by else CAR_LEAVES
    away_slots = (CAR_HOME_FROM - leaves) % SLOTS_PER_DAY or 1
    here, kwh = (quarters - leaves) % SLOTS_PER_DAY >= away_slots, car.capacity_wh / 1000
    due = here & ~np.append(here[1:], True)
    words = (
        f"A car of {kwh:g} kWh that charges at up to {car.max_charge_w / 1000:g} kW, is home from 18:00 to "
        f"{leaves // 4:02}:{leaves % 4 * 15:02}, and drives {CAR_KWH_A_DAY} kWh a day."
    )
    low, high = np.where(due, 0, min(car.min_soc - car.target_soc, 0) * kwh), np.zeros(len(here))
    powers = here * car.max_charge_w / 1000, here * car.max_discharge_w / 1000
    return Store(
        name, "ev", words, *powers, low, high, ~here * CAR_KWH_A_DAY / away_slots, 1, car.efficiency, kwh
    )
