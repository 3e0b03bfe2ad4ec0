"""What the settings of every kind of device have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, field_validator

from local_control.preferences.week import Hours
from local_control.sensing.screen import Quantity
from local_control.vocabulary import ANY_CASE, PHASES, Settings, Value


class DeviceSettings(Settings, ABC):
    """A `[devices.NAME]` table of the configuration. Each kind adds its own keys."""

    kind: Annotated[str, ANY_CASE]

    @abstractmethod
    def describe(self) -> str:
        """What was understood, in the words of `osb check`."""

    @abstractmethod
    def quantities(self) -> Mapping[str, Quantity]:
        """Its readings, and what is sound for each."""

    def commands(self) -> Mapping[str, Value | None]:
        """The commands that it takes, each with a value that is safe to leave it at, if there is one."""
        return {}

    def changed(self, settings: Mapping[str, object]) -> Self:
        return self.model_validate(
            {name: getattr(self, name) for name in self.model_fields_set} | dict(settings)
        )

    def needs(self) -> Mapping[str, str]:
        """Settings that name another device, with the kind that it must be."""
        return {}


class SteeredSettings(DeviceSettings, ABC):
    """The settings of a device that takes commands."""

    hours: Hours | None = None  # when the box may steer it; None is always
    phases: tuple[Annotated[int, Field(strict=True)], ...] | None = None  # None has them learned
    # For a device whose memory wears: how often a day it may get a new command. A release counts too.
    changes_per_day: Annotated[int, Field(strict=True, ge=2, le=100_000)] | None = None

    @field_validator("phases")
    @classmethod
    def _are_phases(cls, phases: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if phases is not None and not (phases and sorted(phases) == sorted({*phases} & {*PHASES})):
            raise ValueError("must list each of its phases once, such as [1] or [1, 2, 3]")
        return phases
