"""The home's drivers as one: keeps them running, gathers their readings, and hands out commands."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from agent.wiring import Wiring
from common.backoff import Backoff
from drivers.driver import DriverError
from drivers.part import Part
from local_control.journal import Record
from local_control.vocabulary import LOST, RELEASE, DeviceCommand, Readings

log = logging.getLogger(__name__)


class Devices:
    """Runs every driver, and reconnects those that fail."""

    def __init__(self, wiring: Wiring, saved: Mapping[str, Any], glance: bool = False) -> None:
        """`saved` is the store's `state` table. With `glance`, nothing is ever written."""
        self._readings: dict[str, dict[str, Any]] = {}
        self._parts: dict[str, Part[Any]] = {}
        self.values: dict[str, dict[str, object]] = {name: {} for name in wiring}
        self.powers_heard = Counter[str]()  # tells a new reading from one that stands
        for name, wires in wiring.items():
            for index, (role, settings) in enumerate(wires):
                key, heard = f"driver:{name}:{index}:{settings.type}", partial(self._heard, name)
                self._parts[key] = Part(role, settings, heard, saved.get(key), self.values[name], glance)
        self.parts = list(self._parts.values())
        self._writers = {part.role.device: part for part in self.parts if part.role.commands}

    def keep_with(self, keep: Callable[[list[Record]], Awaitable[None]], forgetful: bool) -> None:
        """`keep` stores the drivers' memories before they write. `forgetful` says that those may be lost."""
        for part in self.parts:
            part.keep, part.forgetful = lambda: keep(self.take_records()), forgetful

    def never_took(self, names: Collection[str]) -> None:
        """These have not been steered, so a release has nothing to undo but what their drivers remember."""
        for part in self.parts:
            part.forgetful &= part.role.device not in names

    async def run(self) -> None:
        lines: dict[Hashable, list[Part[Any]]] = {}
        for part in self.parts:
            lines.setdefault((part.settings.type, part.settings.line()), []).append(part)
        async with asyncio.TaskGroup() as group:
            for parts in lines.values():
                group.create_task(_keep_serving(parts))
            await asyncio.Event().wait()  # a home that is being set up has no line yet

    def take_readings(self) -> Readings:
        """The newest value of each reading that has arrived since the last call."""
        readings, self._readings = self._readings, {}
        return readings

    def take_records(self) -> list[Record]:
        changed = {key: part for key, part in self._parts.items() if part.memory_changed}
        for part in changed.values():
            part.memory_changed = False
        return [Record("state", key, part.memory or None) for key, part in changed.items()]

    def write(self, commands: Mapping[str, DeviceCommand]) -> None:
        for name, command in commands.items():
            self._writers[name].write(command)

    async def release(self, patience_s: float) -> list[str]:
        """Hands every device back, and names those that could not be reached."""
        self.write(dict.fromkeys(self._writers, RELEASE))
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                for part in self.parts:
                    await part.idle.wait()
        return [part.role.device for part in self.parts if not part.idle.is_set()]

    def faults(self) -> list[str]:
        """Devices with the same trouble share a line."""
        troubled: dict[str, dict[str, None]] = {}
        for part in self.parts:
            if fault := part.fault or part.write_fault:
                troubled.setdefault(fault, {})[part.role.device] = None
        return [f"{', '.join(names)}: {fault}" for fault, names in troubled.items()]

    def warnings(self) -> list[str]:
        return [f"{part.role.device}: {part.warning}" for part in self.parts if part.warning]

    def _heard(self, name: str, readings: Mapping[str, Any]) -> None:
        self.powers_heard[name] += "power_w" in readings
        waiting = self._readings.setdefault(name, {})
        for lost in readings.get(LOST, ()):
            waiting.pop(lost, None)
        lost = [*waiting.get(LOST, ()), *readings.get(LOST, ())]
        waiting.update(readings, **({LOST: lost} if lost else {}))


async def _keep_serving(parts: Sequence[Part[Any]]) -> None:
    backoff, cause = Backoff(), ""
    while True:
        try:
            await parts[0].settings.serve(parts)
        except DriverError as error:
            cause = str(error)
        except Exception:  # A fault in one driver or its library must not stop the others.
            if cause != (cause := f"its {parts[0].settings.type} driver failed; the log says why"):
                log.exception("%s: the driver failed", parts[0].role.device)
        for part in parts:
            part.fail(cause)
        await backoff.wait()
