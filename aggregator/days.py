"""Market days, which have 92, 96 or 100 slots."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from local_control.vocabulary import SLOT_S, slot_of


def moment(day: date, zone: ZoneInfo, hour: int = 0, minute: int = 0) -> float:
    return datetime.combine(day, time(hour, minute), zone).timestamp()


def day_of(when: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(when, zone).date()


def slots_of(day: date, zone: ZoneInfo) -> range:
    return range(slot_of(moment(day, zone)), slot_of(moment(day + timedelta(1), zone)))


def local(slot: int, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(slot * SLOT_S, zone).isoformat()
