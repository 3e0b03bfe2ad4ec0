"""Meters, inverters, batteries and heat pumps on Modbus."""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, cast

from pydantic import Field, field_validator

from common.errors import SettingError
from common.toml_file import TomlFile
from drivers.driver import Files, together
from drivers.modbus.bus import Bus, connected
from drivers.modbus.control import Control
from drivers.modbus.profile import BUILT_IN, Profile, has_sections
from drivers.modbus.registers import Layout
from drivers.modbus.sunspec import Chain, SunSpec
from drivers.part import Part
from drivers.ports import Port
from drivers.profiles.settings import QUICK_KINDS as QUICK_KINDS
from drivers.profiles.settings import QUICK_S as QUICK_S
from drivers.profiles.settings import SILENT_ROUNDS as SILENT_ROUNDS
from drivers.profiles.settings import USUAL_S as USUAL_S
from drivers.profiles.settings import ProfileSettings, keep_polling, keep_trying
from drivers.profiles.steering import steer
from local_control.vocabulary import ANY_CASE, DeviceCommand, Value

if TYPE_CHECKING:
    from drivers.modbus.device_profile import ModbusProfile
    from drivers.modbus.link import ModbusLink

SUNSPEC = "sunspec"
SCHEMES = ("tcp", "rtu+tcp")


class ModbusSettings(ProfileSettings):
    url: str
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    baud: Annotated[int, Field(ge=1200, le=230_400)] = 9600
    parity: Annotated[Literal["none", "even", "odd"], ANY_CASE] = "none"
    stop_bits: Literal[1, 2] = 1
    _loaded: Profile | None = None  # in the short form
    _usual_port: int = 502
    _waits_s: tuple[float, float] = 0, 0  # after connecting, and between requests

    @field_validator("url")
    @classmethod
    def _a_port(cls, url: str) -> str:
        Port.of(url, SCHEMES, 502)
        return url

    def line(self) -> Port:
        return Port.of(self.url, SCHEMES, self._usual_port)

    def describe(self) -> str:
        profile, then = (
            self._loaded or self._sectioned,
            self._device.if_the_box_dies() if self._device else "",
        )
        return f"{profile.name if profile else 'SunSpec'} on Modbus at {self.line()}, unit {self.unit}{then}"

    def device_files(self) -> list[Path]:
        return self.line().files

    def takes(self, commands: Collection[str]) -> bool:
        if self._sectioned:
            return super().takes(commands)
        return bool(set(commands) & set(self._loaded.commands if self._loaded else ("limit_w", "power_w")))

    def prepared(self, files: Files, to_run: bool) -> Self:
        name = self.profile.lower()
        if name not in (*BUILT_IN, SUNSPEC) and not name.endswith(".toml"):
            raise SettingError(
                "profile", f"must be {', '.join(BUILT_IN)}, {SUNSPEC}, or a .toml file of your own"
            )
        path = BUILT_IN.get(name) or files.folder / self.profile
        if name != SUNSPEC and has_sections(TomlFile(path).content):
            from drivers.modbus.device_profile import ModbusProfile

            return self._with_sections(files.read(path, ModbusProfile))
        if self.parameters:
            raise SettingError("parameters", "this profile has none")
        prepared = self.model_copy()
        prepared._loaded = None if name == SUNSPEC else files.read(path, Profile)
        return prepared

    def for_kind(self, kind: str) -> Self:
        bound = super().for_kind(kind)
        if not bound._device or "unit" in self._given:
            return bound
        own, usual = bound._device.section.unit, cast("ModbusProfile", self._sectioned).modbus.unit
        return bound.model_copy(update={"unit": usual if own is None else own})

    def needs_proof(self) -> str | None:
        return self._device.digest(self.invert, self.unit) if self._device else None

    def connect(self) -> AbstractAsyncContextManager[Bus]:
        return self._connect(*self._waits_s)

    @asynccontextmanager
    async def linked(self) -> AsyncIterator["ModbusLink"]:
        async with self.connect() as bus:
            yield self._link(bus)

    @classmethod
    async def serve(cls, parts: Sequence[Part["ModbusSettings"]]) -> None:
        slowest = max(parts, key=lambda part: part.settings.timeout_s).settings
        waits_s = map(max, zip(*(part.settings._waits_s for part in parts), strict=True))
        async with slowest._connect(*waits_s) as bus:
            failures = dict.fromkeys(parts, 0)
            await together(*(_serve_unit(bus, part, failures) for part in parts))

    def _with_sections(self, profile: "ModbusProfile") -> Self:
        usual = profile.modbus
        prepared = self.with_profile(
            profile, usual.model_dump(include={"unit", "baud", "timeout_s", "every_s"})
        )
        prepared._usual_port, prepared._waits_s = usual.port, (usual.connect_delay_s, usual.request_gap_s)
        return prepared

    def _connect(self, *waits_s: float) -> AbstractAsyncContextManager[Bus]:
        return connected(
            self.line(), self.timeout_s, self.baud, self.parity[0].upper(), self.stop_bits, *waits_s
        )

    def _link(self, bus: Bus) -> "ModbusLink":
        from drivers.modbus.link import ModbusLink

        return ModbusLink(bus, self.unit, cast("ModbusProfile", self._sectioned))


async def read_layout(bus: Bus, unit: int, layout: Layout) -> dict[str, Value]:
    words: dict[int, int] = {}
    for span in layout.spans:
        words |= await bus.read(unit, layout.table, span)
    return layout.readings(words)


async def _serve_unit(bus: Bus, part: Part[ModbusSettings], failures: dict[Part[Any], int]) -> None:
    if part.settings._sectioned:
        from drivers.profiles.serving import serve_device

        await serve_device(part.settings._link(bus), part, failures)
    else:
        await keep_trying(partial(_serve_layout, bus, part, failures), part, failures)


async def _serve_layout(bus: Bus, part: Part[ModbusSettings], failures: dict[Part[Any], int]) -> None:
    """By SunSpec, or by a profile in the short form."""
    unit, role = part.settings.unit, part.role
    layout = part.settings._loaded or await SunSpec.of(
        await Chain.walk(bus, unit), role.kind, role.commands, role
    )

    async def poll() -> None:
        part.report(await read_layout(bus, unit, layout))

    async def warn(command: DeviceCommand | None) -> None:
        if isinstance(layout, SunSpec):
            part.warning = await layout.warning(command)

    await warn(None)
    await together(keep_polling(poll, part, failures), steer(Control(bus, unit, layout, part), part, warn))
