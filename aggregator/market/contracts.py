"""The file of the bilateral way: a feeder's forecast, and what each home's contract allows."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from aggregator.market.documents import (
    Document,
    Name,
    PlacedError,
    Profile,
    Room,
    Share,
    Step,
    check_ids,
    check_lengths,
)
from aggregator.market.feeder import DEFAULT
from aggregator.market.problems import Limits
from local_control.messages import Time

DAY_MINUTES = 1440
_CLOCK = r"\s*([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)\s*"


def minutes_of(hours: str) -> set[int]:
    """The minutes of the day in a span such as 22:00-06:00."""
    if not (found := re.fullmatch(f"{_CLOCK}[-\N{EN DASH}]{_CLOCK}", hours)):
        raise ValueError(f"must be a span such as '17:00-21:30', not {hours!r:.40}")
    first, last = (60 * int(found[group]) + int(found[group + 1]) for group in (1, 3))
    if first == last:
        raise ValueError("ends when it starts; the whole day is '00:00-24:00'")
    return {minute % DAY_MINUTES for minute in range(first, last + DAY_MINUTES * (last < first))}


def _span(hours: str) -> str:
    minutes_of(hours)
    return hours


class Contract(Document):
    id: Name  # the load's name in the network
    power_w: Profile | None = None
    up_w: Room = 0
    down_w: Room = 0
    availability: Share = 1
    priority: Share = 1
    hours: Annotated[list[Annotated[str, AfterValidator(_span)]], Field(max_length=24)] | None = None
    max_duration_s: Annotated[float, Field(strict=True, ge=0)] | None = None

    def refusal(self, starts: list[datetime], step_s: float) -> str | None:
        """Why it may not be called in the steps that start then."""
        allowed = set().union(*map(minutes_of, ["00:00-24:00"] if self.hours is None else self.hours))
        for start in starts:
            first_s = 3600 * start.hour + 60 * start.minute + start.second
            minutes = range(first_s // 60, -int(-(first_s + step_s) // 60))
            if any(minute % DAY_MINUTES not in allowed for minute in minutes):
                return "outside its hours"
        if self.max_duration_s is not None and len(starts) * step_s > self.max_duration_s:
            return "longer than its contract allows"
        return None


class Case(Document):
    network: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,250}$")] = DEFAULT
    start: Time
    step_s: Step = 300
    power_w: Profile | None = None  # of each home that has none of its own
    limits: Limits = Limits()
    homes: Annotated[list[Contract], Field(max_length=10_000)]

    def start_of(self, step: int) -> datetime:
        return self.start + timedelta(seconds=step * self.step_s)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        check_ids(homes=self.homes)
        own = [(("homes", index, "power_w"), home.power_w) for index, home in enumerate(self.homes)]
        check_lengths([(("power_w",), self.power_w), *own])
        if self.limits.min_pu >= self.limits.max_pu:
            raise PlacedError(("limits", "min_pu"), "must be below max_pu")
        return self
