"""Prices and weather as they were announced, by slot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array
from local_control.inbox import RejectedError
from local_control.messages import Prices, Weather
from local_control.vocabulary import IRRADIANCE, OUTDOOR, SLOT_S, SLOTS_PER_DAY, slot_of

BUY = "buy_eur_kwh"
SELL = "sell_eur_kwh"
CO2 = "co2_g_kwh"
PRICES = BUY, SELL, CO2
DAYS_BACK = DAYS_AHEAD = 7
LASTING_SHARE = 0.5  # of how a day's price differs from the week's, the part that the next day keeps


@dataclass(frozen=True)
class PriceWeatherSeries:
    """The known prices and weather forecasts, from a week back to a week ahead.

    It is never changed in place, so a planner on another thread can read it.
    """

    series: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, saved: Mapping[str, Mapping[str, float]]) -> "PriceWeatherSeries":
        return cls({name: {int(slot): value for slot, value in by.items()} for name, by in saved.items()})

    def plain(self) -> dict[str, dict[str, float]]:
        return {name: {str(slot): value for slot, value in by.items()} for name, by in self.series.items()}

    def told(self, news: Prices | Weather, time: float) -> "PriceWeatherSeries":
        """A copy with the new prices or weather laid over what was known."""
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
        return PriceWeatherSeries(series)

    def at(self, name: str, slot: int) -> float | None:
        return self.series.get(name, {}).get(slot)

    def _told(self, name: str, first: int, count: int) -> Array:
        known = self.series.get(name, {})
        return np.array([known.get(slot, math.nan) for slot in range(first, first + count)])

    def usual(self, name: str, first: int) -> Array:
        """For the day from slot `first`, each slot's mean over the week before; NaN where none is known."""
        days = self._told(name, first - DAYS_BACK * SLOTS_PER_DAY, DAYS_BACK * SLOTS_PER_DAY).reshape(
            DAYS_BACK, -1
        )
        known = np.isfinite(days).sum(axis=0)
        return np.where(known, np.nansum(days, axis=0) / np.maximum(known, 1), np.nan)

    def ahead(self, name: str, first: int, count: int) -> Array:
        """Values from slot `first`. For what is unknown the day before stands in, then NaN.

        A price is also drawn back towards what is usual at that time of day.
        """
        values = self._told(name, first - SLOTS_PER_DAY, SLOTS_PER_DAY + count)
        usual = self.usual(name, first) if name in PRICES and np.isnan(values[SLOTS_PER_DAY:]).any() else None
        for start in range(SLOTS_PER_DAY, len(values), SLOTS_PER_DAY):
            day, guess = values[start : start + SLOTS_PER_DAY], values[start - SLOTS_PER_DAY : start]
            if usual is not None:
                guess = guess + (1 - LASTING_SHARE) * np.nan_to_num(usual - guess)
            np.copyto(day, guess[: len(day)], where=np.isnan(day))
        return values[SLOTS_PER_DAY:]


def _by_slot(news: Prices | Weather, values: Sequence[float], slots: range) -> dict[int, float]:
    """Means over each slot's covered minutes. A price holds through its step; weather is smooth."""
    minutes = np.array(slots)[:, None] * SLOT_S + np.arange(30, SLOT_S, 60)
    position = (minutes - news.start.timestamp()) / news.step_s
    covered = (position >= 0) & (position < len(values))
    position = np.floor(position) if isinstance(news, Prices) else position - 0.5
    sums = (np.interp(position, np.arange(len(values)), values) * covered).sum(axis=1)
    counts = covered.sum(axis=1)
    return {slots[k]: round(float(sums[k] / counts[k]), 5) for k in np.flatnonzero(counts)}
