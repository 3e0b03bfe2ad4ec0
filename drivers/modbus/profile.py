"""The short form of a profile: one list of readings, which any kind of device may use."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from drivers.modbus.registers import MOST_WORDS, Register, Table, Type, Words, Write, batched
from drivers.phases import Phase, currents
from drivers.profiles.about import About
from local_control.vocabulary import ANY_CASE, PHASES, DeviceCommand, Number, Settings, Value

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("profiles").glob("*.toml"))}

Name = Annotated[str, ANY_CASE]


def has_sections(keys: Iterable[str]) -> bool:
    """Whether a file with these keys is a profile in the long form."""
    long_form = {"registers", "modbus", "grid_meter", "pv", "battery", "hvac", "water_heater"}
    return any(key.strip().lower() in long_form for key in keys)


class _Place(Settings):
    address: Annotated[int, Field(ge=0, le=65_534)]  # as on the wire, from 0
    type: Annotated[Type, ANY_CASE] = "uint16"
    low_word_first: bool = False

    @property
    def at(self) -> Register:
        return Register(self.address, self.type, self.low_word_first)


class Point(_Place):
    scale: Number = 1  # ours is the register times this

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    def read(self, words: Words) -> float | None:
        value = self.at.read(words)
        return None if value is None else value * self.scale


class PhasePoints(Settings):
    """One phase of a meter whose currents have no sign."""

    current_a: Point
    power_w: Point  # gives the sign
    voltage_v: Point | None = None  # tells whether the phase is connected

    @property
    def points(self) -> list[Point]:
        return [self.current_a, self.power_w, *([self.voltage_v] if self.voltage_v else [])]


class Constant(_Place):
    value: Number


class Profile(Settings):
    name: str
    about: About | None = None
    table: Annotated[Table, ANY_CASE] = "holding"
    widest_gap: Annotated[int, Field(ge=0, le=MOST_WORDS)] = 0  # unused registers that a request may cross
    readings_at: Annotated[dict[Name, Point], Field(alias="readings", min_length=1, max_length=32)]
    commands: Annotated[dict[Name, Point], Field(max_length=8)] = {}  # noqa: RUF012
    take_control: Annotated[tuple[Constant, ...], Field(max_length=8)] = ()  # written before a command
    repeat_s: Annotated[Number, Field(ge=1, le=3600)] | None = None
    phases: Annotated[tuple[PhasePoints, ...], Field(max_length=len(PHASES))] = ()  # from L1 on

    @cached_property
    def spans(self) -> list[range]:
        points = [*self.readings_at.values(), *(point for phase in self.phases for point in phase.points)]
        return batched((point.at for point in points), self.widest_gap)

    def readings(self, words: Words) -> dict[str, Value]:
        raw = {name: point.read(words) for name, point in self.readings_at.items()}
        phases = [Phase(*(point.read(words) for point in phase.points)) for phase in self.phases]
        readings = {name: value for name, value in raw.items() if value is not None}
        return readings | currents(phases, readings.get("power_w"))

    def writes(self, command: DeviceCommand) -> list[Write]:
        given = [(point, command[name]) for name, point in self.commands.items() if name in command]
        first = [Write(constant.at, constant.value) for constant in self.take_control]
        return first + [Write(point.at, value / point.scale) for point, value in given]
