"""A light, pump or fan that may be shed for a while. The box never switches on what was off."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from local_control.arrays import clamp
from local_control.kinds.device import Memory, Moment, Steered
from local_control.kinds.settings import SteeredSettings
from local_control.learning.forecast import Forecast
from local_control.learning.inputs import ForecastInputs
from local_control.learning.load_profile import from_habit
from local_control.learning.taste import Taste
from local_control.models.curtailment import CurtailmentModel
from local_control.models.power_range import Heater, Pace, PowerRange
from local_control.preferences.week import within_hours
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import RELEASE, SLOT_S, DeviceCommand, Number, Settings, Value, Watts

RELAY_REST_S = 60
RECOVERY_S = 900  # after its longest time off, it runs for this long
SETTLED_S = 120  # after an adjustment, until the light in the room shows it
FIRM_CHANCE = 0.2

Lux = Annotated[Number, Field(ge=0, le=10_000)]


class Light(Settings):
    """The range of illuminance that people in the room want."""

    min_lx: Lux
    max_lx: Lux


class CurtailableSettings(SteeredSettings):
    rated_w: Watts
    max_off_s: Annotated[Number, Field(ge=60, le=86_400)] = 1800
    max_price_eur_kwh: Annotated[Number, Field(ge=0, le=10)] = 1
    dimmable: bool = False
    room: str | None = None
    light: Light | None = None

    @model_validator(mode="after")
    def _light_is_measured(self) -> Self:
        if (self.light is None) != (self.room is None):
            raise ValueError("give both room and light, or neither")
        if self.light and self.light.min_lx > self.light.max_lx:
            raise ValueError("light needs min_lx <= max_lx")
        return self

    def describe(self) -> str:
        return (
            f"{'dimmed' if self.dimmable else 'shed'} for at most {self.max_off_s:g} s, {self.rated_w:g} W, "
            f"for a service or above {self.max_price_eur_kwh:g} EUR/kWh"
        )

    def quantities(self) -> dict[str, Quantity]:
        return {"power_w": Quantity("flow", -10, 5 * self.rated_w), "on": FLAG, "level": Quantity("level")}

    def commands(self) -> dict[str, Value]:
        return {"on": True, "level": 1} if self.dimmable else {"on": True}

    def needs(self) -> dict[str, str]:
        return {"room": "room_sensor"} if self.room else {}


class ShedMemory(Memory):
    """How long it has been shed, and what it took before that."""

    TIMERS = ("switched_at",)

    switched_at: float = 0
    shed_s: float = 0  # it runs down again while the device is left alone
    wanted_w: float = 0
    wanted_level: float = 1
    taste: Taste = Field(default_factory=Taste)  # lux above the least that was set


class Curtailable(Steered[CurtailableSettings]):
    SETTINGS = CurtailableSettings
    HOLDS_BACK = True
    PURPOSE = "a price above its limit"

    memory: ShedMemory

    def __init__(self, name: str, settings: CurtailableSettings) -> None:
        super().__init__(name, settings)
        self.memory = ShedMemory()
        self._kept = 0.0  # the share of its power that the people in the room need
        self._state: tuple[Value | None, Value | None] | None = None
        self._adjusted_at: float | None = None

    def echo(self) -> tuple[str, float]:
        return ("level", 0.03) if "level" in self.sent else ("on", 0)

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory, shown = self.memory, (self.values.get("on"), self.values.get("level"))
        if self.on_trial:  # what it shows is the installer's doing, and nobody's wish
            memory.switched_at = self.time
        elif memory.held:
            memory.shed_s += moment.step_s
        else:
            memory.shed_s = max(memory.shed_s - moment.step_s * self.settings.max_off_s / RECOVERY_S, 0)
            # Just after a release it still shows what the box had set.
            if abs(self.time - memory.switched_at) >= RELAY_REST_S or self.overridden:
                memory.wanted_w, memory.wanted_level = self.power_w, self.values.get("level", 1)
                if self._state not in (None, shown):
                    self._adjusted_at = self.time
        self._state = shown
        if self.settings.light and self.settings.room:
            self._watch_light(
                moment, self.settings.light, moment.valid[self.settings.room].get("illuminance_lx")
            )

    def _watch_light(self, moment: Moment, light: Light, lux: float | None) -> None:
        memory, quarter = self.memory, moment.place.week_quarter(self.time)
        if (
            lux is not None
            and self._adjusted_at is not None
            and abs(self.time - self._adjusted_at) >= SETTLED_S
        ):
            if memory.wanted_w > 0 and not memory.held:
                memory.taste = memory.taste.after(
                    quarter, clamp(lux, light.min_lx, light.max_lx) - light.min_lx
                )
            self._adjusted_at = None
        if moment.presence.now is False:
            self._kept = 0
        elif not memory.held or not self._kept:
            # As if all light came from the lamp: daylight only leaves the room brighter than this.
            liked_lx = min(light.min_lx + memory.taste.at(quarter), light.max_lx)
            self._kept = min(liked_lx / lux, 1) if lux else 1

    def forget_habits(self) -> None:
        self.memory.taste = Taste()

    def guess_w(self) -> float:
        on = self.values.get("on", self.sent.get("on", True))
        return self.settings.rated_w * on * self.values.get("level", self.sent.get("level", 1))

    @property
    def steered_w(self) -> float:
        return min(self.power_w - self.memory.wanted_w, 0)

    def derived(self) -> dict[str, float]:
        return {"wanted_w": self.memory.wanted_w}

    def forecast(self, inputs: ForecastInputs) -> Forecast:
        return from_habit(inputs, self.signal("wanted_w"), self.memory.wanted_w)

    @property
    def _sheddable(self) -> float:
        return 1 - (self._kept if self.settings.dimmable else math.ceil(self._kept))

    def power_range(self, window_s: float) -> PowerRange:
        memory, most_w = self.memory, self.memory.wanted_w * self._sheddable
        left_s = self.settings.max_off_s - memory.shed_s
        if most_w < 1 or left_s <= 0 or (not memory.held and memory.shed_s > 0):
            return PowerRange(0, 0, Pace.DEAR)
        low_w = -most_w * min(left_s / window_s, 1)
        if self.settings.dimmable:
            return PowerRange(low_w, 0, Pace.DEAR)
        # As a switch, its `on` is shedding.
        plug = Heater(-most_w, memory.held, abs(self.time - memory.switched_at), RELAY_REST_S, RELAY_REST_S)
        return PowerRange(low_w, 0, Pace.DEAR, plug.power_range(window_s, None).switch)

    def command_for(self, power_w: float) -> DeviceCommand:
        memory, sheds = self.memory, power_w <= -1
        if sheds != memory.held:
            memory.switched_at = self.time
        if not sheds:
            return RELEASE
        level = round(memory.wanted_level * (1 + power_w / memory.wanted_w), 2)
        return {"on": True, "level": level} if self.settings.dimmable and level > 0 else {"on": False}

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> CurtailmentModel:
        settings, forecast = self.settings, self.forecast(inputs)
        share = self._sheddable * within_hours(settings.hours)[inputs.week_quarters]
        possible_w = np.maximum(forecast.mean_w, 0) * share
        firm_w = np.clip(forecast.mean_w + forecast.error_w(FIRM_CHANCE), 0, possible_w)
        longest = int(settings.max_off_s // SLOT_S)
        return CurtailmentModel(
            -1, first_w, possible_w, firm_w, settings.max_price_eur_kwh, longest, not settings.dimmable
        )
