"""Meters, inverters and batteries on Modbus."""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator

from common.backoff import Backoff
from common.errors import SettingError
from drivers.driver import DriverSettings, Files, together
from drivers.modbus.bus import Bus, RefusedError, UnitError, connected
from drivers.modbus.control import Control
from drivers.modbus.profile import BUILT_IN, Profile
from drivers.modbus.registers import Layout
from drivers.modbus.sunspec import Chain, SunSpec
from drivers.part import Part
from drivers.ports import Port
from local_control.vocabulary import ANY_CASE, DeviceCommand, Number, Value

SUNSPEC = "sunspec"
SCHEMES = ("tcp", "rtu+tcp")
QUICK_KINDS, QUICK_S, USUAL_S = ("grid_meter", "battery"), 1, 5
SILENT_ROUNDS = 3  # when no device has answered this often, the connection itself is renewed


class ModbusSettings(DriverSettings):
    url: str
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    profile: str
    every_s: Annotated[Number, Field(ge=0.1, le=120)] | None = None
    timeout_s: Annotated[Number, Field(ge=0.1, le=30)] = 2
    baud: Annotated[int, Field(ge=1200, le=230_400)] = 9600
    parity: Annotated[Literal["none", "even", "odd"], ANY_CASE] = "none"
    stop_bits: Literal[1, 2] = 1
    _loaded: Profile | None = None

    @field_validator("url")
    @classmethod
    def _a_port(cls, url: str) -> str:
        Port.of(url, SCHEMES, 502)
        return url

    def line(self) -> Port:
        return Port.of(self.url, SCHEMES, 502)

    def describe(self) -> str:
        return (
            f"{self._loaded.name if self._loaded else 'SunSpec'} on Modbus at {self.line()}, unit {self.unit}"
        )

    def device_files(self) -> list[Path]:
        return self.line().files

    def takes(self, commands: Collection[str]) -> bool:
        return bool(set(commands) & set(self._loaded.commands if self._loaded else ("limit_w", "power_w")))

    def prepared(self, files: Files, to_run: bool) -> Self:
        if (name := self.profile.lower()) == SUNSPEC:
            return self
        if name not in BUILT_IN and not name.endswith(".toml"):
            raise SettingError(
                "profile", f"must be {', '.join(BUILT_IN)}, {SUNSPEC}, or a .toml file of your own"
            )
        prepared = self.model_copy()
        prepared._loaded = files.read(BUILT_IN.get(name) or files.folder / self.profile, Profile)
        return prepared

    def connect(self) -> AbstractAsyncContextManager[Bus]:
        return connected(self.line(), self.timeout_s, self.baud, self.parity[0].upper(), self.stop_bits)

    @classmethod
    async def serve(cls, parts: Sequence[Part["ModbusSettings"]]) -> None:
        async with max(parts, key=lambda part: part.settings.timeout_s).settings.connect() as bus:
            failures = dict.fromkeys(parts, 0)
            await together(*(_serve_unit(bus, part, part.settings._loaded, failures) for part in parts))


async def read_layout(bus: Bus, unit: int, layout: Layout) -> dict[str, Value]:
    words: dict[int, int] = {}
    for span in layout.spans:
        words |= await bus.read(unit, layout.table, span)
    return layout.readings(words)


async def _serve_unit(
    bus: Bus, part: Part[ModbusSettings], profile: Profile | None, failures: dict[Part[ModbusSettings], int]
) -> None:
    settings, role, backoff = part.settings, part.role, Backoff()
    standing: list[DeviceCommand] = []

    async def poll(layout: Layout) -> None:
        while True:
            part.report(await read_layout(bus, settings.unit, layout))
            failures[part] = 0
            await asyncio.sleep(settings.every_s or (QUICK_S if role.kind in QUICK_KINDS else USUAL_S))

    while True:
        try:
            layout = profile or await SunSpec.of(
                await Chain.walk(bus, settings.unit), role.kind, role.commands
            )
            await together(poll(layout), _steer(Control(bus, settings.unit, layout, part), part, standing))
        except UnitError as error:
            part.fail(str(error))
            failures[part] += 1
            if min(failures.values()) >= SILENT_ROUNDS:
                raise
        await backoff.wait()


async def _steer(control: Control, part: Part[ModbusSettings], standing: list[DeviceCommand]) -> None:
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(control.renew_in_s):
                standing[:] = [await part.next_command()]
        try:
            await control.carry_out(standing[0])
            part.write_fault = None
            part.carried_out(standing[0])
        except RefusedError as error:
            part.write_fault = str(error)
            await asyncio.sleep(USUAL_S)
