"""Prices and weather as they were announced, by slot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array
from local_control.history import IRRADIANCE, OUTDOOR
from local_control.inbox import RejectedError
from local_control.messages import Prices, Weather
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of

BUY = "buy_eur_kwh"
SELL = "sell_eur_kwh"
CO2 = "co2_g_kwh"
DAYS_BACK = 2
DAYS_AHEAD = 7


@dataclass(frozen=True)
class Almanac:
    """Never changed in place, so a planner on another thread can read it."""

    series: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, saved: Mapping[str, Mapping[str, float]]) -> "Almanac":
        return cls({name: {int(slot): value for slot, value in by.items()} for name, by in saved.items()})

    def plain(self) -> dict[str, dict[str, float]]:
        return {name: {str(slot): value for slot, value in by.items()} for name, by in self.series.items()}

    def told(self, news: Prices | Weather, time: float) -> "Almanac":
        """With the news laid over what was known."""
        if isinstance(news, Prices):
            columns = {BUY: news.buy_eur_kwh, SELL: news.sell_eur_kwh}
            columns |= {CO2: news.co2_g_kwh} if news.co2_g_kwh else {}
        else:
            columns = {OUTDOOR: news.outdoor_c, IRRADIANCE: news.irradiance_w_m2}
        oldest = slot_of(time) - DAYS_BACK * SLOTS_PER_DAY
        slots = range(oldest, slot_of(time) + DAYS_AHEAD * SLOTS_PER_DAY)
        series = dict(self.series)
        for name, values in columns.items():
            if not (new := _by_slot(news, values, slots)):
                raise RejectedError(
                    f"start: the series covers nothing from {DAYS_BACK} days ago to {DAYS_AHEAD} days ahead"
                )
            series[name] = {slot: v for slot, v in series.get(name, {}).items() if slot >= oldest} | new
        return Almanac(series)

    def at(self, name: str, slot: int) -> float | None:
        return self.series.get(name, {}).get(slot)

    def ahead(self, name: str, first: int, count: int) -> Array:
        """Values from slot `first`; the day before stands in for what is unknown, then NaN."""
        known, lead_in = self.series.get(name, {}), SLOTS_PER_DAY
        values = np.array([known.get(slot, math.nan) for slot in range(first - lead_in, first + count)])
        for start in range(lead_in, len(values), SLOTS_PER_DAY):
            day = values[start : start + SLOTS_PER_DAY]
            np.copyto(day, values[start - SLOTS_PER_DAY :][: len(day)], where=np.isnan(day))
        return values[lead_in:]


def _by_slot(news: Prices | Weather, values: Sequence[float], slots: range) -> dict[int, float]:
    """Means over each slot's covered minutes. A price holds through its step; weather is smooth."""
    minutes = np.array(slots)[:, None] * SLOT_S + np.arange(30, SLOT_S, 60)
    position = (minutes - news.start.timestamp()) / news.step_s
    covered = (position >= 0) & (position < len(values))
    position = np.floor(position) if isinstance(news, Prices) else position - 0.5
    sums = (np.interp(position, np.arange(len(values)), values) * covered).sum(axis=1)
    counts = covered.sum(axis=1)
    return {slots[k]: round(float(sums[k] / counts[k]), 5) for k in np.flatnonzero(counts)}
