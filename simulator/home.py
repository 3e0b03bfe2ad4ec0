"""A virtual home: its devices, its sensors and its meter."""

import math
import random
from dataclasses import dataclass, field

from simulator.devices import Battery, Command, HeatPump, Solar, Tank, Virtual
from simulator.real_devices import VOLTS, InverterHeatPump, LayeredTank, Link, RealBattery
from simulator.world import World

LONGEST_STEP_S = 60


def usual_links() -> dict[str, Link]:
    return {"grid": Link(1, 2), "battery": Link(5), "heat_pump": Link(30), "living_room": Link(120)}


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
    links: dict[str, Link] = field(default_factory=dict)  # for the devices whose readings are late or sparse
    # Given these, the meter tells its currents. Whatever is not named is on phase 1.
    phases: dict[str, tuple[int, ...]] | None = None

    @classmethod
    def real(cls, time: float, others: dict[str, Virtual] | None = None) -> "VirtualHome":
        """With the habits of real devices."""
        return cls(
            time,
            World(),
            InverterHeatPump(),
            LayeredTank(),
            RealBattery(),
            Solar(),
            others or {},
            None,
            usual_links(),
        )

    def __post_init__(self) -> None:
        self._noise = random.Random(self.world.seed)
        self.true_readings: dict[str, dict[str, float]] = {}  # the last, before any link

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
            powers = {
                name: each.step(world, time, seconds) for name, each in devices.items() if name != "battery"
            }
            if isinstance(self.battery, RealBattery):
                self.battery.others_w = sum(powers.values()) + world.load_w(time)
            powers["battery"] = self.battery.step(world, time, seconds)
            powers["grid"] = sum(powers.values()) + world.load_w(time)
            for name, power_w in powers.items():
                mean_w[name] += power_w / count
        self.time = end

        readings = {
            name: {"power_w": round(mean_w[name])} | device.readings() for name, device in devices.items()
        }
        readings["hot_water"] |= self._sensed(self.hot_water.probe_c)
        readings |= {
            "grid": {
                "power_w": round(mean_w["grid"]),
                "frequency_hz": self.frequency_hz or world.frequency_hz(end),
            }
            | self._currents(mean_w),
            "living_room": self._sensed(self.heat_pump.air_c) | world.indoors(end),
            "outside": self._sensed(world.outdoor_c(end)),
        }
        self.true_readings = readings
        return readings | {name: link.passed(end, readings[name]) for name, link in self.links.items()}

    def _currents(self, powers_w: dict[str, float]) -> dict[str, float]:
        if self.phases is None:
            return {}
        phases_w = [powers_w["grid"], 0, 0]
        for name, phases in self.phases.items():
            phases_w[0] -= powers_w[name]
            for phase in phases:
                phases_w[phase - 1] += powers_w[name] / len(phases)
        return {f"current_l{phase}_a": round(power_w / VOLTS, 2) for phase, power_w in enumerate(phases_w, 1)}

    def _sensed(self, celsius: float) -> dict[str, float]:
        return {"temperature_c": round(self._noise.gauss(celsius, 0.04), 1)}
