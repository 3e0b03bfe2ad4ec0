"""Homes with a heater, and perhaps a car and panels, which keep count of how their people fare."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from simulator.devices import Battery, Car, HeatPump, Solar, Tank, Virtual
from simulator.home import VirtualHome, usual_links
from simulator.member import LEARNING_DAYS, Member, having_watched, home_of
from simulator.real_devices import RealCar
from simulator.world import DAY_S, World

UTC_OFFSET_H = 1  # It is February in Amsterdam.
SHORT_SOC = 0.02
OWN_SHARE = 0.3  # of a street's habits, the part over which one family's vary


@dataclass
class ResistiveHeater(HeatPump):
    """It takes any power. Its own thermostat goes from off to full over `band_k`."""

    band_k: float = 2
    emitter_s: float = 180  # Convectors hold little heat.

    def drive(self, world: World, time: float, seconds: float) -> tuple[float, float]:
        asked_w = self.rated_w * (0.15 + (self.own_setpoint_c - self.air_c) / self.band_k)
        power_w = min(max(float(self.told.get("power_w", asked_w)), 0), self.rated_w)
        return power_w, power_w


class Habits(NamedTuple):
    """Each is a range. The hours are local."""

    leaves_h: tuple[float, float]
    returns_h: tuple[float, float]
    trip_soc: tuple[float, float]


@dataclass
class Commuter:
    """A car that leaves and comes back at another time each day, and has not always gone as far."""

    car: Car
    habits: Habits
    left_with: list[float] = field(default_factory=list)
    _day: float = 0

    def obey(self, command: Any) -> None:
        self.car.obey(command)

    def step(self, world: World, time: float, seconds: float) -> float:
        if (day := time // DAY_S) != self._day:
            self._day, chance = day, random.Random(f"{world.seed} {world.family} trip {day}")
            leaves_h, returns_h, self.car.trip_soc = (chance.uniform(*each) for each in self.habits)
            self.car.away_h = leaves_h - UTC_OFFSET_H, returns_h - UTC_OFFSET_H
        was_here, soc = self.car.here, self.car.soc
        power_w = self.car.step(world, time, seconds)
        self.left_with += [soc] * (was_here and not self.car.here)
        return power_w

    def readings(self) -> dict[str, float]:
        return self.car.readings()


@dataclass(frozen=True)
class Household:
    """A home as it is built, from which each run gets a fresh one."""

    number: int
    heater: HeatPump
    comfort: dict[str, float]
    commuter: Commuter | None = None
    solar_w: float = 0

    @property
    def name(self) -> str:
        return f"home-{self.number + 1}"

    @property
    def connected_w(self) -> float:
        """What a grid operator knows of it: the large devices that are registered."""
        return self.heater.rated_w + (self.commuter.car.limit_w if self.commuter else 0)

    def plant(self, world: World, time: float) -> VirtualHome:
        commuter = self.commuter and replace(self.commuter, car=replace(self.commuter.car), left_with=[])
        others: dict[str, Virtual] = {"car": commuter} if commuter else {}
        devices = replace(self.heater), Tank(0), Battery(), Solar(self.solar_w)
        own_world = replace(world, family=self.number + 1)
        return VirtualHome(time, own_world, *devices, others, links=usual_links())

    def member(self, world: World, time: float) -> Member:
        """With a box that has watched it for some days, up to `time`."""
        heater = {
            "kind": "hvac",
            "room": "living_room",
            "rated_w": self.heater.rated_w,
            "comfort": self.comfort,
        }
        resistive = {"control": "power", "min_on_s": 0, "min_off_s": 0, "min_share": 0.05}
        tables = {"heat_pump": heater | (resistive if isinstance(self.heater, ResistiveHeater) else {})}
        if self.solar_w:
            tables["solar"] = {"kind": "pv", "peak_w": self.solar_w, "curtailable": True}
        if self.commuter:
            car, ready_h = self.commuter.car, self.commuter.habits.leaves_h[0]
            tables["car"] = {
                "kind": "ev",
                "capacity_wh": car.capacity_wh,
                "min_charge_w": car.least_w,
                "max_charge_w": car.limit_w,
                "target_soc": car.full_soc,
                "ready_by": f"{int(ready_h):02}:{int(ready_h % 1 * 4) * 15:02}",
            }
        plant = self.plant(world, time - LEARNING_DAYS * DAY_S)
        return having_watched(plant, home_of(self.name, tables), plant.world, time)


def commuters_of(cars: Sequence[Car], habits: Habits, chance: random.Random) -> list[Commuter]:
    """Each gets its own part of each range, and together they cover it evenly."""

    def parts(low: float, high: float) -> list[tuple[float, float]]:
        width, ranks = OWN_SHARE * (high - low), chance.sample(range(len(cars)), len(cars))
        starts = (low + (high - low - width) * (rank + 0.5) / len(cars) for rank in ranks)
        return [(start, start + width) for start in starts]

    return [
        Commuter(car, Habits(*own))
        for car, *own in zip(cars, *(parts(*each) for each in habits), strict=True)
    ]


def three_phase_car(capacity_wh: float, full_soc: float) -> Car:
    """11 kW, and no less than 6 A on each phase."""
    return RealCar(capacity_wh, 11_040, 4140, full_soc, full_soc, phases=3)


def trips(plant: VirtualHome) -> list[bool]:
    """For each time that the car has left since the last call: whether it was short of its charge."""
    if not isinstance(commuter := plant.others.get("car"), Commuter):
        return []
    left_with, commuter.left_with = commuter.left_with, []
    return [soc < commuter.car.full_soc - SHORT_SOC for soc in left_with]
