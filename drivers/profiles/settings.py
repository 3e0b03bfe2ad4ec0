"""What the drivers that read profiles have in common. The format itself is imported only when it is used."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field

from common.backoff import Backoff
from drivers.driver import DriverSettings
from drivers.part import Part, Role
from drivers.profiles.steering import UnitError
from local_control.vocabulary import ANY_CASE, Number

if TYPE_CHECKING:
    from drivers.profiles.device import Device, Link
    from drivers.profiles.profile import DeviceProfile

QUICK_KINDS, QUICK_S, USUAL_S = ("grid_meter", "battery"), 1, 5
SILENT_ROUNDS = 3  # when no device has answered this often, the connection itself is renewed

Interval = Annotated[Number, Field(ge=0.1, le=120)]
Timeout = Annotated[Number, Field(ge=0.1, le=30)]


class ProfileSettings(DriverSettings, ABC):
    profile: str
    parameters: Annotated[dict[Annotated[str, ANY_CASE], Number], Field(max_length=16)] = {}  # noqa: RUF012
    every_s: Interval | None = None
    timeout_s: Timeout = 2
    _sectioned: "DeviceProfile | None" = None
    _device: "Device | None" = None
    _given: frozenset[str] = frozenset()  # the keys that the profile's defaults must not replace

    @abstractmethod
    def linked(self) -> AbstractAsyncContextManager["Link"]:
        """A way to the device, for one job."""

    def with_profile(self, profile: "DeviceProfile", defaults: Mapping[str, object]) -> Self:
        """`defaults` are for the driver's keys; None is no default."""
        left_out = {key: value for key, value in defaults.items() if key not in self.model_fields_set}
        prepared = self.model_copy(
            update={key: value for key, value in left_out.items() if value is not None}
        )
        prepared._sectioned, prepared._given = profile, frozenset(self.model_fields_set)
        return prepared

    def for_kind(self, kind: str) -> Self:
        if not self._sectioned:
            return self
        from drivers.profiles.device import Device

        bound = self.model_copy()
        bound._device = Device.of(self._sectioned, kind, self.parameters)
        return bound

    def takes(self, commands: Collection[str]) -> bool:
        return bool(self._device and set(commands) & set(self._device.commands))

    def advice_for_commands(self) -> str | None:
        return self._device.advice_for_commands() if self._device else None

    def implies(self, role: Role) -> Mapping[str, object]:
        device = self.for_kind(role.kind)._device
        return device.implies() if device else {}

    async def read_ratings(self, kind: str) -> dict[str, float]:
        """The settings that the device itself tells. May raise `DriverError` and `SettingError`."""
        bound = self.for_kind(kind)
        if not (bound._device and bound._device.section.ratings):
            return {}
        async with bound.linked() as link:
            return await bound._device.ratings(link)


async def keep_polling(
    poll: Callable[[], Awaitable[None]], part: Part[Any], failures: dict[Part[Any], int]
) -> None:
    while True:
        await poll()
        failures[part] = 0
        await asyncio.sleep(part.settings.every_s or (QUICK_S if part.role.kind in QUICK_KINDS else USUAL_S))


async def keep_trying(
    job: Callable[[], Awaitable[None]], part: Part[Any], failures: dict[Part[Any], int]
) -> None:
    """`failures` has a count for each device on the line."""
    backoff = Backoff()
    while True:
        try:
            await job()
        except UnitError as error:
            part.fail(str(error))
            failures[part] += 1
            if min(failures.values()) >= SILENT_ROUNDS:
                raise
        await backoff.wait()
