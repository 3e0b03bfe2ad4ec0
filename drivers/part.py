"""One driver's share of one device: where its readings go, and where its commands come from."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, TypeVar

from local_control.vocabulary import ANY_CASE, CURRENTS, LOST, DeviceCommand, Number, Settings, Value

# A failure that is over within this time leaves the last readings standing.
STALE_AFTER_S = 30


class PartSettings(Settings):
    """The keys that every driver takes."""

    type: Annotated[str, ANY_CASE]
    readings: tuple[Annotated[str, ANY_CASE], ...] | None = None  # these come from this driver alone
    offsets: dict[Annotated[str, ANY_CASE], Number] = {}  # noqa: RUF012
    invert: bool = False  # its power and currents have the opposite sign


S = TypeVar("S", bound=PartSettings)


@dataclass(frozen=True)
class Role:
    """What a driver is told about the device that it serves."""

    device: str
    kind: str
    readings: frozenset[str]
    # The commands that go through this driver, each with a safe value in case the one before is unknown.
    commands: Mapping[str, Value | None] = field(default_factory=dict)
    cools: bool = False
    ratings: Mapping[str, Any] = field(default_factory=dict)  # the device's settings, such as max_charge_w
    connection: Mapping[str, Any] = field(default_factory=dict)  # the grid meter's, such as max_current_a


class Part(Generic[S]):
    def __init__(
        self,
        role: Role,
        settings: S,
        on_readings: Callable[[Mapping[str, object]], None],
        memory: Mapping[str, Any] | None = None,
        device_values: dict[str, object] | None = None,
        glance: bool = False,
    ) -> None:
        self.role, self.settings, self._on_readings = role, settings, on_readings
        self.glance = glance  # it is read once, now, and nothing is written
        self.values: dict[str, object] = {}
        self.device_values = {} if device_values is None else device_values  # from all its drivers
        self.fault: str | None = None
        self.write_fault: str | None = None
        self.warning: str | None = None  # what the installer should know of a device that works
        self.heard, self.idle = asyncio.Event(), asyncio.Event()
        self.idle.set()
        self.memory, self.memory_changed = dict(memory or {}), False
        self.keep: Callable[[], Awaitable[None]] | None = None  # stores the memory
        self.forgetful = False  # the store has lost, or could not take, what the device had before
        self._command: DeviceCommand = {}
        self._waiting = asyncio.Event()
        self._going_stale: asyncio.TimerHandle | None = None

    def report(self, raw: Mapping[str, object]) -> None:
        """The device has answered, perhaps with nothing new."""
        readings = {name: self._adjusted(name, raw[name]) for name in raw if name in self.role.readings}
        self.fault = None
        self.heard.set()
        if self._going_stale:
            self._going_stale.cancel()
            self._going_stale = None
        self.values |= readings
        self.device_values |= readings
        self._on_readings(readings)

    def fail(self, cause: str, for_certain: bool = False) -> None:
        self.fault = cause
        self.heard.set()
        if for_certain:
            self._withdraw()
        elif not self._going_stale:
            self._going_stale = asyncio.get_running_loop().call_later(STALE_AFTER_S, self._withdraw)

    def write(self, command: DeviceCommand) -> None:
        """Never blocks or fails. A device that is out of reach gets its newest command when it is back."""
        self._command = dict(command)
        self.idle.clear()
        self._waiting.set()

    async def next_command(self) -> DeviceCommand:
        """The newest command. It is given again until it has been `carried_out`."""
        await self._waiting.wait()
        return self._command

    def carried_out(self, command: DeviceCommand) -> None:
        if command.get("release"):
            self.remember(before=None, written=None)
            self.forgetful = False
        if command is self._command:
            self._waiting.clear()
            self.idle.set()

    async def undoably(self, command: DeviceCommand) -> dict[str, Value]:
        """The values to write, for a device that knows no release: that restores what it had before."""
        before: dict[str, Value] = dict(self.memory.get("before", {}))
        if self.forgetful and self.role.commands.get("on"):
            before.setdefault("on", True)
        # A setpoint that somebody has chosen since is theirs to keep. A plug that is off may only have
        # lost power.
        setpoint_c, written = self.values.get("setpoint_c"), self.memory.get("written", [])
        ours = [*written, before.get("setpoint_c", math.inf)]
        if isinstance(setpoint_c, int | float) and all(abs(setpoint_c - each) > 0.3 for each in ours):
            before.pop("setpoint_c", None)
        if command.get("release"):
            # An appliance's plug was off only to hand it over, and switching it off again could end a run.
            return {"on": True} if self.role.kind == "appliance" else before
        for name in command.keys() - before.keys():
            shown = self.values.get(name)
            if (
                known := shown if isinstance(shown, int | float) else self.role.commands.get(name)
            ) is not None:
                before[name] = known
        self.remember(before=before)
        if "setpoint_c" in command:
            # What it shows is ours or is in `before`, and must stay known however many writes it ignores.
            shown_c = [setpoint_c] if isinstance(setpoint_c, int | float) else []
            self.remember(written=[*shown_c, *written[-2:], command["setpoint_c"]])
        await self.until_kept()
        return dict(command)

    async def until_kept(self) -> None:
        """Comes before a write, so that it can be undone however the agent dies."""
        if self.memory_changed and self.keep:
            await self.keep()

    def remember(self, **values: Any) -> None:
        """Kept through a restart. None forgets."""
        memory = {key: value for key, value in (self.memory | values).items() if value is not None}
        self.memory, self.memory_changed = memory, self.memory_changed or memory != self.memory

    def _adjusted(self, name: str, value: object) -> object:
        if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e15:
            return value
        if self.settings.invert and name in ("power_w", *CURRENTS.values()):
            value = -value
        return round(value + self.settings.offsets.get(name, 0), 4)

    def _withdraw(self) -> None:
        if self.values:
            self._on_readings({LOST: list(self.values)})
        for name in self.values:
            self.device_values.pop(name, None)
        self.values = {}
