"""What all heating and cooling of a room shares: the comfort band in force, and the room's model."""

import math
from abc import ABC
from functools import cached_property
from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from local_control.arrays import Array, bridged, clamp, fading_mean
from local_control.kinds.device import DeviceOverrides, Memory, Moment, Steered
from local_control.kinds.settings import SteeredSettings
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.load_profile import usual
from local_control.learning.room import (
    AIR,
    MASS,
    SCORED_LEADS_H,
    Drive,
    RoomModel,
    fit_room,
    look_ahead,
    respond,
)
from local_control.learning.taste import Taste
from local_control.models.own_control import on_thermostat
from local_control.models.thermal import Needs, ThermalDynamics
from local_control.preferences.comfort import Change, Comfort
from local_control.preferences.place import Place
from local_control.preferences.week import MAX_ENTRIES, WEEK, Entry, entry_in_force, within_hours
from local_control.sensing.presence import Presence
from local_control.vocabulary import ANY_CASE, SLOT_H, SLOT_S, SLOTS_PER_DAY, Notice, Watts, slot_of

GUARD_K = 0.1
RIPPLE_K = 0.25  # a thermostat that is set to the far edge of the band swings this much past it
DEBT_GAIN = 2
MOST_UNSURE_K = 0.3
SURE_K = 0.5  # with a larger error over four hours, a shift must gain more to be worth the risk
UNEARNED_BAND_SHARE = 0.5
OWN_CONTROL_K = 0.6  # how far its own thermostat lets it stray
AWAY_K = 5.0  # unless the configuration says otherwise
HELD_K = 0.5
SETBACK_K = 1.0  # hours that are preferred this much cooler do not count for the mean
DEBT_MEMORY_SLOTS = 2 * SLOTS_PER_DAY
QUICK_S, SLOW_S, LOOK_AHEAD_S = 150, 750, 600
LIVEABLE_C = 5, 35
FLOOR, PREFERRED, CEILING, COUNTED = range(4)


class Scheduled(Entry, Change):
    """An entry of the weekly schedule: from when, and which temperatures."""


class RoomSettings(SteeredSettings, ABC):
    room: str
    mode: Annotated[Literal["heat", "cool"], ANY_CASE] = "heat"
    rated_w: Watts
    comfort: Comfort
    schedule: Annotated[tuple[Scheduled, ...], Field(max_length=MAX_ENTRIES)] = ()
    away: Change | None = None  # while the home is empty
    neighbour: str | None = None  # a room beside it that has heating of its own

    @field_validator("comfort")
    @classmethod
    def _liveable(cls, comfort: Comfort) -> Comfort:
        return comfort.within(*LIVEABLE_C)

    @field_validator("schedule", "away")
    @classmethod
    def _give_bands(cls, given: tuple[Change, ...] | Change | None, info: ValidationInfo) -> object:
        for change in [given] if isinstance(given, Change) else given or ():
            if "comfort" in info.data:
                change.of(info.data["comfort"]).within(*LIVEABLE_C)
        return given

    @property
    def sign(self) -> int:
        return 1 if self.mode == "heat" else -1

    def needs(self) -> dict[str, str]:
        return {"room": "room_sensor"} | ({"neighbour": "room_sensor"} if self.neighbour else {})


R = TypeVar("R", bound=RoomSettings)


class RoomMemory(Memory):
    taste: Taste = Field(default_factory=Taste)  # kelvins above the preferred temperature


