"""What the household has changed on its page. It overrides the configuration file."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from local_control.kinds.home import Home


class Hold(BaseModel):
    """A temperature at which a room is held for a while."""

    celsius: float
    until: float


class UserOverrides(BaseModel):
    """The pause, being away, and changed device settings. The field names are stored."""

    model_config = ConfigDict(frozen=True)

    paused: bool = False
    left_programme: bool = False
    away_until: float | None = None
    favour: Literal["cost", "self_consumption", "co2"] | None = None
    habits_since: int = 0  # a slot; what came before says nothing about the people any more
    settings: dict[str, dict[str, Any]] = {}  # by device
    holds: dict[str, Hold] = {}
    revisions: dict[str, int] = {}  # of each part, so that an edit of an older one can be told

    def over(self, home: Home) -> Home:
        """Settings that no longer fit their device are passed over, and kept in case it comes back."""
        devices = dict(home.devices)
        for name in self.settings.keys() & devices.keys():
            with suppress(ValidationError):
                devices[name] = devices[name].changed(self.settings[name])
        return replace(
            home,
            devices=devices,
            tariff=home.tariff.model_copy(update={"favour": self.favour or home.tariff.favour}),
            participating=home.participating and not self.left_programme,
        )
