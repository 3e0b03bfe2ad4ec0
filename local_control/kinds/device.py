"""What a kind of device must tell the planner, the offer and the dispatcher."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import BaseModel

from local_control.arrays import Array, clamp
from local_control.kinds.settings import DeviceSettings, SteeredSettings
from local_control.learning.forecast import Forecast
from local_control.learning.inputs import ForecastInputs
from local_control.learning.load_profile import from_habit
from local_control.learning.obedience import ASTRAY_SHARE, Obedience
from local_control.learning.response import SLOWEST_S, Response
from local_control.models.horizon import HorizonModel
from local_control.models.power_range import Pace, PowerRange
from local_control.preferences.place import Place
from local_control.preferences.week import within_hours
from local_control.sensing.echo import REPORTS_WITHIN_S, EchoWatcher
from local_control.sensing.presence import Presence
from local_control.sensing.trail import Trail
from local_control.vocabulary import RELEASE, SLOT_S, DeviceCommand, Notice, Value

HAND_HOLDS_S = 2 * 3600
REPEAT_AFTER_S = 300
NOISE_SHARE, LEAST_NOISE_W = 0.02, 30  # of a device's size, the error that means nothing
TEST_EVERY_S, TEST_S = 1200, 180  # for a device that is deaf
DAY_S = 86_400
TRIES_A_DAY_SHARE = 1 / 8  # of `changes_per_day`, how often a command may be repeated or a test made

DEAF = Notice(
    "deaf", "does not do what it is told, so it is not offered; check that it allows remote control"
)
UNPROVED = Notice(
    "unproved",
    "has not been tested, so it is only read; run `osb commission`, or press its button on the set-up page",
)
SPENT = Notice("spent", "has had all its changes for these 24 hours, so its own control is in charge")

S = TypeVar("S", bound=DeviceSettings)
T = TypeVar("T", bound=SteeredSettings)


@dataclass(frozen=True)
class DeviceOverrides:
    """What the household has asked of one device on its page, for the time being."""

    paused: bool = False
    away_until: float = 0
    held_c: float = 0
    held_until: float = 0


@dataclass(frozen=True)
class Moment:
    """One step's frozen, screened readings, by device."""

    time: float
    step_s: float
    place: Place
    presence: Presence
    valid: Mapping[str, Mapping[str, Value]]
    fresh: Mapping[str, Mapping[str, Value]]  # those that arrived in this step


class Device(Generic[S]):
    """Anything that is read. A sensor needs no more than the class attributes."""

    SETTINGS: ClassVar[type[DeviceSettings]]
    ESSENTIAL: ClassVar[str | None] = None  # the reading without which there is a fault
    PROVIDES: ClassVar[tuple[tuple[str, str], ...]] = ()  # readings that are a signal of the whole home

    def __init__(self, name: str, settings: S) -> None:
        self.name, self.settings = name, settings
        self.values: Mapping[str, Value] = {}
        self.fresh: Mapping[str, Value] = {}  # those of the values that arrived in this step
        self.time = 0.0

    def meet(self, devices: Mapping[str, "Device[Any]"]) -> None:
        """Once, for a kind that depends on another device of the home."""

    def observe(self, moment: Moment) -> None:
        self.time, self.values, self.fresh = moment.time, moment.valid[self.name], moment.fresh[self.name]

    def fault(self) -> Notice | None:
        """What is wrong and what to do. It goes to the aggregator too, so it holds no reading."""
        if self.ESSENTIAL and self.ESSENTIAL not in self.values:
            return Notice("silent", f"no usable {self.ESSENTIAL} reading; check its power and connection")
        return None

    def shows_people(self) -> bool | None:
        """None if it cannot tell."""
        return None

    def derived(self) -> Mapping[str, float]:
        """Flows beyond its readings, to keep in the history."""
        return {}

    def signal(self, reading: str) -> str:
        return f"{self.name}.{reading}"

    def snapshot(self) -> Self:
        """A copy for the planner to read while this one goes on."""
        return copy.copy(self)


class Memory(BaseModel):
    """What a steered device must not forget in a restart."""

    # Moments from which durations are counted. They move with a clock that is set.
    TIMERS: ClassVar[tuple[str, ...]] = ()

    held: bool = False
    hands_off_until: float = 0
    response: Response = Response()
    steps_back_until: float = 0  # its steering has not paid, so until then it is not moved for a price
    # For `changes_per_day`. Only the time that the box has run counts, since a clock may be wrong either way.
    run_s: float = 0
    # For each quarter hour that had changes: the `run_s` of the last, and how many.
    changes: tuple[tuple[float, int], ...] = ()

    def shift(self, seconds: float) -> None:
        for timer in ("hands_off_until", "steps_back_until", *self.TIMERS):
            if moment := getattr(self, timer):
                setattr(self, timer, moment + seconds)


