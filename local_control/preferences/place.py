"""Where the home is: its wall clock and its sun."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from datetime import time as wall_time
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from local_control.arrays import Array, Indices
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of


@dataclass(frozen=True)
class Place:
    """A time zone and a position on earth."""

    zone: ZoneInfo
    latitude: float
    longitude: float

    def week_quarters(self, first: int, count: int) -> Indices:
        """For each slot, which quarter hour of the local week it is, from Monday 00:00.

        While the clocks repeat an hour this stands still, so that nothing in that hour happens twice.
        """
        days = range(first // SLOTS_PER_DAY, (first + count) // SLOTS_PER_DAY + 1)
        skip = first % SLOTS_PER_DAY
        return np.concatenate([_week_quarters(self.zone, day) for day in days])[skip : skip + count]

    def week_quarter(self, time: float) -> int:
        day, quarter = divmod(slot_of(time), SLOTS_PER_DAY)
        return int(_week_quarters(self.zone, day)[quarter])

    def month(self, slot: int) -> str:
        return f"{datetime.fromtimestamp(slot * SLOT_S, self.zone):%Y-%m}"

    def next_at(self, time: float, wall: wall_time) -> float:
        """The first moment after `time` at which the wall clock shows `wall`."""
        today = datetime.fromtimestamp(time, self.zone).date()
        moments = (
            datetime.combine(today + timedelta(days), wall, self.zone).timestamp() for days in range(3)
        )
        return next(moment for moment in moments if moment > time)

    def sun_height(self, first: int, count: int) -> Array:
        """The sine of the sun's elevation in the middle of each slot; 0 at night."""
        days = (first + 0.5 + np.arange(count)) / SLOTS_PER_DAY
        year_angle = 2 * np.pi * (days + 10) / 365.2422  # 1970 began ten days after a solstice
        declination, latitude = np.radians(-23.44) * np.cos(year_angle), np.radians(self.latitude)
        hour_angle = 2 * np.pi * (days % 1 - 0.5) + np.radians(self.longitude)
        height = np.sin(latitude) * np.sin(declination)
        return np.asarray(np.maximum(height + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle), 0))

    def clear_sky_w_m2(self, first: int, count: int) -> Array:
        """Irradiance on level ground with no clouds (Haurwitz's model)."""
        height = self.sun_height(first, count)
        return np.asarray(1098 * height * np.exp(-0.057 / np.maximum(height, 1e-3)))


@lru_cache(maxsize=128)
def _week_quarters(zone: ZoneInfo, day: int) -> Indices:
    def quarter(slot: int) -> int:
        local = datetime.fromtimestamp(slot * SLOT_S, zone)
        if local.fold:
            return quarter(slot - 1)
        return local.weekday() * SLOTS_PER_DAY + local.hour * 4 + local.minute // 15

    return np.array([quarter(slot) for slot in range(day * SLOTS_PER_DAY, (day + 1) * SLOTS_PER_DAY)])
