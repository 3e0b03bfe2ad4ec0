"""The home as every stage of the gateway reads it."""

from typing import Any

from pydantic import RootModel

from local_control.journal import Journal
from local_control.kinds.device import Steered
from local_control.kinds.home import Home
from local_control.kinds.household import Household
from local_control.kinds.overrides import UserOverrides
from local_control.messages import Prices, Weather
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.sensing.clock import ClockMonitor, Tick
from local_control.vocabulary import Readings

# The store's keys. They are part of its format, so they do not follow the names of the classes.
OVERRIDES_KEY, PRICE_WEATHER_KEY = "wishes", "almanac"


class HomeState:
    """The home's settings as they now stand, its devices, the clock, and the known prices and weather."""

    def __init__(self, configured: Home, journal: Journal, last_stored_time: float) -> None:
        self._configured, self._journal = configured, journal
        self.household = Household(configured, journal)
        self.clock = ClockMonitor(last_stored_time)
        saved = journal.recall("state", PRICE_WEATHER_KEY, RootModel[dict[str, dict[str, float]]])
        self.price_weather = PriceWeatherSeries.of(saved.root if saved else {})
        self.overrides = journal.recall("state", OVERRIDES_KEY, UserOverrides) or UserOverrides()
        self.home = self.overrides.over(configured)
        self.household.amend(self.home, self.overrides, forget=False)
        self.steered: list[Steered[Any]] = []  # the devices that may be steered in this step
        self.unproved, self.on_trial = frozenset[str](), False
        # Whether a battery that the box cannot hold may keep the grid meter from showing what the others do.
        self.cancelled = False
        self.by_mode = any(
            device.BY_MODE for device in self.household.steerable
        )  # the home has such a device

    @property
    def participating(self) -> bool:
        """False while the household has left the programme or paused the box."""
        return self.home.participating and not self.overrides.paused

    def observe(self, time: float, readings: Readings) -> Tick:
        """Moves the clock on, screens the readings, and adds them to the history."""
        starting = self.clock.time is None
        tick = self.clock.tick(time)
        if starting:
            tick = Tick(tick.step_s, -self.clock.behind_s)
        if tick.set_by_s:
            self.household.shift(tick.set_by_s)
        self.household.observe(time, tick.step_s, readings, self.price_weather)
        self.steered = [device for device in self.household.steerable if device.ready]
        if self.unproved or self.by_mode or self.cancelled:
            self.cancelled = any(device.cancels for device in self.household.steerable)
        return tick

    def stand_back(self, unproved: frozenset[str], on_trial: bool) -> None:
        """From the devices that the installer has yet to test, and from all while a test runs."""
        self.unproved, self.on_trial = unproved, on_trial
        for device in self.household.steerable:
            device.unproved, device.on_trial = device.name in unproved, on_trial

    def set_overrides(self, overrides: UserOverrides) -> None:
        forget = overrides.habits_since != self.overrides.habits_since
        self.overrides, self.home = overrides, overrides.over(self._configured)
        self.household.amend(self.home, overrides, forget)
        self.household.remember()
        self._journal.put("state", OVERRIDES_KEY, overrides)

    def tell(self, news: Prices | Weather, time: float) -> None:
        """Adds prices or weather to what is known. May raise `RejectedError`."""
        self.price_weather = self.price_weather.told(news, time)
        self._journal.put("state", PRICE_WEATHER_KEY, self.price_weather.plain())
