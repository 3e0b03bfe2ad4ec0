"""A profile with sections, over Modbus: its table `modbus`, and its registers."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, ValidationError, model_validator

from drivers.modbus.registers import MOST_WORDS, PROTOCOLS_WORDS, Register, Table, Type
from drivers.profiles.profile import MOST_REGISTERS, DeviceProfile, ProfileRegister, refuse
from drivers.profiles.sections import FOLDED, Name
from drivers.profiles.settings import Interval, Timeout
from local_control.vocabulary import ANY_CASE, Number, Settings, fold_keys

Address = Annotated[int, Field(strict=True, ge=0, le=65_535)]  # as on the wire, from 0
Function = Literal[6, 16]
MOST_WRITTEN = 123  # words in one request


class Modbus(Settings):
    port: Annotated[int, Field(strict=True, ge=1, le=65_535)] = 502
    unit: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    baud: Annotated[int, Field(ge=1200, le=230_400)] | None = None
    timeout_s: Timeout | None = None
    every_s: Interval | None = None
    connect_delay_s: Annotated[Number, Field(ge=0, le=30)] = 0
    request_gap_s: Annotated[Number, Field(ge=0, le=5)] = 0
    table: Annotated[Table, ANY_CASE] = "holding"
    low_word_first: StrictBool = False
    function: Function = 16
    widest_gap: Annotated[int, Field(strict=True, ge=0, le=PROTOCOLS_WORDS)] = 0
    most_words: Annotated[int, Field(strict=True, ge=4, le=PROTOCOLS_WORDS)] = MOST_WORDS


class ModbusRegister(ProfileRegister):
    address: Address
    table: Annotated[Table, ANY_CASE] = "holding"
    type: Annotated[Type, ANY_CASE] = "uint16"
    low_word_first: StrictBool = False
    function: Function | None = None  # and never the other
    read_at: Address | None = None
    write_only: StrictBool = False
    optional: StrictBool = False
    exponent: Name | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if max(self.written.addresses.stop, self.span.stop) > 2**16:
            refuse(("address",), f"leaves no room for its {len(self.span)} words")
        if self.function == 6 and len(self.span) > 1:
            refuse(("function",), f"6 writes one word, and {self.type} has {len(self.span)}")
        if self.optional and self.exponent:
            refuse(("optional",), "is asked for by itself, and so cannot be read together with an exponent")
        return self

    @cached_property
    def written(self) -> Register:
        return Register(self.address, self.type, self.low_word_first)

    @cached_property
    def span(self) -> range:
        """Where it is read."""
        start = self.address if self.read_at is None else self.read_at
        return range(start, start + len(self.written.addresses))

    @property
    def place(self) -> int:
        return self.address

    @property
    def readable(self) -> bool:
        return not self.write_only

    @property
    def writable(self) -> bool:
        """The holding register at an input register's address is another one."""
        return self.table == "holding" or self.write_only or self.read_at is not None

    @property
    def exponent_name(self) -> str | None:
        return self.exponent

    def follows(self, other: Self) -> bool:
        return self.address == other.written.addresses.stop and 6 not in (self.function, other.function)

    def decode(self, raw: list[int]) -> float | None:
        if len(raw) != len(self.span):  # remembered under another profile
            return None
        words = dict(zip(self.written.addresses, raw, strict=True))
        number = self.written.read(words) if self.absent is None else self.written.number(words)
        return number if number is not None and self.holds(number) else None

    def encode(self, value: float | str) -> list[int]:
        words = self.written.words(number := float(value))
        if not self.holds(number if self.type == "float32" else round(number)):
            raise ValueError(f"the value is not valid for register {self.address}")
        return words


class ModbusProfile(DeviceProfile):
    modbus: Modbus = Modbus()
    registers: Annotated[dict[Name, ModbusRegister], FOLDED, Field(min_length=1, max_length=MOST_REGISTERS)]

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        """Gives each register the profile's table and word order, unless it has its own."""
        top = fold_keys(given) if isinstance(given, Mapping) else {}
        if not isinstance(top.get("registers"), Mapping):
            return given
        try:
            usual = Modbus.model_validate(top.get("modbus", {})).model_dump(
                include={"table", "low_word_first"}
            )
        except ValidationError:  # It is named later, at its own key.
            return given
        registers = {
            name: usual | fold_keys(each) if isinstance(each, Mapping) else each
            for name, each in top["registers"].items()
        }
        return top | {"registers": registers}

    @model_validator(mode="after")
    def _fits_the_protocol(self) -> Self:
        for kind, section in self.sections.items():
            for step in section.every_step():
                if sum(len(self.registers[name].span) for name in step.registers) > MOST_WRITTEN:
                    refuse((kind, "steps"), f"a step writes at most {MOST_WRITTEN} words")
        return self

    def manner(self) -> Hashable:
        return self.modbus.function
