"""What learning and planning start from: the history, the present readings, and the expected weather."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from local_control.arrays import Array, Indices, bridged
from local_control.preferences.place import Place
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.sensing.history import KEPT_SLOTS, History
from local_control.sensing.presence import Presence
from local_control.vocabulary import IRRADIANCE, OUTDOOR, SLOT_H, SLOT_S, SLOTS_PER_DAY, slot_of

# From 10:00 an offer reaches the end of tomorrow: 38 hours, and one more when the clocks go back.
HORIZON = 160
ASSUMED_OUTDOOR_C = 12.0
ASSUMED_CLEARNESS = 0.6
SENSOR_MEMORY_SLOTS = 24


@dataclass(frozen=True)
class ForecastInputs:
    """A frozen view of the home at one moment.

    Series that look ahead start with the slot in progress. Past ones end with the slot before it.
    """

    time: float
    place: Place
    history: History
    price_weather: PriceWeatherSeries
    now: Mapping[str, float]  # each signal's present value
    so_far: Mapping[str, float]  # each flow's mean in the slot in progress
    presence: Presence = field(default_factory=Presence)

    @property
    def slot(self) -> int:
        return slot_of(self.time)

    @property
    def elapsed(self) -> float:
        """The share of the slot in progress that has passed."""
        return self.time % SLOT_S / SLOT_S

    @cached_property
    def hours(self) -> Array:
        """How long each slot ahead still lasts."""
        return np.append((1 - self.elapsed) * SLOT_H, np.full(HORIZON - 1, SLOT_H))

    @cached_property
    def past_slots(self) -> int:
        """Whole days that cover all history, and at least one."""
        known = [np.isfinite(self.history.window(s, self.slot, KEPT_SLOTS)) for s in self.history.columns]
        seen = np.any(known, axis=0)
        held = KEPT_SLOTS - int(seen.argmax()) if seen.any() else 1
        return -(-held // SLOTS_PER_DAY) * SLOTS_PER_DAY

    def past(self, signal: str) -> Array:
        return self.history.window(signal, self.slot, self.past_slots)

    @cached_property
    def past_week_quarters(self) -> Indices:
        return self.place.week_quarters(self.slot - self.past_slots, self.past_slots)

    @cached_property
    def week_quarters(self) -> Indices:
        return self.place.week_quarters(self.slot, HORIZON)

    @cached_property
    def past_quarters(self) -> Indices:
        return self.past_week_quarters % SLOTS_PER_DAY

    @cached_property
    def quarters(self) -> Indices:
        return self.week_quarters % SLOTS_PER_DAY

    @cached_property
    def past_outdoor_c(self) -> Array:
        return bridged(self.past(OUTDOOR), self.now.get(OUTDOOR, ASSUMED_OUTDOOR_C))

    @cached_property
    def past_irradiance_w_m2(self) -> Array:
        return self._or_usual_sun(self.past(IRRADIANCE), self.slot - self.past_slots)

    @cached_property
    def outdoor_c(self) -> Array:
        """The forecast, or else yesterday again, joined to what the sensor says now."""
        told = self.price_weather.ahead(OUTDOOR, self.slot, HORIZON)
        expected = np.where(np.isnan(told), np.resize(self.past_outdoor_c[-SLOTS_PER_DAY:], HORIZON), told)
        miss = self.now.get(OUTDOOR, expected[0]) - expected[0]
        return np.asarray(expected + miss * np.exp(-np.arange(HORIZON) / SENSOR_MEMORY_SLOTS))

    @cached_property
    def irradiance_w_m2(self) -> Array:
        return self._or_usual_sun(self.price_weather.ahead(IRRADIANCE, self.slot, HORIZON), self.slot)

    def _or_usual_sun(self, irradiance: Array, first: int) -> Array:
        if not np.isnan(irradiance).any():
            return irradiance
        usual = ASSUMED_CLEARNESS * self.place.clear_sky_w_m2(first, len(irradiance))
        return np.where(np.isnan(irradiance), usual, irradiance)
