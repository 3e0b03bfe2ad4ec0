"""Times of day and days of the week as people write them, and tables of the week's quarter hours."""

import re
from collections.abc import Sequence
from datetime import time as wall_time
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from local_control.arrays import Indices, Mask
from local_control.vocabulary import SLOTS_PER_DAY, Settings

WEEK = 7 * SLOTS_PER_DAY
MAX_ENTRIES = 64
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"daily": "mon-sun", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_TIME = r"(\d{1,2})[:.h](\d\d)(?::00)?"


def _read_time(given: object) -> wall_time:
    if isinstance(given, wall_time):
        return given.replace(second=0, microsecond=0, tzinfo=None)
    found = re.fullmatch(_TIME, given.strip()) if isinstance(given, str) else None
    if not found or int(found[2]) > 59 or 60 * int(found[1]) + int(found[2]) > 24 * 60:
        raise ValueError(f'must be a time of day such as "07:30", not {given!r:.40}')
    return wall_time(int(found[1]) % 24, int(found[2]))


def _quarter(wall: wall_time) -> int:
    """The first quarter hour that starts at or after it."""
    return -(-(wall.hour * 60 + wall.minute) // 15)


def days_of(text: str) -> list[int]:
    """Monday is 0."""

    def day(name: str) -> int:
        named = [number for number, full in enumerate(_DAYS) if len(name) > 1 and full.startswith(name)]
        if not named:
            raise ValueError(f'must be days such as "mon-fri", "sat,sun" or "daily", not {text!r:.40}')
        return named[0]

    days: set[int] = set()
    for part in text.lower().replace("\N{EN DASH}", "-").split(","):
        first, _, last = (name.strip() for name in _GROUPS.get(part.strip(), part).partition("-"))
        days |= {(day(first) + later) % 7 for later in range((day(last or first) - day(first)) % 7 + 1)}
    return sorted(days)


def _checked_days(text: str) -> str:
    days_of(text)
    return text.lower()


def _window(text: str) -> Indices:
    found = re.fullmatch(r"(\D*?)\s*(\d[\d:.h]*)\s*[-\N{EN DASH}]\s*(\d[\d:.h]*)", text)
    if not found:
        raise ValueError(f'must be hours such as "22:00-07:00" or "mon-fri 09:00-17:00", not {text!r:.40}')
    first, last = _quarter(_read_time(found[2])), _quarter(_read_time(found[3]))
    quarters = first + np.arange((last - first - 1) % SLOTS_PER_DAY + 1)
    days = np.array(days_of(found[1] or "daily"))
    return np.asarray((SLOTS_PER_DAY * days[:, None] + quarters).ravel() % WEEK)


def _checked_window(text: str) -> str:
    _window(text)
    return text


WallTime = Annotated[wall_time, BeforeValidator(_read_time)]
Hours = Annotated[
    tuple[Annotated[str, AfterValidator(_checked_window)], ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    Field(max_length=MAX_ENTRIES),
]


class Entry(Settings):
    """Takes effect at that time on those days, and holds until the next entry."""

    days: Annotated[str, AfterValidator(_checked_days)] = "daily"
    at: WallTime


def entry_in_force(entries: Sequence[Entry]) -> Indices:
    """For each quarter hour of the week, the number of its entry."""
    begins = {
        (day * SLOTS_PER_DAY + _quarter(entry.at)) % WEEK: number
        for number, entry in enumerate(entries)
        for day in days_of(entry.days)
    }
    quarters = sorted(begins)
    numbers = np.array([begins[quarter] for quarter in quarters])
    return np.asarray(numbers[np.searchsorted(quarters, np.arange(WEEK), "right") - 1])


@lru_cache(maxsize=128)
def within_hours(hours: tuple[str, ...] | None) -> Mask:
    """For each quarter hour of the week, whether it lies in them. None means always."""
    inside = np.full(WEEK, hours is None)
    for window in hours or ():
        inside[_window(window)] = True
    return inside
