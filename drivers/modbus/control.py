"""Writes commands to a Modbus device so that they can be undone."""

import time
from typing import Any

from drivers.modbus.bus import Bus, RefusedError, UnitError
from drivers.modbus.registers import Layout, Write
from drivers.part import Part
from local_control.vocabulary import DeviceCommand


class Control:
    """Each register is read before it is first written. A release puts those values back."""

    def __init__(self, bus: Bus, unit: int, layout: Layout, part: Part[Any]) -> None:
        self._bus, self._unit, self._layout, self._part = bus, unit, layout, part
        self._standing: dict[int, list[int]] = {}
        self._renewed_at = 0.0

    @property
    def renew_in_s(self) -> float | None:
        """When the command in force must be written again, or the device drops it."""
        if not (self._standing and self._layout.repeat_s):
            return None
        return max(self._renewed_at + self._layout.repeat_s - time.monotonic(), 0)

    async def carry_out(self, command: DeviceCommand) -> None:
        if command.get("release"):
            async with self._bus.undisturbed():
                await self._restore()
            return
        if not self.renew_in_s:
            self._standing, self._renewed_at = {}, time.monotonic()
        try:
            writes = [(write, write.register.words(write.value)) for write in self._layout.writes(command)]
        except ValueError as error:
            raise UnitError(f"{error}; check the profile's scale") from None
        # After a failure on the way, nothing is known to stand.
        standing, self._standing, changed = self._standing, {}, False
        async with self._bus.undisturbed():
            for write, words in writes:
                if standing.get(write.register.address) != words or (write.again and changed):
                    await self._save(write)
                    await self._write(write.register.address, words, write.optional)
                    standing[write.register.address], changed = words, True
        self._standing = standing

    async def _save(self, write: Write) -> None:
        before, register = self._part.memory.get("before", []), write.register
        if any(address == register.address for address, *_ in before):
            return
        try:
            value = register.read(await self._bus.read(self._unit, "holding", register.addresses))
        except RefusedError:
            value = None
        value = write.neutral if value is None else value
        words = None if value is None else register.words(value)
        self._part.remember(before=[*before, [register.address, words, write.optional]])
        await self._part.until_kept()

    async def _restore(self) -> None:
        self._standing, refused = {}, []
        # Last written first: that is the switch. A value may be refused until another is back.
        for address, words, optional in reversed(self._part.memory.get("before", [])):
            try:
                if words is not None:
                    await self._write(address, words, optional)
            except RefusedError:
                refused.append((address, words))
        for address, words in refused:
            await self._bus.write(self._unit, address, words)

    async def _write(self, address: int, words: list[int], optional: bool) -> None:
        try:
            await self._bus.write(self._unit, address, words)
        except RefusedError:
            if not optional:
                raise
