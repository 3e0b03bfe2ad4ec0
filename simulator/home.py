"""A virtual home. It shares no code with the gateway, which has to learn it as it would a real one."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from simulator.world import World

Command = Mapping[str, Any]
LONGEST_STEP_S = 60


@dataclass
class HeatPump:
    """An on/off heat pump behind a thermostat, with the room and the walls that it serves."""

    sign: int = 1  # -1 cools
    rated_w: float = 1800
    own_setpoint_c: float = 21
    setpoint_c: float = field(init=False)
    air_c: float = field(init=False)
    walls_c: float = field(init=False)
    emitted_w: float = 0
    running: bool = False

    def __post_init__(self) -> None:
        self.setpoint_c = self.air_c = self.own_setpoint_c
        self.walls_c = self.air_c - self.sign

    def obey(self, command: Command) -> None:
        self.setpoint_c = round(2 * command.get("setpoint_c", self.own_setpoint_c)) / 2

    def step(self, world: World, time: float, seconds: float) -> float:
        self.running = self.sign * (self.setpoint_c - self.air_c) > (-0.3 if self.running else 0.3)
        outdoor_c, power_w = world.outdoor_c(time), self.rated_w * self.running
        cop = 3.6 - 0.06 * (self.sign * (self.air_c - outdoor_c) - 10)
        self.emitted_w += (self.sign * cop * power_w - self.emitted_w) * -math.expm1(-seconds / 900)
        free_w = 0.6 * world.load_w(time) + 1.5 * world.irradiance_w_m2(time)
        to_walls_w = 1100 * (self.air_c - self.walls_c)
        air_w = self.emitted_w + free_w - to_walls_w - 75 * (self.air_c - outdoor_c)
        self.air_c += air_w * seconds / 8e6
        self.walls_c += (to_walls_w - 95 * (self.walls_c - outdoor_c)) * seconds / 5e7
        return power_w


@dataclass
class Tank:
    """A water heater behind a plug. Its own thermostat opens at 70 °C."""

    rated_w: float = 2000
    litres: float = 200
    water_c: float = 60
    plug_on: bool = True
    wants_heat: bool = True

    def obey(self, command: Command) -> None:
        self.plug_on = command.get("on", True)

    def step(self, world: World, time: float, seconds: float) -> float:
        self.wants_heat = self.water_c < (70 if self.wants_heat else 66)
        power_w = self.rated_w * (self.plug_on and self.wants_heat)
        lost_w = 1.7 * (self.water_c - 17) + world.hot_water_w(time)
        self.water_c += (power_w - lost_w) * seconds / (4186 * self.litres)
        return power_w


@dataclass
class Battery:
    """It stands by when left alone."""

    capacity_wh: float = 8000
    limit_w: float = 3000
    soc: float = 0.5
    asked_w: float = 0

    def obey(self, command: Command) -> None:
        self.asked_w = command.get("power_w", 0)

    def step(self, world: World, time: float, seconds: float) -> float:
        power_w = min(max(self.asked_w, -self.limit_w * (self.soc > 0.1)), self.limit_w * (self.soc < 1))
        stored_w = power_w * 0.95 if power_w > 0 else power_w / 0.95
        self.soc = min(self.soc + stored_w * seconds / 3600 / self.capacity_wh, 1)
        return power_w


@dataclass
class VirtualHome:
    time: float
    world: World = field(default_factory=World)
    heat_pump: HeatPump = field(default_factory=HeatPump)
    hot_water: Tank = field(default_factory=Tank)
    battery: Battery = field(default_factory=Battery)
    solar_peak_w: float = 4000

    def __post_init__(self) -> None:
        self._noise = random.Random(self.world.seed)
        self._steered: dict[str, HeatPump | Tank | Battery] = {
            "heat_pump": self.heat_pump,
            "hot_water": self.hot_water,
            "battery": self.battery,
        }

    def obey(self, device: str, command: Command) -> None:
        self._steered[device].obey(command)

    def run_until(self, end: float) -> dict[str, dict[str, float]]:
        """Each device's readings at `end`, with its power as the mean since the call before."""
        count = max(math.ceil((end - self.time) / LONGEST_STEP_S), 1)
        seconds, mean_w = (end - self.time) / count, dict.fromkeys([*self._steered, "solar", "grid"], 0.0)
        for index in range(count):
            time = self.time + index * seconds
            powers = {name: device.step(self.world, time, seconds) for name, device in self._steered.items()}
            powers["solar"] = -0.85 * self.solar_peak_w * self.world.irradiance_w_m2(time) / 1000
            powers["grid"] = sum(powers.values()) + self.world.load_w(time)
            for name, power_w in powers.items():
                mean_w[name] += power_w / count
        self.time = end

        readings: dict[str, dict[str, float]] = {name: {"power_w": round(w)} for name, w in mean_w.items()}
        readings["heat_pump"]["setpoint_c"] = self.heat_pump.setpoint_c
        readings["hot_water"] |= {"on": self.hot_water.plug_on} | self._sensed(self.hot_water.water_c)
        readings["battery"]["soc"] = round(self.battery.soc, 3)
        return readings | {
            "living_room": self._sensed(self.heat_pump.air_c),
            "outside": self._sensed(self.world.outdoor_c(end)),
        }

    def _sensed(self, celsius: float) -> dict[str, float]:
        return {"temperature_c": round(self._noise.gauss(celsius, 0.04), 1)}
