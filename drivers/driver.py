"""What the agent asks of a driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Protocol, TypeAlias

from local_control.vocabulary import ANY_CASE, DeviceCommand, Settings

# Called on the event loop with a device's name and what it sent. The core screens the values.
OnReadings: TypeAlias = Callable[[str, Mapping[str, object]], None]


class Driver(Protocol):
    """Serves all devices of one driver type, so that they can share a connection or a bus."""

    async def run(self) -> None:
        """Delivers readings until cancelled. It reconnects by itself."""

    def write(self, device: str, command: DeviceCommand) -> None:
        """Never blocks or fails. A device that is out of reach gets its newest command when it is back."""

    async def flush(self) -> None:
        """Returns when every command has gone out."""

    def faults(self) -> list[str]: ...


class DriverSettings(Settings, ABC):
    type: Annotated[str, ANY_CASE]

    @abstractmethod
    def describe(self) -> str:
        """What was understood, in the words of `osb check`."""

    @abstractmethod
    def lacks_for_commands(self) -> str | None:
        """The key that must be set before commands can be written, if any."""

    @classmethod
    @abstractmethod
    def driver(cls, devices: Mapping[str, Any], on_readings: OnReadings) -> Driver:
        """The driver for `devices`, whose settings are all of this class."""
