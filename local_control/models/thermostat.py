"""The setpoints that a thermostat may be given, as levels: signed so that running raises them."""

import math
from dataclasses import dataclass

SETPOINT_STEP_K = 0.5
SAFE_OUTSIDE_K = 1.0  # a setpoint must do no harm if the box dies with it in force


@dataclass(frozen=True)
class Dial:
    """A thermostat at this moment."""

    setpoint: float
    room: float
    floor: float
    ceiling: float
    most_need_k: float  # further past the room's temperature, it may call a backup heater

    @property
    def lowest(self) -> float:
        return step_up(self.floor - SAFE_OUTSIDE_K)

    @property
    def highest(self) -> float:
        return max(step_down(min(self.ceiling + SAFE_OUTSIDE_K, self.room + self.most_need_k)), self.lowest)

    @property
    def choices(self) -> list[float]:
        steps = round((self.highest - self.lowest) / SETPOINT_STEP_K)
        return [self.lowest + SETPOINT_STEP_K * step for step in range(steps + 1)]


def step_down(level: float) -> float:
    return math.floor(level / SETPOINT_STEP_K + 1e-9) * SETPOINT_STEP_K


def step_up(level: float) -> float:
    return -step_down(-level)
