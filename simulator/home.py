"""A virtual home: its devices, its sensors and its meter."""

import math
import random
from dataclasses import dataclass, field

from simulator.devices import Battery, Command, HeatPump, Solar, Tank, Virtual
from simulator.world import World

LONGEST_STEP_S = 60


@dataclass
class VirtualHome:
    time: float
    world: World = field(default_factory=World)
    heat_pump: HeatPump = field(default_factory=HeatPump)
    hot_water: Tank = field(default_factory=Tank)
    battery: Battery = field(default_factory=Battery)
    solar: Solar = field(default_factory=Solar)
    others: dict[str, Virtual] = field(default_factory=dict)
    frequency_hz: float | None = None  # in place of the world's

    def __post_init__(self) -> None:
        self._noise = random.Random(self.world.seed)

    @property
    def devices(self) -> dict[str, Virtual]:
        own: dict[str, Virtual] = {
            "heat_pump": self.heat_pump,
            "hot_water": self.hot_water,
            "battery": self.battery,
            "solar": self.solar,
        }
        return own | self.others

    def obey(self, device: str, command: Command) -> None:
        self.devices[device].obey(command)

    def run_until(self, end: float) -> dict[str, dict[str, float]]:
        """Each device's readings at `end`, with its power as the mean since the call before."""
        count, devices, world = (
            max(math.ceil((end - self.time) / LONGEST_STEP_S), 1),
            self.devices,
            self.world,
        )
        seconds, mean_w = (end - self.time) / count, dict.fromkeys([*devices, "grid"], 0.0)
        for index in range(count):
            time = self.time + index * seconds
            powers = {name: device.step(world, time, seconds) for name, device in devices.items()}
            powers["grid"] = sum(powers.values()) + world.load_w(time)
            for name, power_w in powers.items():
                mean_w[name] += power_w / count
        self.time = end

        readings = {
            name: {"power_w": round(mean_w[name])} | device.readings() for name, device in devices.items()
        }
        readings["hot_water"] |= self._sensed(self.hot_water.water_c)
        return readings | {
            "grid": {
                "power_w": round(mean_w["grid"]),
                "frequency_hz": self.frequency_hz or world.frequency_hz(end),
            },
            "living_room": self._sensed(self.heat_pump.air_c) | world.indoors(end),
            "outside": self._sensed(world.outdoor_c(end)),
        }

    def _sensed(self, celsius: float) -> dict[str, float]:
        return {"temperature_c": round(self._noise.gauss(celsius, 0.04), 1)}
