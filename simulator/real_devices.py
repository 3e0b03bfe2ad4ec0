"""Virtual devices with the habits of real ones: they answer late, do less, and have a mind of their own.

The habits are plausible, and were not measured on any product.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from simulator.devices import Battery, Car, Command, HeatPump, Tank
from simulator.world import HOUR_S, World

WATER_J_L_K, MAINS_C, VOLTS = 4186, 10, 230


@dataclass
class Delay:
    """A command takes effect so many seconds after it was given."""

    seconds: float
    in_force: Command = field(default_factory=dict)
    _waiting: deque[tuple[float, Command]] = field(default_factory=deque)
    _time: float = 0

    def give(self, command: Command) -> None:
        self._waiting.append((self._time + self.seconds, command))

    def during(self, seconds: float) -> Command:
        """What holds through most of the coming step."""
        while self._waiting and self._waiting[0][0] <= self._time + seconds / 2:
            self.in_force = self._waiting.popleft()[1]
        self._time += seconds
        return self.in_force


@dataclass
class InverterHeatPump(HeatPump):
    """It chooses its own power from the weather and the room, and stops now and then to defrost."""

    least_share: float = 0.3
    share_per_k: float = 0.35
    lag_s: float = 150
    starts: int = 0
    share: float = 0
    since_s: float = HOUR_S
    frost: float = 0  # it defrosts from 1

    def drive(self, world: World, time: float, seconds: float) -> tuple[float, float]:
        outdoor_c, self.since_s = world.outdoor_c(time), self.since_s + seconds
        curve = 0.028 * self.sign * (self.setpoint_c - outdoor_c - 4 * self.sign)
        demand = curve + self.share_per_k * self.sign * (self.setpoint_c - self.air_c)
        wanted = demand > self.least_share * (0.3 if self.running else 1)
        if wanted != self.running and self.since_s >= 600:
            self.running, self.since_s, self.share = wanted, 0, self.least_share
            self.starts += wanted
        self.share += (min(max(demand, self.least_share), 1) - self.share) * -math.expm1(
            -seconds / self.lag_s
        )
        if self.frost >= 1:
            self.frost = (self.frost + seconds / 1800) * (self.frost < 1.1)
            return 0.05 * self.rated_w, -self.sign * self.rated_w / 2
        power_w = self.rated_w * self.share * self.running
        self.frost += self.share * self.running * seconds / 2400 * (self.sign > 0 and outdoor_c < 4)
        return power_w, power_w * self.cop(outdoor_c) * (1.08 - 0.16 * self.share)


@dataclass
class BlownAirHeatPump(HeatPump):
    """Oversized, on or off, in a room that answers within minutes. A large need calls a heating element."""

    rated_w: float = 4500
    air_j_k: float = 3e6
    emitter_s: float = 60
    backup_from_k: float = 1.5
    backup_wh: float = 0
    backup_on: bool = False
    starts: int = 0

    def drive(self, world: World, time: float, seconds: float) -> tuple[float, float]:
        need_k, was_running = self.setpoint_c - self.air_c, self.running
        self.running = need_k > (-0.4 if self.running else 0.6)
        self.backup_on = need_k > (0.5 if self.backup_on else self.backup_from_k)
        self.starts += self.running and not was_running
        power_w, backup_w = self.rated_w * self.running, 6000 * self.backup_on
        self.backup_wh += backup_w * seconds / HOUR_S
        return power_w + backup_w, power_w * self.cop(world.outdoor_c(time)) + backup_w


@dataclass
class LayeredTank(Tank):
    """Cold water comes in at the bottom, where the element is. `water_c` is what the tap gives."""

    probe_height: float = 0.6
    layers_c: list[float] = field(default_factory=lambda: [60.0] * 10)  # from the bottom

    @property
    def probe_c(self) -> float:
        return self.layers_c[int(self.probe_height * len(self.layers_c))]

    def step(self, world: World, time: float, seconds: float) -> float:
        layers_c, layer_j_k = self.layers_c, WATER_J_L_K * self.litres / len(self.layers_c)
        self.wants_heat = layers_c[2] < (70 if self.wants_heat else 65)
        power_w = self.rated_w * (self.plug_on and self.wants_heat)
        drawn = min(world.hot_water_w(time) * seconds / layer_j_k / max(layers_c[-1] - MAINS_C, 5), 1)
        lost = 1.7 / len(layers_c) * seconds / layer_j_k
        layers_c = [
            own + drawn * (below - own) - lost * (own - 17)
            for below, own in zip([MAINS_C, *layers_c], layers_c, strict=False)
        ]
        layers_c[1] += power_w * seconds / layer_j_k
        # Warm water rises, and mixes with all that is cooler above it.
        for low in range(len(layers_c) - 1):
            high = low + 1
            while high < len(layers_c) and sum(layers_c[low:high]) / (high - low) > layers_c[high]:
                high += 1
            layers_c[low:high] = [sum(layers_c[low:high]) / (high - low)] * (high - low)
        self.layers_c, self.water_c = layers_c, layers_c[-1]
        return power_w


@dataclass
class RealBattery(Battery):
    """It answers late, takes less as it fills, and keeps the meter at nothing when left alone."""

    delay: Delay = field(default_factory=lambda: Delay(2))
    lag_s: float = 1
    taper_from: float = 0.88
    reserve_soc: float = 0.1  # its owner may have set a higher one than the box is told
    gain: float = 1
    cold_w: float = math.inf  # the most that it takes
    deaf: bool = False
    others_w: float = 0
    power_w: float = 0

    def obey(self, command: Command) -> None:
        self.delay.give(command)

    def wanted_w(self, command: Command) -> float:
        return float(self.gain * command["power_w"] if "power_w" in command else -self.others_w)

    def step(self, world: World, time: float, seconds: float) -> float:
        command = self.delay.during(seconds)
        asked_w = self.wanted_w({} if self.deaf else command)
        tapered_w = self.limit_w * min((1.02 - self.soc) / (1.02 - self.taper_from), 1)
        asked_w = max(min(asked_w, tapered_w, self.cold_w), -self.limit_w * (self.soc > self.reserve_soc))
        self.asked_w = self.power_w + (asked_w - self.power_w) * -math.expm1(-seconds / self.lag_s)
        self.power_w = super().step(world, time, seconds)
        return self.power_w

    def readings(self) -> dict[str, float]:
        return {"soc": round(self.soc, 2)}


@dataclass
class ModeBattery(RealBattery):
    """It takes no power, only a mode: 1 is normal, 2 is hold and 3 is charge."""

    charges_on_hold: bool = False

    def wanted_w(self, command: Command) -> float:
        on_hold_w = max(-self.others_w, 0) * self.charges_on_hold
        return {1: -self.others_w, 2: on_hold_w, 3: self.limit_w}[command.get("mode", 1)]


@dataclass
class RealCar(Car):
    """On an AC charger: whole amperes, some seconds late, slower near the top, and vague about its charge."""

    delay: Delay = field(default_factory=lambda: Delay(10))
    phases: int = 1
    tells: Literal["truth", "nothing", "frozen", "stale"] = "truth"  # as it came; as it left
    deaf: bool = False
    told_soc: float | None = None

    def obey(self, command: Command) -> None:
        self.delay.give(command)

    def step(self, world: World, time: float, seconds: float) -> float:
        allowed_w, ampere_w = self.delay.during(seconds).get("power_w", math.inf), VOLTS * self.phases
        allowed_w = min(
            math.inf if self.deaf else allowed_w, self.limit_w * min(0.3 + (1 - self.soc) / 0.2, 1)
        )
        self.asked_w, was_here = (
            max((allowed_w + 1) // ampere_w * ampere_w, min(allowed_w, self.least_w)),
            self.here,
        )
        power_w = super().step(world, time, seconds)
        arrives, leaves = self.here and not was_here, was_here and not self.here
        if self.told_soc is None or {"truth": True, "frozen": arrives, "stale": leaves}.get(self.tells):
            self.told_soc = round(min(self.soc, 1), 2)
        return power_w

    def readings(self) -> dict[str, float]:
        tells = self.here and self.tells != "nothing" and self.told_soc is not None
        return {"connected": self.here} | ({"soc": self.told_soc or 0} if tells else {})


@dataclass
class Link:
    """Passes on a device's readings every so many seconds, as they were some seconds before."""

    every_s: float = 0
    late_s: float = 0
    _taken: deque[tuple[float, dict[str, float]]] = field(default_factory=deque)
    _sent_at: float = -math.inf

    def passed(self, time: float, readings: dict[str, float]) -> dict[str, float]:
        self._taken.append((time, readings))
        due = time - self.late_s
        while len(self._taken) > 1 and abs(self._taken[1][0] - due) <= abs(self._taken[0][0] - due):
            self._taken.popleft()
        if time - self._sent_at < self.every_s:
            return {}
        self._sent_at = time
        return dict(self._taken[0][1])
