"""A device's `driver` key: which drivers reach it, which readings each gives, and which one writes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

from pydantic import BaseModel

import drivers
from common.errors import SettingError
from common.toml_file import Key, TomlFile, nearest
from drivers.driver import DriverSettings
from drivers.part import Role
from local_control.kinds.grid_meter import GridMeterSettings
from local_control.kinds.settings import DeviceSettings

MAX_DRIVERS = 8

M = TypeVar("M", bound=BaseModel)


class Wire(NamedTuple):
    """One driver of a device, with the readings and commands that go through it."""

    role: Role
    settings: DriverSettings


Wiring: TypeAlias = Mapping[str, Sequence[Wire]]


@dataclass(frozen=True)
class FilesBeside:
    folder: Path

    def read(self, path: Path, shape: type[M]) -> M:
        file = TomlFile(path)
        return file.validate((), shape, file.content)


def role_of(name: str, device: DeviceSettings, meter: DeviceSettings | None = None) -> Role:
    cools = getattr(device, "mode", None) == "cool"
    readings = frozenset(device.quantities())
    connection = dict(meter, max_import_w=meter.limits_w[1]) if isinstance(meter, GridMeterSettings) else {}
    return Role(name, device.kind, readings, device.commands(), cools, dict(device), connection)


def read_wires(file: TomlFile, key: Key, given: object, role: Role, to_run: bool) -> list[Wire]:
    return wires_of(file, key, read_drivers(file, key, given, role, to_run), role)


def read_drivers(
    file: TomlFile, key: Key, given: object, role: Role, to_run: bool
) -> dict[Key, DriverSettings]:
    tables = {(*key, str(n)): t for n, t in enumerate(given, 1)} if isinstance(given, list) else {key: given}
    if not 0 < len(tables) <= MAX_DRIVERS:
        raise file.error(key, f"must be a table, or a list of 1 to {MAX_DRIVERS} tables")
    return {at: _settings(file, at, table, role, to_run) for at, table in tables.items()}


def as_implied(device: DeviceSettings, role: Role, parts: Iterable[DriverSettings]) -> DeviceSettings:
    """The device, with the settings that its drivers know and the configuration leaves out."""
    implied = {key: value for part in parts for key, value in part.implies(role).items()}
    left_out = (implied.keys() & type(device).model_fields.keys()) - device.model_fields_set
    return device.changed({key: implied[key] for key in left_out}) if left_out else device


def wires_of(file: TomlFile, key: Key, tables: Mapping[Key, DriverSettings], role: Role) -> list[Wire]:
    parts = list(tables.values())
    writer = next((part for part in parts if role.commands and part.takes(role.commands)), None)
    if role.commands and writer is None:
        needed = f"this device takes the command {' or '.join(role.commands)}"
        if lacking := parts[0].lacks_for_commands():
            raise file.error((*next(iter(tables)), lacking), f"is missing or incomplete: {needed}")
        advice = parts[0].advice_for_commands() or "add a driver that can"
        raise file.error(key, f"cannot write, and {needed}; {advice}")
    unclaimed = role.readings - {name for part in parts for name in part.readings or ()}
    return [
        Wire(
            replace(
                role,
                readings=unclaimed if part.readings is None else frozenset(part.readings),
                commands=role.commands if part is writer else {},
            ),
            part,
        )
        for part in parts
    ]


def check_pins(file: TomlFile, wiring: Wiring) -> None:
    users: dict[int, str] = {}
    settings = [(name, wire.settings) for name, wires in wiring.items() for wire in wires]
    if any(each.type in ("tsl2561", "ccs811") for _, each in settings):
        users = dict.fromkeys((2, 3), "the I2C bus")
    for name, each in settings:
        for pin in each.pins_used():
            if pin in users:
                raise file.error(("devices", name, "driver"), f"GPIO {pin} is already used by {users[pin]}")
            users[pin] = name


def _settings(file: TomlFile, key: Key, given: object, role: Role, to_run: bool) -> DriverSettings:
    table = file.table(key, given)
    settings = file.validate(
        key, drivers.settings_class(file.choice(key, table, "type", drivers.TYPES)), table
    )
    named: dict[str, Iterable[str]] = {"readings": settings.readings or (), "offsets": settings.offsets}
    for field, names in (named | {"fields": getattr(settings, "fields", ())}).items():
        for name in names:
            if name not in role.readings:
                hint = f"the nearest is {nearest(name, role.readings)!r}"
                raise file.error((*key, field), f"a {role.kind} has no reading {name!r}; {hint}")
    try:
        return settings.prepared(FilesBeside(file.path.parent), to_run).for_kind(role.kind)
    except SettingError as error:
        raise file.error((*key, error.key), str(error)) from None
