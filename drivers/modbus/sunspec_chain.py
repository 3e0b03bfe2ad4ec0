"""The chain of models in which a SunSpec device lists its registers. Offsets count from a model's ID."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from drivers.modbus.bus import Bus, RefusedError, UnitError
from drivers.modbus.registers import Register, Type, Words, batched

BASES = (40_000, 0, 50_000)
MARK = [0x5375, 0x6E53]  # "SunS"
MOST_MODELS = 100


@dataclass(frozen=True)
class Point:
    offset: int
    type: Type = "uint16"
    exponent_at: int | None = None


@dataclass(frozen=True)
class Chain:
    bus: Bus
    unit: int
    starts: Mapping[int, int]  # the address of each model
    repeats: Sequence[tuple[int, int]] = ()  # models that come again, and where

    @classmethod
    async def walk(cls, bus: Bus, unit: int) -> "Chain":
        address, starts = await _base(bus, unit) + 2, dict[int, int]()
        repeats = []
        for _ in range(MOST_MODELS):
            try:
                model, length = (await bus.read(unit, "holding", range(address, address + 2))).values()
            except RefusedError:
                break  # Some leave out the end mark.
            if model in (0, 0xFFFF) or address + length > 65_000:
                break
            if starts.setdefault(model, address) != address:
                repeats.append((model, address))
            address += 2 + length
        return cls(bus, unit, starts, repeats)

    def each(self, model: int) -> list["Chain"]:
        """A chain for every time that the model comes."""
        again = [replace(self, starts={model: start}) for other, start in self.repeats if other == model]
        return [self, *again] if model in self.starts else []

    async def name(self) -> str:
        """Maker and model."""
        return await self.text(1, 2, 32) if 1 in self.starts else "SunSpec device"

    async def text(self, model: int, offset: int, length: int) -> str:
        first = self.starts[model] + offset
        words = await self.bus.read(self.unit, "holding", range(first, first + length))
        text = struct.pack(f">{length}H", *words.values()).decode("ascii", "ignore")
        return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())

    def at(self, model: int, offset: int, kind: Type = "uint16") -> Register:
        return Register(self.starts[model] + offset, kind)

    def registers(self, model: int, point: Point) -> list[Register]:
        exponent = [self.at(model, point.exponent_at, "int16")] if point.exponent_at else []
        return [self.at(model, point.offset, point.type), *exponent]

    async def value(self, model: int, point: Point) -> float | None:
        registers = self.registers(model, point)
        return scaled(registers, await self.words(batched(registers, 50)))

    async def words(self, spans: Sequence[range]) -> Words:
        words: dict[int, int] = {}
        for span in spans:
            words |= await self.bus.read(self.unit, "holding", span)
        return words

    async def step(self, model: int, exponent_at: int) -> float:
        """What one count of a scaled register is worth."""
        exponent = await self.value(model, Point(exponent_at, "int16"))
        if exponent is None or abs(exponent) > 10:
            raise UnitError(f"its SunSpec model {model} cannot be used; enable Modbus control on the device")
        return float(10**exponent)

    def first(self, models: Mapping[int, object]) -> int | None:
        return next((model for model in self.starts if model in models), None)


async def _base(bus: Bus, unit: int) -> int:
    for base in BASES:
        try:
            if list((await bus.read(unit, "holding", range(base, base + 2))).values()) == MARK:
                return base
        except RefusedError:
            continue
    raise RefusedError(f"unit {unit} is no SunSpec device; enable SunSpec on it, or choose another profile")


def scaled(registers: list[Register], words: Words) -> float | None:
    value, exponent = registers[0].read(words), registers[1].read(words) if registers[1:] else 0
    return None if value is None or exponent is None or abs(exponent) > 10 else float(value * 10**exponent)
