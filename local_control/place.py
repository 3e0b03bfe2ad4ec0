"""Where the home is: its wall clock and its sun."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from local_control.arrays import Array, Indices
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY


@dataclass(frozen=True)
class Place:
    zone: ZoneInfo
    latitude: float
    longitude: float

    def quarters(self, first: int, count: int) -> Indices:
        """For each slot, which quarter hour of the local day it is, from 0 to 95."""
        days = range(first // SLOTS_PER_DAY, (first + count) // SLOTS_PER_DAY + 1)
        skip = first % SLOTS_PER_DAY
        return np.concatenate([_quarters_of_day(self.zone, day) for day in days])[skip : skip + count]

    def clear_sky_w_m2(self, first: int, count: int) -> Array:
        """Irradiance on level ground in the middle of each slot, with no clouds (Haurwitz's model)."""
        days = (first + 0.5 + np.arange(count)) / SLOTS_PER_DAY
        year_angle = 2 * np.pi * (days + 10) / 365.2422  # 1970 began ten days after a solstice
        declination, latitude = np.radians(-23.44) * np.cos(year_angle), np.radians(self.latitude)
        hour_angle = 2 * np.pi * (days % 1 - 0.5) + np.radians(self.longitude)
        height = np.sin(latitude) * np.sin(declination)
        height = np.maximum(height + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle), 0)
        return np.asarray(1098 * height * np.exp(-0.057 / np.maximum(height, 1e-3)))


@lru_cache(maxsize=128)
def _quarters_of_day(zone: ZoneInfo, day: int) -> Indices:
    slots = range(day * SLOTS_PER_DAY, (day + 1) * SLOTS_PER_DAY)
    times = (datetime.fromtimestamp(slot * SLOT_S, zone) for slot in slots)
    return np.array([time.hour * 4 + time.minute // 15 for time in times])
