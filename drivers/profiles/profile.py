"""A whole profile, whatever it is reached by, and what must hold between its parts."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Annotated, Any, NoReturn, Self, TypeAlias

from pydantic import Field, StrictBool, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from common.toml_file import nearest
from drivers.profiles.about import About
from drivers.profiles.amounts import Amount
from drivers.profiles.sections import (
    AMOUNTS_COMMANDED,
    FIRST,
    FOLDED,
    KINDS,
    LISTED,
    RELEASE,
    Bounds,
    Name,
    Section,
    Step,
)
from local_control.vocabulary import Number, Settings

MOST_REGISTERS = 128
WRITES_PER_DAY = 27  # 100,000 writes in ten years

Raw: TypeAlias = Any  # as the device sends it, and fit for JSON
Key: TypeAlias = tuple[str | int, ...]

RESERVED = {*AMOUNTS_COMMANDED, *(name for kind in KINDS.values() for name in kind.ratings + kind.settings)}


def refuse(key: Key, cause: str) -> NoReturn:
    """From a validator of a whole table, an error at one key in it."""
    error = InitErrorDetails(type="value_error", loc=key, input=None, ctx={"error": ValueError(cause)})
    raise ValidationError.from_exception_data("profile", [error])


class ProfileRegister(Settings, ABC):
    """The keys that a register has over both Modbus and HTTP."""

    scale: Number = 1
    absent: Annotated[tuple[Number, ...], LISTED, Field(max_length=16)] | None = None
    valid: Bounds | None = None
    stored: StrictBool = True
    writes_per_day: Annotated[int, Field(strict=True, ge=2, le=100_000)] = WRITES_PER_DAY

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    @property
    @abstractmethod
    def place(self) -> str | int:
        """Where it is written. What the box remembers of it is filed under this."""

    @property
    @abstractmethod
    def readable(self) -> bool: ...

    @property
    def writable(self) -> bool:
        return True

    @property
    def is_text(self) -> bool:
        return False

    @property
    def exponent_name(self) -> str | None:
        return None

    @abstractmethod
    def follows(self, other: Self) -> bool:
        """Whether one request can write the other and then this one."""

    @abstractmethod
    def decode(self, raw: Raw) -> float | str | None:
        """Not yet scaled. None if it holds no value."""

    @abstractmethod
    def encode(self, value: float | str) -> Raw:
        """Raises `ValueError` if it does not fit."""

    def holds(self, number: float) -> bool:
        least, most = self.valid or (number, number)
        return least <= number <= most and number not in (self.absent or ())


class Parameter(Settings):
    label: Annotated[str, Field(min_length=1, max_length=300)]
    default: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _default_is_allowed(self) -> Self:
        if self.default is not None and (cause := self.against(self.default)):
            refuse(("default",), cause)
        return self

    def against(self, value: float) -> str | None:
        if self.min is not None and value < self.min:
            return f"must be at least {self.min:g}"
        return f"must be at most {self.max:g}" if self.max is not None and value > self.max else None


class DeviceProfile(Settings):
    """Each transport adds its own table, and its own kind of register."""

    name: Annotated[str, Field(min_length=1, max_length=100)]
    about: About | None = None
    parameters: Annotated[dict[Name, Parameter], FOLDED, Field(max_length=16)] = {}  # noqa: RUF012
    registers: Mapping[str, ProfileRegister]
    grid_meter: Section | None = None
    pv: Section | None = None
    battery: Section | None = None
    hvac: Section | None = None
    water_heater: Section | None = None

    @property
    def sections(self) -> dict[str, Section]:
        return {kind: section for kind in KINDS if (section := getattr(self, kind))}

    def manner(self) -> Hashable:
        """What, beside registers and sections, decides what is written."""
        return None

    def amounts_in(self, steps: Iterable[Step]) -> list[Amount]:
        """Not the texts, which are written as they stand."""
        pairs = [pair for step in steps for pair in step.amounts.items()]
        return [amount for name, amount in pairs if not self.registers[name].is_text]

    def with_exponents(self, names: Iterable[str]) -> set[str]:
        """The registers among these names, and those that scale them."""
        registers = self.registers.keys() & set(names)
        return registers | {name for each in registers if (name := self.registers[each].exponent_name)}

    @model_validator(mode="after")
    def _hangs_together(self) -> Self:
        if not self.sections:
            raise ValueError(f"needs a section for at least one of {', '.join(KINDS)}")
        for table, taken in ("parameters", RESERVED), ("registers", RESERVED | self.parameters.keys()):
            for name in sorted(getattr(self, table).keys() & taken):
                refuse((table, name), "is already the name of a command, a setting or a parameter")
        for name, register in self.registers.items():
            if exponent := register.exponent_name:
                key = "registers", name, "exponent"
                self._check_amount(key, Amount(of=exponent), self.registers)
                if self.registers[exponent].exponent_name:
                    refuse(key, f"{exponent!r} has an exponent of its own")
        for kind, section in self.sections.items():
            self._check_readings(kind, section)
            self._check_lists(kind, section)
            self._check_steps(kind, section)
        return self

    def _check_readings(self, kind: str, section: Section) -> None:
        if not (section.readings or section.steps):
            refuse((kind,), "needs readings or steps")
        for table in "readings", "ratings":
            _check_known((kind, table), getattr(section, table), getattr(KINDS[kind], table))
        if section.phases and kind != "grid_meter":
            refuse((kind, "phases"), "is only for a grid_meter")
        for key in sorted({"charges_on_hold", "fast"} & section.model_fields_set):
            if kind != "battery":
                refuse((kind, key), "is only for a battery")
        for key_in, amount in section.amounts_read():
            self._check_amount((kind, *key_in), amount, self.registers.keys() | self.parameters.keys())

    def _check_lists(self, kind: str, section: Section) -> None:
        known, steps = KINDS[kind], section.steps
        lists = {name for command in known.commands for name in known.lists_of(command)}
        _check_known((kind, "steps"), steps, lists and lists | {FIRST, RELEASE})
        for command, sets in known.commands.items():
            if (given := steps.keys() & known.lists_of(command)) and command not in section.commands(kind):
                lacking = [name for name in sets[-1] if name not in steps]
                refuse((kind, "steps"), f"has {min(given)}, and so needs {' and '.join(lacking)} too")
        if "power" in steps and steps.keys() & {"power_charge", "power_discharge"}:
            refuse((kind, "steps", "power"), "cannot stand beside power_charge or power_discharge")
        if steps and not section.commands(kind):
            refuse((kind, "steps"), f"has no list for a command, such as {min(lists)}")
        if steps and RELEASE not in steps:
            refuse((kind, "steps"), "needs a release: the steps that give the device its own control back")
        for name in sorted(steps.keys() - {FIRST}):
            watched = section.watchdog_s and not section.unwatched
            if not any(step.registers for step in section.steps_of(name)) and not (
                name == RELEASE and watched
            ):
                unless = ", unless the device has a watchdog_s that ends every command" * (name == RELEASE)
                refuse((kind, "steps", name), f"must write something{unless}")
        if section.watchdog_s and not (section.repeat_s and section.repeat_s <= section.watchdog_s / 2):
            refuse((kind, "watchdog_s"), "needs a repeat_s of at most half as long")
        _check_known((kind, "unwatched"), section.unwatched, steps.keys() & lists)

    def _check_steps(self, kind: str, section: Section) -> None:
        known = KINDS[kind]
        names = {*self.registers, *self.parameters, *known.ratings, *known.settings}
        commands = section.commands(kind)
        for name, steps in section.steps.items():
            served = {each for each in commands if name == FIRST or name in known.lists_of(each)}
            commanded = served.intersection(AMOUNTS_COMMANDED) if len(served) == 1 else set()
            for index, step in enumerate(steps):
                self._check_step((kind, "steps", name, index), step, names | commanded)
            # A power that no register gets would run the device at whatever it held before.
            if commanded and name not in (FIRST, "power_zero"):
                used = [amount.names() for amount in self.amounts_in(section.steps_of(name))]
                if not commanded <= set().union(*used):
                    refuse((kind, "steps", name), f"never writes {commanded.pop()}")

    def _check_step(self, key: Key, step: Step, names: Collection[str]) -> None:
        at = (*key, "write" if step.write else "restore")
        _check_known(at, step.registers, self.registers)
        for one, other in pairwise(step.registers):
            if not self.registers[other].follows(self.registers[one]):
                refuse(at, f"{other!r} cannot follow {one!r} in one request; write them in two steps")
        for name in step.registers:
            register, amount = self.registers[name], step.amounts.get(name)
            if not register.writable:
                refuse(at, f"{name!r} is only for reading")
            if amount is None:
                if not register.readable:
                    refuse(at, f"{name!r} cannot be read, so write a value to it")
            elif not register.is_text:
                self._check_amount((*key, "value" if step.write else "otherwise"), amount, names)
                self._check_fit(key, register, amount)
            elif not isinstance(amount.of, str) or amount.model_fields_set != {"of"}:
                refuse(key, f"{name!r} takes a text")

    def _check_fit(self, key: Key, register: ProfileRegister, amount: Amount) -> None:
        if not (amount.names() or register.exponent_name) and (value := amount.value({})) is not None:
            try:
                register.encode(value / register.scale)
            except ValueError as error:
                refuse(key, str(error))

    def _check_amount(self, key: Key, amount: Amount, names: Collection[str]) -> None:
        for part in amount.parts():
            if part.name is None:
                continue
            _check_known(key, [part.name], names)
            if register := self.registers.get(part.name):
                if not register.readable:
                    refuse(key, f"{part.name!r} cannot be read")
                if register.is_text and not part.map:
                    refuse(key, f"{part.name!r} is a text, and needs a map")


def _check_known(key: Key, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            hint = f"the nearest is {nearest(name, sorted(known))!r}" if known else "nothing is"
            refuse(key, f"{name!r} is not known here; {hint}")