class RoomDevice(Steered[R], ABC):
    """A device that heats or cools a room.

    Its levels are temperatures times `sign`, so that running raises the level in either mode.
    """

    MODEL = RoomModel
    THERMOSTAT = True
    COURSE = "temperature_c"
    PURPOSE = "a comfortable room"

    memory: RoomMemory
    model: RoomModel

    def __init__(self, name: str, settings: R) -> None:
        super().__init__(name, settings)
        self.model, self.sign = RoomModel(), settings.sign
        self.room_known, self.ripples = False, True
        self.level = self._slow_level = self.read_level = 0.0  # the last as it was read, with no filter
        self.floor, self.preferred, self.ceiling = settings.comfort.levels(self.sign)
        self._counted = True
        self._earned_now: tuple[float, ...] = self.floor, self.ceiling
        self._band_for: object = None
        self._quarter = 0

    def amend(self, settings: R, asked: DeviceOverrides) -> None:
        super().amend(settings, asked)
        self.__dict__.pop("_week", None)
        self._band_for = None

    def forget_habits(self) -> None:
        self.memory.taste = Taste()

    @cached_property
    def _week(self) -> Array:
        """Floor, preferred and ceiling for each quarter hour of the week."""
        settings = self.settings
        if not settings.schedule:
            return np.tile(settings.comfort.levels(self.sign), (WEEK, 1))
        levels = np.array([entry.of(settings.comfort).levels(self.sign) for entry in settings.schedule])
        return np.asarray(levels[entry_in_force(settings.schedule)])

    def bands(self, place: Place, presence: Presence, first: int, count: int) -> Array:
        """Rows FLOOR, PREFERRED, CEILING and COUNTED, for each slot from `first`."""
        settings, quarters = self.settings, place.week_quarters(first, count)
        floor, preferred, ceiling = bands = self._week[quarters].T
        lived_in = preferred >= self._week[:, PREFERRED].max() - SETBACK_K
        preferred += self.sign * self.memory.taste.by_quarter()[quarters % SLOTS_PER_DAY]
        np.clip(preferred, floor, ceiling, out=preferred)
        times, asked = (first + np.arange(count)) * SLOT_S, self.asked
        empty = times + SLOT_S <= asked.away_until
        if settings.away:
            empty |= presence.empty(place, first, count)
        if empty.any():
            usual_c = settings.comfort.preferred_c
            away = settings.away or Change(preferred_c=clamp(usual_c - self.sign * AWAY_K, *LIVEABLE_C))
            levels = np.array(away.of(settings.comfort).levels(self.sign))[:, None]
            bands[:CEILING, empty] = np.minimum(bands[:, empty], levels)[:CEILING]
        held = times < asked.held_until
        bands[:, held] = self.sign * asked.held_c + np.array([[-HELD_K], [0], [HELD_K]])
        lived_in &= ~(empty | held)
        return np.vstack([bands, lived_in])

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        room_c = moment.valid[self.settings.room].get("temperature_c")
        if room_c is not None:
            level = self.read_level = self.sign * room_c
            if not self.room_known:
                self.level = self._slow_level = level
            self.level += (level - self.level) * -math.expm1(-moment.step_s / QUICK_S)
            self._slow_level += (level - self._slow_level) * -math.expm1(-moment.step_s / SLOW_S)
        self.room_known = room_c is not None
        if (
            key := (slot_of(self.time), moment.presence.now, self.memory.taste.offsets, self.model.earned)
        ) != self._band_for:
            self._band_for, self._quarter = key, moment.place.week_quarter(self.time)
            bands = self.bands(moment.place, moment.presence, slot_of(self.time), 1)
            self.floor, self.preferred, self.ceiling, self._counted = bands[:, 0].tolist()
            self._earned_now = tuple(edge.item() for edge in self._earned(*bands[:COUNTED]))

    @property
    def trend_level(self) -> float:
        """The level with neither the sensor's noise nor the filter's lag."""
        return self.level + (self.level - self._slow_level) * QUICK_S / (SLOW_S - QUICK_S)

    @property
    def own_offset_k(self) -> float:
        """How far under the setpoint its own thermostat keeps the mean, which the household is used to."""
        return 0

    @property
    def own_swing_k(self) -> float:
        """How far its own thermostat lets the room swing from slot to slot."""
        return 2 * RIPPLE_K

    def prefer(self, chosen_c: float) -> None:
        """Somebody has asked for this temperature."""
        chosen = clamp(self.sign * chosen_c, self.floor, self.ceiling) - self._week[self._quarter, PREFERRED]
        self.memory.taste = self.memory.taste.after(self._quarter, self.sign * chosen)

    def fault(self) -> Notice | None:
        if not self.room_known:
            return Notice(
                "no_room",
                f"no usable temperature from {self.settings.room}, so its own thermostat is in charge",
            )
        return None

    def news(self) -> object:
        return self.settings.away and self._band_for and (self.floor, self.ceiling)

    def derived(self) -> dict[str, float]:
        if not self.room_known:
            return {}
        outside = {"outside_k": max(self.floor - self.level, self.level - self.ceiling - RIPPLE_K, 0)}
        return outside | ({"short_k": self.preferred - self.level} if self._counted else {})

    def _earned(self, floor: Array, preferred: Array, ceiling: Array) -> tuple[Array, Array]:
        """The part of the comfort band that the model has earned the use of."""
        share = UNEARNED_BAND_SHARE + (1 - UNEARNED_BAND_SHARE) * self.model.earned
        low, high = (preferred + share * (edge - preferred) for edge in (floor, ceiling))
        low, high = (
            np.minimum(low, np.maximum(high - 1, floor)),
            np.maximum(high, np.minimum(low + 1, ceiling)),
        )
        # The ripple that is allowed past the edge is a thermostat's. Without one, it is kept inside.
        return low, high if self.ripples else np.minimum(high, np.maximum(ceiling - RIPPLE_K, preferred))

    @property
    def urgency(self) -> float:
        """From 0, where comfort begins to ask for it, to 1, where the room is heading for the band's edge."""
        # An emitter is slow to answer, so act on where the room is heading.
        drift = (self.level - self._slow_level) * LOOK_AHEAD_S / (SLOW_S - QUICK_S)
        return clamp((self._earned_now[0] + GUARD_K - (self.level + min(drift, 0))) / GUARD_K, 0, 1)

    def needed(self, on: bool) -> bool | None:
        """The state that comfort asks for now, if it asks."""
        if self.urgency > 0:
            return True
        return False if self.level > self._earned_now[1] + RIPPLE_K - GUARD_K * (not on) else None

    def _past(self, inputs: ForecastInputs) -> tuple[Array, Drive]:
        settings = self.settings
        beside_c = None
        if settings.neighbour:
            beside_c = bridged(
                inputs.past(f"{settings.neighbour}.temperature_c"), settings.comfort.preferred_c
            )
        power_w = inputs.past(self.signal("power_w")) - np.nan_to_num(inputs.past(self.signal("own_w")))
        return inputs.past(f"{settings.room}.temperature_c"), Drive(
            self.sign,
            SLOT_H,
            power_w / settings.rated_w,
            inputs.past_outdoor_c,
            inputs.past_irradiance_w_m2,
            inputs.past_quarters * SLOT_H,
            beside_c,
        )

    def learn(self, inputs: ForecastInputs) -> RoomModel:
        return fit_room(self.model, *self._past(inputs))

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        """Its own thermostat follows the household's schedule too."""
        count, rated_w = len(others_w), self.settings.rated_w
        past, power_w = self._past(inputs)[1][-count:], super().own_control_w(inputs, others_w)
        short_k = inputs.past(self.signal("short_k"))[-count:] - self.own_offset_k
        duty = np.nan_to_num(past.duty)
        return (
            power_w
            + (on_thermostat(duty, short_k, *respond(self.model, past), self.own_swing_k) - duty) * rated_w
        )

    def dynamics_and_needs(
        self, inputs: ForecastInputs, first_w: float, on_w: float
    ) -> tuple[ThermalDynamics, Needs]:
        sign, rated_w, elapsed = self.sign, self.settings.rated_w, inputs.elapsed
        air_c, past = self._past(inputs)
        bands = self.bands(inputs.place, inputs.presence, inputs.slot, HORIZON + 1)
        now = self.trend_level
        if np.isnan(air_c[-1]):
            air_c[-1] = sign * now
        duty = np.zeros(HORIZON)
        so_far_w = inputs.so_far.get(self.signal("power_w"), 0) - inputs.so_far.get(self.signal("own_w"), 0)
        duty[0] = elapsed * so_far_w / rated_w
        beside_c = None if past.beside_c is None else usual(inputs, past.beside_c, past.beside_c[-1])[1]
        ahead = Drive(
            sign,
            SLOT_H,
            duty,
            inputs.outdoor_c,
            inputs.irradiance_w_m2,
            inputs.quarters * SLOT_H,
            beside_c,
        )
        room = look_ahead(self.model, air_c, past, ahead, sign * bands[PREFERRED, -SLOTS_PER_DAY:].mean())

        idle, heating = sign * room.idle, room.heating * on_w / rated_w
        expected_end = idle[0, AIR] + heating[AIR] * (1 - elapsed) * first_w / on_w
        expected_now = (1 - elapsed) * sign * air_c[-1] + elapsed * expected_end
        idle[:, AIR] += (now - expected_now) * room.transition[AIR, AIR] ** np.arange(HORIZON)
        dynamics = ThermalDynamics(sign, idle, room.transition, heating, room.efficiency)
        return dynamics, self._needs(inputs, bands, sign * room.mass_at_rest_c)

    def _needs(self, inputs: ForecastInputs, bands: Array, mass_at_rest: float) -> Needs:
        low, high = self._earned(*bands[:COUNTED])
        # A slot's end is the next one's start, and must suit both.
        low, high, preferred = np.maximum(low[:-1], low[1:]), high[:-1], bands[PREFERRED, :-1]
        own = ~within_hours(self.settings.hours)[inputs.week_quarters]
        low, high = (
            np.where(own, preferred - OWN_CONTROL_K, low),
            np.where(own, preferred + OWN_CONTROL_K, high),
        )
        error_k = min(self.model.error_k(1), MOST_UNSURE_K)
        # Coasting through dear hours is planned well ahead, when the model is less sure.
        unsure_k = np.minimum(
            np.interp(np.arange(HORIZON) * SLOT_H, SCORED_LEADS_H, self.model.errors_k), MOST_UNSURE_K
        )
        top = high
        # What the room has been short of the preferred temperature is made up for.
        short_k = inputs.past(self.signal("short_k")) - self.own_offset_k
        debt_k = clamp(
            DEBT_GAIN * fading_mean(short_k, DEBT_MEMORY_SLOTS, empty_weight=SLOTS_PER_DAY / 2), -0.5, 0.7
        )
        debt_k -= self.own_offset_k
        return Needs(
            planned_band=(np.minimum(low + np.maximum(GUARD_K, unsure_k), top), top + RIPPLE_K / 2),
            promised_band=(low + max(GUARD_K, error_k), high + RIPPLE_K),
            end_floor=(MASS, mass_at_rest + debt_k),
            mean_floor=np.where(bands[COUNTED, :-1], np.minimum(preferred + debt_k, top), np.nan),
            unsure_k=error_k,
            doubt=max((self.model.error_k(4) / SURE_K) ** 2, 1),
            coasting_k=min(2 * self.model.error_k(4), 0.6),
        )
