"""The home's drivers as one: gathers what they read, and passes each command to the right one."""

import asyncio
from collections.abc import Mapping

from drivers.driver import Driver, DriverSettings
from local_control.vocabulary import DeviceCommand, Readings


class Devices:
    def __init__(self, settings: Mapping[str, DriverSettings]) -> None:
        self._readings: dict[str, dict[str, object]] = {}
        self._drivers: list[Driver] = []
        self._serving: dict[str, Driver] = {}
        for shape in dict.fromkeys(type(each) for each in settings.values()):
            served = {name: each for name, each in settings.items() if type(each) is shape}
            self._drivers.append(shape.driver(served, self._heard))
            self._serving |= dict.fromkeys(served, self._drivers[-1])

    async def run(self) -> None:
        await asyncio.gather(*(driver.run() for driver in self._drivers))

    def take_readings(self) -> Readings:
        """The newest value of each reading that has arrived since the last call."""
        readings, self._readings = self._readings, {}
        return readings

    def write(self, commands: Mapping[str, DeviceCommand]) -> None:
        for name, command in commands.items():
            self._serving[name].write(name, command)

    async def flush(self) -> None:
        await asyncio.gather(*(driver.flush() for driver in self._drivers))

    def faults(self) -> list[str]:
        return [fault for driver in self._drivers for fault in driver.faults()]

    def _heard(self, name: str, readings: Mapping[str, object]) -> None:
        self._readings.setdefault(name, {}).update(readings)
