"""Virtual devices. They share no code with the gateway, which has to learn them as it would real ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from simulator.world import DAY_S, HOUR_S, World

Command = Mapping[str, Any]


class Virtual(Protocol):
    def obey(self, command: Command) -> None: ...

    def step(self, world: World, time: float, seconds: float) -> float:
        """Gives its power."""

    def readings(self) -> dict[str, float]:
        """Beside its power."""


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
    house_size: float = 1
    told: Command = field(default_factory=dict)  # by relay, SG-Ready or power
    air_j_k: float = 8e6
    emitter_s: float = 900

    def __post_init__(self) -> None:
        self.setpoint_c = self.air_c = self.own_setpoint_c
        self.walls_c = self.air_c - self.sign

    def obey(self, command: Command) -> None:
        self.setpoint_c = round(2 * command.get("setpoint_c", self.own_setpoint_c)) / 2
        self.told = command

    def cop(self, outdoor_c: float) -> float:
        return 3.6 - 0.06 * (self.sign * (self.air_c - outdoor_c) - 10)

    def drive(self, world: World, time: float, seconds: float) -> tuple[float, float]:
        """The power that it takes, and the heat that it moves."""
        wanted = self.sign * (self.setpoint_c - self.air_c) > (-0.3 if self.running else 0.3)
        if self.told.get("sg_ready", 2) != 2:
            wanted = self.told["sg_ready"] > 2
        power_w = float(self.told.get("power_w", self.rated_w * self.told.get("on", wanted)))
        self.running = power_w > 0
        return power_w, self.cop(world.outdoor_c(time)) * power_w

    def step(self, world: World, time: float, seconds: float) -> float:
        outdoor_c, (power_w, heat_w) = world.outdoor_c(time), self.drive(world, time, seconds)
        self.emitted_w += (self.sign * heat_w - self.emitted_w) * -math.expm1(-seconds / self.emitter_s)
        free_w = 0.6 * world.load_w(time) + 1.5 * world.irradiance_w_m2(time)
        to_walls_w = 1100 * (self.air_c - self.walls_c)
        air_w = (self.emitted_w + free_w) / self.house_size - to_walls_w - 75 * (self.air_c - outdoor_c)
        self.air_c += air_w * seconds / self.air_j_k
        self.walls_c += (to_walls_w - 95 * (self.walls_c - outdoor_c)) * seconds / 5e7
        return power_w

    def readings(self) -> dict[str, float]:
        return {"setpoint_c": self.setpoint_c}


@dataclass
class Tank:
    """A water heater behind a plug. Its own thermostat opens at 70 °C."""

    rated_w: float = 2000
    litres: float = 200
    water_c: float = 60
    plug_on: bool = True
    wants_heat: bool = True

    @property
    def probe_c(self) -> float:
        return self.water_c

    def obey(self, command: Command) -> None:
        self.plug_on = command.get("on", True)

    def step(self, world: World, time: float, seconds: float) -> float:
        self.wants_heat = self.water_c < (70 if self.wants_heat else 66)
        power_w = self.rated_w * (self.plug_on and self.wants_heat)
        lost_w = 1.7 * (self.water_c - 17) + world.hot_water_w(time)
        self.water_c += (power_w - lost_w) * seconds / (4186 * self.litres)
        return power_w

    def readings(self) -> dict[str, float]:
        return {"on": self.plug_on, "temperature_c": self.probe_c}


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

    def readings(self) -> dict[str, float]:
        return {"soc": round(self.soc, 3)}


@dataclass
class Solar:
    peak_w: float = 4000
    limit_w: float = math.inf

    def obey(self, command: Command) -> None:
        self.limit_w = command.get("limit_w", math.inf)

    def step(self, world: World, time: float, seconds: float) -> float:
        return -min(0.85 * self.peak_w * world.irradiance_w_m2(time) / 1000, self.limit_w)

    def readings(self) -> dict[str, float]:
        return {}


@dataclass
class Car:
    """It leaves each morning and is back in the evening. Left alone it charges at once."""

    capacity_wh: float = 50_000
    limit_w: float = 7400
    least_w: float = 1400
    soc: float = 0.5
    full_soc: float = 1
    trip_soc: float = 0.2
    away_h: tuple[float, float] = (6.25, 17)  # UTC
    asked_w: float = math.inf
    here: bool = True

    def obey(self, command: Command) -> None:
        self.asked_w = command.get("power_w", math.inf)

    def step(self, world: World, time: float, seconds: float) -> float:
        was_here, self.here = self.here, not self.away_h[0] <= time % DAY_S / HOUR_S < self.away_h[1]
        self.soc = max(self.soc - self.trip_soc * (self.here and not was_here), 0)
        power_w = min(max(self.asked_w, -self.limit_w), self.limit_w * (self.soc < self.full_soc))
        power_w *= self.here and abs(power_w) >= self.least_w
        self.soc += (power_w * 0.9 if power_w > 0 else power_w / 0.9) * seconds / 3600 / self.capacity_wh
        return power_w

    def readings(self) -> dict[str, float]:
        return {"connected": self.here} | ({"soc": round(min(self.soc, 1), 3)} if self.here else {})


@dataclass
class Fridge:
    rated_w: float = 120
    inside_c: float = 4
    plug_on: bool = True
    wants_cold: bool = False

    def obey(self, command: Command) -> None:
        self.plug_on = command.get("on", True)

    def step(self, world: World, time: float, seconds: float) -> float:
        self.wants_cold = self.inside_c > (2 if self.wants_cold else 3)
        running = self.plug_on and self.wants_cold
        self.inside_c += (0.09 * (21 - self.inside_c) - 4.5 * running) * seconds / 3600
        return self.rated_w * running

    def readings(self) -> dict[str, float]:
        return {"on": self.plug_on, "temperature_c": round(self.inside_c, 1)}


@dataclass
class Washer:
    """A programme that goes on whenever its plug is on."""

    rated_w: float = 1200
    left_s: float = 0
    plug_on: bool = True

    def obey(self, command: Command) -> None:
        self.plug_on = command.get("on", True)
        if not self.plug_on and self.left_s <= 0:
            self.left_s = 5400  # somebody has loaded it

    def step(self, world: World, time: float, seconds: float) -> float:
        running = self.plug_on and self.left_s > 0
        self.left_s -= seconds * running
        return self.rated_w * running

    def readings(self) -> dict[str, float]:
        return {"on": self.plug_on}


@dataclass
class Lamp:
    rated_w: float = 400
    own_level: float = 1
    told_level: float | None = None

    @property
    def level(self) -> float:
        return self.own_level if self.told_level is None else self.told_level

    def obey(self, command: Command) -> None:
        self.told_level = None if command.get("release") else command.get("level", 1) * command["on"]

    def step(self, world: World, time: float, seconds: float) -> float:
        return self.rated_w * self.level

    def readings(self) -> dict[str, float]:
        return {"on": self.level > 0, "level": self.level}
