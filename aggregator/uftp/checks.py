"""The checks that several kinds of message share. Each reason starts with the protocol's own words."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from aggregator.days import day_of, slots_of
from aggregator.uftp.messages import FlexMessage, Isp
from local_control.vocabulary import SLOT_S

DAYS_AHEAD = 7
MOST_W = 10**10
MAX_EACH_DAY = 100  # requests, and orders, at one congestion point

I = TypeVar("I", bound=Isp)  # noqa: E741


class RejectedError(Exception):
    """The text is the response's RejectionReason."""


def check_day(message: FlexMessage, zone: ZoneInfo, time: float) -> None:
    if message.isp_duration != timedelta(seconds=SLOT_S):
        raise RejectedError("ISP duration rejected")
    if not 0 <= (message.period - day_of(time, zone)).days <= DAYS_AHEAD:
        raise RejectedError("Period out of bounds")
    if not _keeps_the_same_time(message.time_zone, zone, message.period):
        raise RejectedError("TimeZone rejected")


def _keeps_the_same_time(name: str, zone: ZoneInfo, day: date) -> bool:
    try:
        return slots_of(day, ZoneInfo(name)) == slots_of(day, zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return False


def by_slot(isps: Iterable[I], count: int) -> list[I | None]:
    """For each of the day's 92, 96 or 100 slots, the element that covers it."""
    covering: list[I | None] = [None] * count
    for isp in isps:
        if (stop := isp.start - 1 + isp.duration) > count:
            raise RejectedError("ISPs out of bounds")
        if any(covering[isp.start - 1 : stop]):
            raise RejectedError("ISP conflict")
        covering[isp.start - 1 : stop] = [isp] * isp.duration
    return covering
