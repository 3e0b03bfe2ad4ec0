"""A profile's section for one kind of device: its readings, and the steps that steer it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from drivers.profiles.amounts import Amount, Values
from local_control.vocabulary import (
    ANY_CASE,
    CURRENTS,
    PHASES,
    BatteryMode,
    DeviceCommand,
    Number,
    Settings,
    fold_keys,
)

Name = Annotated[str, ANY_CASE]
LISTED = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
# Two keys that differ only in letter case would silently become one.
FOLDED = BeforeValidator(lambda given: fold_keys(given) if isinstance(given, Mapping) else given)

FIRST, RELEASE = "first", "release"
SG_READY = "blocked", "normal", "recommended", "forced"


class Kind(NamedTuple):
    readings: tuple[str, ...]
    ratings: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()  # beside the ratings, those that steps may name
    # For each command, the sets of lists that are enough to take it.
    commands: Mapping[str, tuple[tuple[str, ...], ...]] = {}
    optional_lists: Mapping[str, str] = {}  # with the command that each belongs to

    def lists_of(self, command: str) -> set[str]:
        optional = {name for name, owner in self.optional_lists.items() if owner == command}
        return optional.union(*self.commands[command])


KINDS = {
    "grid_meter": Kind(("power_w", "frequency_hz", *CURRENTS.values())),
    "pv": Kind(("power_w",), ("peak_w",), commands={"limit_w": (("limit",),)}),
    "battery": Kind(
        ("power_w", "soc"),
        ("capacity_wh", "max_charge_w", "max_discharge_w", "inverter_w"),
        ("min_soc",),
        {"power_w": (("power",), ("power_charge", "power_discharge")), "mode": (("hold", "charge"),)},
        {"power_zero": "power_w", "normal": "mode"},
    ),
    "hvac": Kind(("power_w", "setpoint_c", "on"), ("rated_w",), commands={"sg_ready": (SG_READY,)}),
    "water_heater": Kind(("power_w", "temperature_c", "on"), ("rated_w",), commands={"on": (("on", "off"),)}),
}
AMOUNTS_COMMANDED = "power_w", "limit_w"  # the commands whose value a step may name


class Step(Settings):
    write: Annotated[tuple[Name, ...], LISTED, Field(max_length=64)] = ()
    value: Annotated[tuple[Amount, ...], LISTED] = ()
    restore: Annotated[tuple[Name, ...], LISTED, Field(max_length=64)] = ()
    otherwise: Annotated[tuple[Amount, ...], LISTED] = ()
    pause_s: Annotated[Number, Field(ge=0, le=30)] = 0
    again: StrictBool = False
    always: StrictBool = False
    optional: StrictBool = False

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if bool(self.write) + bool(self.restore) + bool(self.pause_s) != 1:
            raise ValueError("must have exactly one of the keys write, restore and pause_s")
        if len(self.value) != len(self.write):
            raise ValueError("must have one value for each register in write")
        if self.otherwise and len(self.otherwise) != len(self.restore):
            raise ValueError("otherwise must have one value for each register in restore")
        return self

    @property
    def registers(self) -> tuple[str, ...]:
        return self.write or self.restore

    @property
    def amounts(self) -> dict[str, Amount]:
        """By register."""
        return dict(zip(self.registers, self.value or self.otherwise, strict=False))


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("must be [least, most]")
    return bounds


Bounds = Annotated[tuple[Number, Number], AfterValidator(_ordered)]


class Check(Settings):
    """Something that must be so on the device."""

    value: Amount
    one_of: Annotated[tuple[Number, ...], LISTED, Field(max_length=64)] = ()
    between: Bounds | None = None
    advice: Annotated[str, Field(min_length=1, max_length=300)]
    to_steer: StrictBool = False

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if bool(self.one_of) == bool(self.between):
            raise ValueError("must have exactly one of the keys one_of and between")
        return self

    def passes(self, values: Values) -> bool:
        if (value := self.value.value(values)) is None:
            return False
        value = round(value, 6)
        return self.between[0] <= value <= self.between[1] if self.between else value in self.one_of


class PhaseAmounts(Settings):
    current_a: Amount | None = None
    power_w: Amount
    voltage_v: Amount | None = None

    @model_validator(mode="after")
    def _gives_a_current(self) -> Self:
        if not (self.current_a or self.voltage_v):
            raise ValueError("needs current_a or voltage_v")
        return self

    @property
    def amounts(self) -> dict[str, Amount]:
        return {name: amount for name, amount in self if amount}


class Section(Settings):
    unit: Annotated[int, Field(strict=True, ge=0, le=255)] | None = None
    readings: Annotated[dict[Name, Amount], FOLDED] = {}  # noqa: RUF012
    ratings: Annotated[dict[Name, Amount], FOLDED] = {}  # noqa: RUF012
    phases: Annotated[tuple[PhaseAmounts, ...], Field(max_length=len(PHASES))] = ()
    checks: Annotated[tuple[Check, ...], Field(max_length=16)] = ()
    steps: Annotated[dict[Name, Annotated[tuple[Step, ...], Field(max_length=32)]], FOLDED] = {}  # noqa: RUF012
    repeat_s: Annotated[Number, Field(ge=0.1, le=3600)] | None = None
    watchdog_s: Annotated[Number, Field(ge=1, le=86_400)] | None = None
    unwatched: tuple[Name, ...] = ()  # the lists that the watchdog does not end
    charges_on_hold: StrictBool = False
    fast: StrictBool = True

    def commands(self, kind: str) -> list[str]:
        """Those that it has the steps for, the best first."""
        enough = KINDS[kind].commands.items()
        return [name for name, sets in enough if any(self.steps.keys() >= set(lists) for lists in sets)]

    def list_for(self, command: DeviceCommand) -> str:
        """The name of the list that carries it out."""
        if RELEASE in command:
            return RELEASE
        if "mode" in command:
            name = BatteryMode(round(command["mode"])).name.lower()
            return name if name in self.steps else RELEASE
        if "sg_ready" in command:
            return dict(enumerate(SG_READY, 1))[round(command["sg_ready"])]
        if "on" in command:
            return "on" if command["on"] else "off"
        if "limit_w" in command:
            return "limit"
        if command["power_w"] == 0 and "power_zero" in self.steps:
            return "power_zero"
        return "power" if "power" in self.steps else f"power_{'dis' if command['power_w'] < 0 else ''}charge"

    def steps_of(self, name: str) -> tuple[Step, ...]:
        return self.steps[name] if name == RELEASE else self.steps.get(FIRST, ()) + self.steps[name]

    def every_step(self) -> list[Step]:
        return [step for steps in self.steps.values() for step in steps]

    def amounts_read(self) -> Iterator[tuple[tuple[str | int, ...], Amount]]:
        """The amounts outside the steps, each with its key."""
        for table in "readings", "ratings":
            yield from (((table, name), amount) for name, amount in getattr(self, table).items())
        for index, phase in enumerate(self.phases):
            yield from ((("phases", index, name), amount) for name, amount in phase.amounts.items())
        yield from ((("checks", index, "value"), check.value) for index, check in enumerate(self.checks))
