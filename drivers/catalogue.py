"""The shipped profiles, for lists of devices. It imports no Modbus or HTTP library."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from common.toml_file import TomlFile
from drivers.http import profile as http
from drivers.modbus import profile as modbus
from drivers.modbus.device_profile import Modbus, ModbusProfile
from drivers.profiles.device import changes_per_day
from drivers.profiles.profile import DeviceProfile


class Offered(NamedTuple):
    """What a profile does for one kind of device."""

    commands: tuple[str, ...] = ()  # the first is used unless the configuration says otherwise
    watchdog_s: float | None = None  # None if it keeps its last command when the box dies
    writes_per_day: int | None = None  # the `changes_per_day` that it implies
    unwatched: tuple[str, ...] = ()  # the commands that it keeps in spite of its watchdog


class Listing(NamedTuple):
    profile: str  # with `type`, the driver's keys
    type: str
    name: str
    brand: str
    models: tuple[str, ...]
    enable: str
    sources: tuple[str, ...]
    tested_against: str
    notes: str
    kinds: Mapping[str, Offered]
    parameters: Mapping[str, Mapping[str, Any]] = {}
    port: int | None = None
    unit: int | None = None
    login: bool = False


def shipped() -> list[Listing]:
    """By brand and name."""
    files = {"modbus": modbus.BUILT_IN, "http": http.BUILT_IN}
    listings = [_listing(kind, path) for kind, paths in files.items() for path in paths.values()]
    return sorted(listings, key=lambda listing: (listing.brand.lower(), listing.name.lower()))


def _listing(driver_type: str, path: Path) -> Listing:
    file = TomlFile(path)
    profile: DeviceProfile | modbus.Profile
    reached: dict[str, Any]
    if driver_type == "http":
        profile = file.validate((), http.HttpProfile, file.content)
        reached = {"login": profile.http.login}
    elif modbus.has_sections(file.content):
        profile = file.validate((), ModbusProfile, file.content)
        reached = {"port": profile.modbus.port, "unit": profile.modbus.unit}
    else:
        profile = file.validate((), modbus.Profile, file.content)
        reached = {"port": Modbus().port, "unit": Modbus().unit}
    if not profile.about:
        raise file.error(("about",), "is missing")
    listing = Listing(path.stem, driver_type, profile.name, kinds={}, **dict(profile.about), **reached)
    if isinstance(profile, modbus.Profile):
        return listing._replace(kinds={"grid_meter": Offered()})
    kinds = {
        kind: Offered(
            tuple(each.commands(kind)), each.watchdog_s, changes_per_day(profile, kind), each.unwatched
        )
        for kind, each in profile.sections.items()
    }
    parameters = {name: each.model_dump(exclude_none=True) for name, each in profile.parameters.items()}
    return listing._replace(kinds=kinds, parameters=parameters)
