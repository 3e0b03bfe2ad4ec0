"""The houses of the published case. Its paper gives none, so these are ours."""

from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array
from simulator.devices import Command
from simulator.world import DAY_S, HOUR_S, World

COUNT, STEP_S, STEPS = 100, 60, 60
OUTDOOR_C, PREFERRED_C, BAND_K = -5, 21, 1.5
LOSS_W_K, TIME_CONSTANT_S, SPREAD, OVERSIZE = 160, 18 * HOUR_S, 0.2, 1.8
THERMOSTAT_K = 2  # over which its own thermostat goes from off to full
NOISE_EVERY_S = 300  # the time in which the process noise adds up to its sigma
START = 20_494 * DAY_S + 21 * HOUR_S  # a February night


@dataclass(frozen=True)
class Frost(World):
    """A week of changing weather, and then a still, cold night at one price."""

    def outdoor_c(self, time: float) -> float:
        settled = min(max((time - START) / DAY_S + 1, 0), 1)
        return OUTDOOR_C + (1 - settled) * (super().outdoor_c(time) - self.mean_outdoor_c)

    def irradiance_w_m2(self, time: float) -> float:
        return 0

    def spot_eur_kwh(self, time: float) -> float:
        return 0.1


@dataclass(frozen=True)
class Houses:
    """One room each, with one time constant and a resistive heater that takes any power."""

    loss_w_k: Array
    capacity_j_k: Array
    start_c: Array

    @classmethod
    def drawn(cls) -> "Houses":
        chance = np.random.default_rng(0)
        loss_w_k, time_constants_s = chance.uniform(1 - SPREAD, 1 + SPREAD, (2, COUNT)) * [
            [LOSS_W_K],
            [TIME_CONSTANT_S],
        ]
        return cls(loss_w_k, loss_w_k * time_constants_s, PREFERRED_C + chance.uniform(-0.3, 0.3, COUNT))

    def one(self, index: int) -> "Houses":
        return Houses(self.loss_w_k[index], self.capacity_j_k[index], self.start_c[index])

    @property
    def baseline_w(self) -> Array:
        return self.loss_w_k * (PREFERRED_C - OUTDOOR_C)

    @property
    def rated_w(self) -> Array:
        return OVERSIZE * self.baseline_w

    def thermostat_w(self, room_c: Array) -> Array:
        asked_w = self.baseline_w + self.rated_w * (PREFERRED_C - room_c) / THERMOSTAT_K
        return np.minimum(np.maximum(asked_w, 0), self.rated_w)

    def next_c(
        self, room_c: Array, power_w: Array | float, outdoor_c: float = OUTDOOR_C, seconds: float = STEP_S
    ) -> Array:
        return room_c + (power_w - self.loss_w_k * (room_c - outdoor_c)) * seconds / self.capacity_j_k


@dataclass
class House:
    """One of them, as a gateway's plant."""

    house: Houses
    time: float
    room_c: Array
    world: Frost = field(default_factory=Frost)
    told_w: float | None = None
    noise_k: Array | None = None  # for each step of the test

    def obey(self, device: str, command: Command) -> None:
        self.told_w = command.get("power_w")

    def run_until(self, end: float) -> dict[str, dict[str, float]]:
        own_w = self.house.thermostat_w(self.room_c)
        power_w = float(own_w) if self.told_w is None else min(self.told_w, float(self.house.rated_w))
        outdoor_c = self.world.outdoor_c(self.time)
        self.room_c = self.house.next_c(self.room_c, power_w, outdoor_c, end - self.time)
        if self.noise_k is not None:
            self.room_c += self.noise_k[int(self.time - START) // STEP_S]
        self.time = end
        return {
            "grid": {"power_w": power_w},
            "heater": {"power_w": power_w},
            "living_room": {"temperature_c": round(float(self.room_c), 2)},
            "outside": {"temperature_c": round(outdoor_c, 1)},
        }