class Steered(Device[T], ABC):
    """A device that the box plans and commands. Its safe state is to be released.

    A kind says what it can do now (`power_range`), how to make it do that (`command_for`), and what it can
    do in the coming slots (`horizon_model`).
    """

    MODEL: ClassVar[type[BaseModel] | None] = None
    PROMPT: ClassVar[bool] = False  # its power follows a command at once
    # Its power is forecast like any load, and the box only steers how much of that is held back.
    HOLDS_BACK: ClassVar[bool] = False
    FOLLOWS_LOAD: ClassVar[bool] = False  # on its own control it keeps the grid meter at nothing
    BY_MODE: ClassVar[bool] = False  # its range has `modes`, and the dispatcher sets `chosen_mode`
    THERMOSTAT: ClassVar[bool] = False  # on its own control it keeps a temperature
    PURPOSE: ClassVar[str] = ""  # why it would run at a price that is not low
    COURSE: ClassVar[str | None] = None  # the reading whose course its horizon model foretells

    HABITS: ClassVar[tuple[str, ...]] = ()  # its signals that show what people do

    model: Any = None

    def __init__(self, name: str, settings: T) -> None:
        super().__init__(name, settings)
        self.memory, self.asked = Memory(), DeviceOverrides()
        self.metered = False
        self.unproved = False  # it has yet to pass the installer's test
        self.on_trial = False  # that test is moving some device of the home
        self.sent: DeviceCommand = {}
        self.sent_at = 0.0
        self._in_hours = True
        self._echo = EchoWatcher()
        self._metered_since_command = True
        self.obedience = Obedience(SLOWEST_S)
        self.told_w: float | None = None  # the power that it is being steered to
        self.planned_w: float | None = None  # for this slot
        self.planned_setpoint: float | None = None  # and this, if its horizon model has setpoints
        self.left = False  # it is to run by that, and its power is only what is expected of it
        self.planned_mode = 0  # if its horizon model has modes. The first is always its own control.
        self.chosen_mode = 0  # for now, if it is steered `BY_MODE`
        self.room_w = math.inf  # for such a device, the most that the fuses usually leave it
        self.pressed = 0  # the direction in which the guard has no power to spare for a probe or a test
        self.serving = False  # an activation, droop or cap is in force
        self.trail = Trail()  # what its commands should have made of `steered_w`
        self._metered_at = self._tested_at = 0.0
        self._test_w: float | None = None

    @abstractmethod
    def power_range(self, window_s: float) -> PowerRange:
        """The least and most mean power that it can hold for the next `window_s` seconds."""

    @abstractmethod
    def command_for(self, power_w: float) -> DeviceCommand:
        """The command that gives this power, which lies in its range. It may be a release."""

    @abstractmethod
    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> HorizonModel:
        """Its model for a plan. `first_w` is what it takes for the rest of the slot in progress."""

    def learn(self, inputs: ForecastInputs) -> BaseModel | None:
        """A new `model`, if the kind has one."""
        return None

    def forecast(self, inputs: ForecastInputs) -> Forecast:
        """Its power while the gateway does not steer it."""
        return from_habit(inputs, self.signal("power_w"), self.power_w)

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        """What it would have taken with no box, in the last slots, in which the home also took `others_w`."""
        power_w = inputs.past(self.signal("power_w")) - np.nan_to_num(inputs.past(self.signal("held_back_w")))
        return np.nan_to_num(power_w)[-len(others_w) :]

    def wear_eur_kwh(self) -> float:
        """For each kWh that it gives."""
        return 0

    def changes_per_switch(self) -> float:
        """How many commands a planned change of its power takes, on average."""
        return 1

    def amend(self, settings: T, asked: DeviceOverrides) -> None:
        self.settings, self.asked = settings, asked

    def forget_habits(self) -> None:
        """Whatever it has concluded about the people."""

    def guess_w(self) -> float:
        """What it probably takes now, for when no meter says so."""
        return 0

    def asked_w(self) -> float | None:
        """What its own meter should show for the command in force, if a command says."""
        return None

    def state(self) -> float | None:
        """What its limits depend on, such as its charge. None if it may take less than it is asked."""
        return None

    def own_w(self) -> float:
        """The part of its power that serves a purpose of its own, and is forecast with the load."""
        return 0

    def size_w(self) -> float:
        """Its rated power, for a kind that has `asked_w`."""
        return 0

    def test_w(self) -> float | None:
        """A harmless power by which a deaf device can show that it hears again, if there is one now."""
        return 0 if abs(self.power_w) > 3 * self.noise_w else None

    def echo(self) -> tuple[str, float] | None:
        """The reading that repeats the command of that name, and how far the device may round it."""
        return None

    def news(self) -> object:
        """Whenever this changes, a new plan and offer are made at once."""
        return None

    def warning(self) -> Notice | None:
        """Something that the household should know, and the aggregator should not."""
        if self.steps_back:
            return Notice("not_paying", "moving it to cheaper hours has lost money, so that rests for a week")
        return None

    @property
    def steps_back(self) -> bool:
        return self.time < self.memory.steps_back_until

    @property
    def power_w(self) -> float:
        """The grid meter may show a command before the device's own does; that is no change in the load."""
        outdated = not self._metered_since_command and 0 <= self.time - self.sent_at < REPORTS_WITHIN_S
        if "power_w" not in self.values or (self.PROMPT and outdated and self.sent):
            return self.guess_w()
        return self.values["power_w"]

    @property
    def steered_w(self) -> float:
        """The part of its power that the box steers, which is what its range and model are about."""
        return self.power_w

    @property
    def power_known(self) -> bool:
        """False when a meter has gone silent. With no meter at all, the guess is what there is."""
        return "power_w" in self.values or not self.metered

    @property
    def response(self) -> Response:
        return self.memory.response

    @response.setter
    def response(self, response: Response) -> None:
        if response is not self.memory.response:
            self.memory.response = response

    @property
    def phases(self) -> tuple[int, ...]:
        """Empty while they are not known."""
        return self.settings.phases or self.response.phases

    @property
    def noise_w(self) -> float:
        return max(NOISE_SHARE * self.size_w(), LEAST_NOISE_W)

    @property
    def trusted(self) -> bool:
        """Whether it has shown that it follows its commands, and has not just shown otherwise."""
        return self.response.proven and not self.obedience.wayward

    @property
    def settled(self) -> bool:
        """Whether both its own meter and the grid's have had the time to show its last real change."""
        low_w, high_w = self.trail.span_w(self.time - self.response.window_s[1], self.time)
        heard_low_w, heard_high_w = self.trail.span_w(self._metered_at - 1, self.time)
        return max(high_w - low_w, (heard_high_w - heard_low_w) * self.metered) <= 2 * self.noise_w

    @property
    def overridden(self) -> bool:
        """Whether somebody has set it by hand, so that the box leaves it alone."""
        return 0 < self.memory.hands_off_until - self.time <= HAND_HOLDS_S

    @property
    def ready(self) -> bool:
        """Whether the box may steer it in this step."""
        return self._allowed and not self.response.deaf

    @property
    def _allowed(self) -> bool:
        return self._in_hours and not (self.barred or self.overridden) and self.fault() is None

    @property
    def barred(self) -> bool:
        """Whether the household or the installer has the box leave it alone."""
        return self.asked.paused or self.unproved or self.on_trial

    @property
    def steering(self) -> bool:
        """Whether the box decides what it does."""
        return self.memory.held

    @property
    def changes_left(self) -> float:
        """How many more commands it may get now."""
        per_day = self.settings.changes_per_day
        return math.inf if per_day is None else per_day - sum(count for _, count in self.memory.changes)

    @property
    def changes_due_in_s(self) -> list[tuple[float, int]]:
        """When those that are spent come back, and how many each time."""
        return [(made_s + DAY_S - self.memory.run_s, count) for made_s, count in self.memory.changes]

    def _count_change(self) -> None:
        memory = self.memory
        if self.settings.changes_per_day:
            earlier = [each for each in memory.changes if each[0] // SLOT_S != memory.run_s // SLOT_S]
            count = sum(count for _, count in memory.changes[len(earlier) :])
            memory.changes = (*earlier, (memory.run_s, count + 1))

    def _try_every_s(self, usual_s: float) -> float:
        per_day = self.settings.changes_per_day
        return usual_s if per_day is None else max(usual_s, DAY_S / (TRIES_A_DAY_SHARE * per_day))

    @property
    def cancels(self) -> bool:
        """Whether it may be undoing at the grid meter whatever the box does with the other devices."""
        return self.FOLLOWS_LOAD and self.unproved

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        fresh, hours = moment.fresh[self.name], self.settings.hours
        self.metered |= "power_w" in self.values
        self._metered_since_command |= "power_w" in fresh
        self._in_hours = hours is None or bool(within_hours(hours)[moment.place.week_quarter(self.time)])
        if self.settings.changes_per_day:
            memory = self.memory
            memory.run_s += moment.step_s
            memory.changes = tuple(each for each in memory.changes if memory.run_s - each[0] <= DAY_S)
        self._echo.tick(moment.step_s, bool(fresh))
        if (echo := self.echo()) and echo[0] in self.sent and not self.on_trial:
            self._watch_echo(*echo)

    def learn_response(self) -> None:
        """After every device has observed the step."""
        if "power_w" in self.fresh and (self.on_trial or not self.obedience.listening):
            self._metered_at = self.time
        elif "power_w" in self.fresh:
            over_s, self._metered_at = min(abs(self.time - self._metered_at), SLOWEST_S * 4), self.time
            self.response = self.obedience.judge(
                self.response, self.time, over_s, self.fresh["power_w"], self.noise_w, self.state()
            )

    def follow(self) -> float:
        """Brings the trail in line with what it has shown, and gives the change."""
        if "power_w" in self.values and "power_w" not in self.fresh:
            return 0
        shown_w = self.steered_w
        if shown_w == self.trail.last_w:
            return 0
        surprise_w = shown_w - clamp(shown_w, *self.trail.span_w(self.time - SLOWEST_S, self.time))
        # A battery's small errors stay in the rest, where the loop makes up for them.
        small = abs(surprise_w) <= max(self.noise_w, ASTRAY_SHARE * abs(self.trail.last_w))
        if small and self.told_w is not None and self.PROMPT and self.state() is not None:
            return 0
        if surprise_w:
            self.trail.shift(surprise_w)
        return surprise_w

    def effect_w(self, power_w: float, power_range: PowerRange) -> float:
        """What the grid meter will soon have of it, if it is steered to `power_w`."""
        stays = power_w == self.told_w and power_range.pace != Pace.FAST
        if stays or self.left or power_range.ramp:  # a ramp is slow enough to be met as it comes
            return self.trail.last_w
        return 0 if power_w > 0 and not power_range.high_w else power_w

    def _watch_echo(self, reading: str, rounding: float) -> None:
        cause = self._echo.changed_by(self.values.get(reading), self.sent[reading], rounding)
        if cause == "outage":
            self.sent_at = self.time - REPEAT_AFTER_S
        elif cause == "hand":
            self.release()
            self.touched(self.values[reading])

    def touched(self, shown: Value) -> None:
        """Somebody's hand has set it to `shown`. That stands."""
        self.memory.hands_off_until = self.time + HAND_HOLDS_S

    def steer(self, power_w: float) -> DeviceCommand | None:
        """The command to write, if it is new or the device shows that it did not arrive."""
        command, echo, since_s = self.command_for(power_w), self.echo(), abs(self.time - self.sent_at)
        if command is RELEASE:
            released = self.release() if self.memory.held else None
            self.told_w = power_w
            return released
        self.told_w = power_w
        repeats = echo is not None and echo[0] in self.values and echo[0] in command
        unheard = repeats and self._echo.confirmed is None
        # Some inverters go back to their own mode after a while, until they are told again.
        repeat_s = 2 * SLOWEST_S if self.obedience.wayward and not echo else REPEAT_AFTER_S
        doubted = unheard or self.obedience.wayward
        if command == self.sent and not (doubted and since_s >= self._try_every_s(repeat_s)):
            return None
        if self.changes_left < 2:  # the last is for its release
            return self.release() if self.memory.held else None
        self._count_change()
        if echo:
            self._echo.commanded(self.values.get(echo[0]), self.sent.get(echo[0]))
        self.sent, self.sent_at, self.memory.held = command, self.time, True
        self._metered_since_command = False
        self.obedience.ask(self.time, self.asked_w(), self.values.get("power_w", 0), self.noise_w)
        return command

    def test(self) -> float | None:
        """For a device that is not ready: the power to try it at, if it is deaf and a test is due."""
        if not (self.memory.response.deaf and self._allowed):
            self._tested_at, self._test_w = self.time, None
        elif (since_s := abs(self.time - self._tested_at)) >= self._try_every_s(TEST_EVERY_S):
            self._test_w = self.test_w()
            self._tested_at = self._tested_at if self._test_w is None else self.time
        elif since_s >= TEST_S:
            self._test_w = None
        return None if self._test_w and self._test_w * self.pressed > 0 else self._test_w

    def release(self) -> DeviceCommand:
        if self.memory.held:
            self._count_change()
        self.sent, self._echo.confirmed, self.memory.held, self.told_w = {}, None, False, None
        self.obedience.ask(self.time, None, 0, 0)
        return RELEASE

    def snapshot(self) -> Self:
        twin = super().snapshot()
        twin.memory = self.memory.model_copy()
        return twin
