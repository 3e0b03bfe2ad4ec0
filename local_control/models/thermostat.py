"""The setpoints that a thermostat may be given, as levels: signed so that running raises them."""

import math
from typing import NamedTuple

from local_control.learning.heat_pump import HeatPumpHabits

SETPOINT_STEP_K = 0.5
SAFE_OUTSIDE_K = 1.0  # a setpoint must do no harm if the box dies with it in force
NEAR_K, ANSWER_S = 0.25, 90  # a new setpoint goes out this far before the old one would switch it


class Dial(NamedTuple):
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

    def switched(self, on: bool, standing: bool, push_k: float, habits: HeatPumpHabits) -> float:
        """As a switch. Off is the edge of the band, and on is no further past the room than is harmless.

        A setpoint that is `standing` for that state is kept for as long as it will do.
        """
        if on:
            low = self.room + habits.stop_k + NEAR_K + ANSWER_S * habits.rise_k_s
            high = min(self.ceiling + SAFE_OUTSIDE_K, self.room + self.most_need_k + NEAR_K)
            wanted = min(max(step_down(self.ceiling), step_up(self.room + push_k)), self.highest)
        else:
            low, high = self.lowest, min(self.floor + SETPOINT_STEP_K, self.room)
            if habits.quick_room:  # there the writes add up
                high = self.room + habits.start_k - NEAR_K
            wanted = max(min(step_up(self.floor), step_down(self.room - push_k)), self.lowest)
        return self.setpoint if standing and low <= self.setpoint <= high else wanted


def step_down(level: float) -> float:
    return math.floor(level / SETPOINT_STEP_K + 1e-9) * SETPOINT_STEP_K


def step_up(level: float) -> float:
    return -step_down(-level)
