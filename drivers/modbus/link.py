"""A profile's registers on a Modbus line."""

from collections.abc import Collection, Mapping
from contextlib import AbstractAsyncContextManager

from drivers.modbus.bus import Bus, RefusedError
from drivers.modbus.device_profile import ModbusProfile
from drivers.modbus.registers import Table, joined


class ModbusLink:
    def __init__(self, bus: Bus, unit: int, profile: ModbusProfile) -> None:
        self._bus, self._unit, self._modbus, self._registers = bus, unit, profile.modbus, profile.registers

    def undisturbed(self) -> AbstractAsyncContextManager[None]:
        return self._bus.undisturbed()

    async def read(self, names: Collection[str]) -> dict[str, list[int]]:
        raw: dict[str, list[int]] = {}
        optional = sorted(name for name in names if self._registers[name].optional)
        for name in optional:
            try:
                raw |= await self._read([name])
            except RefusedError:
                continue
        return raw | await self._read(set(names) - set(optional))

    async def write(self, values: Mapping[str, list[int]]) -> None:
        first = self._registers[next(iter(values))]
        words = [word for each in values.values() for word in each]
        function, only = first.function or self._modbus.function, first.function is not None
        await self._bus.write(self._unit, first.address, words, function, only)

    async def _read(self, names: Collection[str]) -> dict[str, list[int]]:
        raw: dict[str, list[int]] = {}
        tables: tuple[Table, ...] = "input", "holding"
        for table in tables:
            wanted = {
                name: self._with_exponent(name) for name in names if self._registers[name].table == table
            }
            for span in joined(wanted.values(), self._modbus.widest_gap, self._modbus.most_words):
                words = await self._bus.read(self._unit, table, span)
                inside = [name for name, own in wanted.items() if own[0] in span and own[-1] in span]
                raw |= {name: [words[at] for at in self._registers[name].span] for name in inside}
        return raw

    def _with_exponent(self, name: str) -> range:
        """An exponent may change with its value, so a second request could give a tenfold reading."""
        register = self._registers[name]
        exponent = self._registers[register.exponent or name]
        spans = register.span, exponent.span
        both = range(min(span.start for span in spans), max(span.stop for span in spans))
        return both if exponent.table == register.table and len(both) <= self._modbus.most_words else spans[0]
