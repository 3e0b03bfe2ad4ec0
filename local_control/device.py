"""What a kind of device must tell the planner, the offer and the dispatcher."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Protocol, Self, TypeVar

from pydantic import BaseModel

from local_control.arrays import Array, Indices
from local_control.learning.forecast import Forecast, from_habit
from local_control.outlook import Outlook
from local_control.programme import Programme
from local_control.screen import Quantity
from local_control.vocabulary import ANY_CASE, RELEASE, DeviceCommand, Settings, Value

HAND_HOLDS_S = 2 * 3600
REPEAT_AFTER_S = 300
REPORTS_WITHIN_S = 30


class DeviceSettings(Settings, ABC):
    kind: Annotated[str, ANY_CASE]

    @abstractmethod
    def describe(self) -> str:
        """What was understood, in the words of `osb check`."""

    @abstractmethod
    def quantities(self) -> Mapping[str, Quantity]:
        """Its readings, and what is sound for each."""

    def commands(self) -> Mapping[str, Value | None]:
        """The commands that it takes, each with a value that is safe to leave it at, if there is one."""
        return {}

    def needs(self) -> Mapping[str, str]:
        """Settings that name another device, with the kind that it must be."""
        return {}


S = TypeVar("S", bound=DeviceSettings)


@dataclass(frozen=True)
class Moment:
    """One step's frozen, screened readings, by device."""

    time: float
    step_s: float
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
        self.time = 0.0

    def observe(self, moment: Moment) -> None:
        self.time, self.values = moment.time, moment.valid[self.name]

    def fault(self) -> str | None:
        """What is wrong and what to do. It goes to the aggregator too, so it holds no reading."""
        if self.ESSENTIAL and self.ESSENTIAL not in self.values:
            return f"no usable {self.ESSENTIAL} reading; check its power and connection"
        return None

    def signal(self, reading: str) -> str:
        return f"{self.name}.{reading}"

    def snapshot(self) -> Self:
        """A copy for the planner to read while this one goes on."""
        return copy.copy(self)


class Powered(Device[S]):
    """A device whose power is told apart from the rest of the load."""

    def __init__(self, name: str, settings: S) -> None:
        super().__init__(name, settings)
        self.metered = False

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        self.metered |= "power_w" in self.values

    @property
    def power_w(self) -> float:
        return self.values["power_w"] if "power_w" in self.values else self.guess_w()

    @property
    def power_known(self) -> bool:
        """False when a meter has gone silent. With no meter at all, the guess is what there is."""
        return "power_w" in self.values or not self.metered

    def guess_w(self) -> float:
        return 0

    def forecast(self, outlook: Outlook) -> Forecast:
        """Its power while the gateway does not steer it."""
        return from_habit(outlook, self.signal("power_w"), self.power_w)


@dataclass(frozen=True)
class Switch:
    """The present state of a device that is either on or off."""

    on_w: float
    on: bool
    free: bool  # it may change now
    must: bool  # it has to change now, for comfort
    hold_s: float  # how long it would have to stay as it is after a change


@dataclass(frozen=True)
class Reach:
    """The mean power that a device can hold from now to the end of a window."""

    low_w: float
    high_w: float
    switch: Switch | None = None  # None if it can take any power in between, at once


class Prospect(Protocol):
    """A device over the horizon. Powers are slot means; the first is for what is left of its slot."""

    @property
    def switched(self) -> bool:
        """Whether `realise` changes a schedule by enough that the others should be planned again."""

    def add_to(self, programme: Programme, stored_eur_kwh: float) -> Indices:
        """Adds its rows, which can always be met, and returns its power variables in kW."""

    def realise(self, power_w: Array) -> Array:
        """The nearest schedule that the device can really run."""

    def envelope(self, power_w: Array) -> tuple[Array, Array]:
        """The least and most that it will hold in each slot, having run `power_w` until then."""


class Memory(BaseModel):
    """What a steered device must not forget in a restart."""

    held: bool = False
    hands_off_until: float = 0


class Steered(Powered[S], ABC):
    """A device that takes commands. Its safe state is to be released."""

    MODEL: ClassVar[type[BaseModel] | None] = None
    # The reading that repeats the command of that name, and how far the device may round it.
    ECHO: ClassVar[tuple[str, float] | None] = None

    PROMPT: ClassVar[bool] = False  # its power follows a command at once

    memory: Memory
    model: Any = None

    def __init__(self, name: str, settings: S) -> None:
        super().__init__(name, settings)
        self.sent: DeviceCommand = {}
        self.sent_at = 0.0
        self._echoed: Value | None = None
        self._metered_since_command = True

    @abstractmethod
    def reach(self, window_s: float) -> Reach: ...

    @abstractmethod
    def command_for(self, power_w: float) -> DeviceCommand:
        """Called on every step with the power to take now, which is within reach."""

    @abstractmethod
    def prospect(self, outlook: Outlook, first_w: float) -> Prospect:
        """`first_w` is what it will take for the rest of the slot in progress."""

    def learn(self, outlook: Outlook) -> BaseModel | None:
        """A new `model`, if the kind has one."""
        return None

    @property
    def power_w(self) -> float:
        """The grid meter may show a command before the device's own does; that is no change in the load."""
        outdated = not self._metered_since_command and 0 <= self.time - self.sent_at < REPORTS_WITHIN_S
        return self.guess_w() if self.PROMPT and outdated and self.sent else super().power_w

    @property
    def overridden(self) -> bool:
        return 0 < self.memory.hands_off_until - self.time <= HAND_HOLDS_S

    @property
    def ready(self) -> bool:
        return self.fault() is None and not self.overridden

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        self._metered_since_command |= "power_w" in moment.fresh[self.name]
        if self.ECHO is None or not self.sent:
            return
        reading, rounding = self.ECHO
        shown, wanted = self.values.get(reading), self.sent[reading]
        if shown is None:
            self._echoed = None
        elif self._echoed is not None and abs(shown - wanted) > abs(self._echoed - wanted) + 0.05:
            # It had taken our command and now shows another: somebody's hand. Theirs stands.
            self.memory.hands_off_until, self.memory.held = self.time + HAND_HOLDS_S, False
            self.sent, self._echoed = {}, None
        elif abs(shown - wanted) <= rounding:
            self._echoed = shown

    def steer(self, power_w: float) -> DeviceCommand | None:
        """The command to write, if it is new or the device shows that it did not arrive."""
        command = self.command_for(power_w)
        unheard = self.ECHO is not None and self.ECHO[0] in self.values and self._echoed is None
        if command == self.sent and not (unheard and abs(self.time - self.sent_at) >= REPEAT_AFTER_S):
            return None
        self.sent, self.sent_at, self._echoed, self.memory.held = command, self.time, None, True
        self._metered_since_command = False
        return command

    def release(self) -> DeviceCommand:
        self.sent, self._echoed, self.memory.held = {}, None, False
        return RELEASE

    def snapshot(self) -> Self:
        twin = super().snapshot()
        twin.memory = self.memory.model_copy()
        return twin
