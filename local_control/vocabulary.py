"""The words that the core, the drivers and the shell share."""

from collections.abc import Mapping
from datetime import UTC, datetime
from enum import IntEnum
from typing import Annotated, Any, Self, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

SLOT_S = 900
SLOT_H = SLOT_S / 3600
SLOTS_PER_DAY = 96
PHASES = 1, 2, 3

Value: TypeAlias = float | bool
# What devices sent since the step before, by device and reading. Unscreened, so of any type.
Readings: TypeAlias = Mapping[str, Mapping[str, object]]
DeviceCommand: TypeAlias = Mapping[str, Value]

RELEASE: DeviceCommand = {"release": True}
# Among the readings of a device: a list of those that are known to hold no longer.
LOST = "lost"
# The weather, both as it was measured and as it is forecast.
OUTDOOR = "outdoor_c"
IRRADIANCE = "irradiance_w_m2"
# A grid meter's reading for each phase, positive when imported.
CURRENTS = {phase: f"current_l{phase}_a" for phase in PHASES}


class BatteryMode(IntEnum):
    """The command `mode`, for a battery that takes no power."""

    NORMAL = 1  # it keeps the grid meter at nothing, by its own control
    HOLD = 2  # it gives nothing
    CHARGE = 3  # flat out, from the grid if need be


class Notice(str):
    """Something that is wrong, in English, with a code by which a page words it in any language."""

    code: str

    def __new__(cls, code: str, text: str = "") -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def slot_of(time: float) -> int:
    """The number of the quarter hour that holds `time`, counted from 1970."""
    return int(time // SLOT_S)


def utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)


def iso(time: float) -> str:
    return f"{utc(time):%Y-%m-%dT%H:%M:%SZ}"


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _folded(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


ANY_CASE = BeforeValidator(_folded)
Number = Annotated[float, BeforeValidator(_no_boolean)]
Watts = Annotated[Number, Field(gt=0, le=1_000_000)]
Rest = Annotated[Number, Field(ge=0, le=7200)]
Capacity = Annotated[Number, Field(ge=100, le=10_000_000)]
Efficiency = Annotated[Number, Field(ge=0.5, le=1)]
Wear = Annotated[Number, Field(ge=0, le=10)]


def fold_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with its keys in lower case."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        if (plain := key.strip().lower()) in folded:
            raise ValueError(f"has the key {plain!r} twice, in different letter case")
        folded[plain] = value
    return folded


class Settings(BaseModel):
    """A table of the configuration. Keys may have any letter case; unknown ones are errors."""

    # Compiled when first used, so that a kind or driver which a home lacks costs it no memory.
    model_config = ConfigDict(
        defer_build=True, extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True
    )

    @model_validator(mode="before")
    @classmethod
    def _fold(cls, table: object) -> object:
        return fold_keys(table) if isinstance(table, Mapping) else table
