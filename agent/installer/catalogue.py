"""From a shipped profile and an address to the devices that are there. It only reads."""

import asyncio
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from agent.config import Config, load_config
from agent.installer.discovery import as_url
from agent.installer.reading import Seen, glance, in_words
from agent.installer.suggestion import Suggestion, as_toml, on_one_inverter
from common.errors import SettingError
from common.toml_file import KeyedError, nearest
from drivers.catalogue import Listing, shipped
from drivers.driver import DriverError

PATIENCE_S = 30  # some inverters want a pause after connecting, and another between requests
SCHEMES = {"modbus": "tcp", "http": "http"}
NAMES = {"grid_meter": "grid", "pv": "solar", "hvac": "heat_pump", "water_heater": "hot_water"}
# The rest of a home, so that the devices are checked and wired as they will be in the real one.
_HOME = """gateway = { id = "draft", timezone = "UTC", latitude = 0, longitude = 0 }
devices.living_room.kind = "room_sensor"
"""


def listing(profile: str) -> Listing:
    """May raise `SettingError`."""
    known = {each.profile: each for each in shipped()}
    if (name := profile.strip().lower()) not in known:
        raise SettingError("profile", f"there is no such profile; the nearest is {nearest(name, known)!r}")
    return known[name]


async def served_by(listed: Listing, address: str, keys: Mapping[str, object]) -> list[Suggestion]:
    """Each device that the profile serves there. `keys` are more keys of the driver.

    Raises `SettingError` for a wrong key, and `DriverError` if none of the devices can be read.
    """
    url = as_url(address, SCHEMES[listed.type])
    driver = {"type": listed.type, "url": url, "profile": listed.profile, **keys}
    drafts = [Suggestion(listed.name, NAMES.get(kind, kind), kind, [driver]) for kind in listed.kinds]
    try:
        home = await asyncio.to_thread(load_config, Path("draft.toml"), text=_HOME + as_toml(drafts))
    except KeyedError as error:
        raise SettingError(error.key[3] if error.key[3:] else "profile", error.cause) from None
    first: Any = home.wiring[drafts[0].name][0].settings
    # All is asked on one connection, as some inverters take no new one for a while after the last.
    async with first.connect() if listed.type == "modbus" else nullcontext():
        seen = await glance(home, PATIENCE_S)
        if all(each.faults for each in seen.values()):
            raise DriverError(next(iter(seen.values())).faults[0])
        return on_one_inverter([await _completed(draft, home, seen[draft.name]) for draft in drafts])


async def _completed(draft: Suggestion, home: Config, seen: Seen) -> Suggestion:
    if seen.faults:
        return Suggestion(f"{draft.remark}, {draft.name}: {seen.faults[0]}")
    device, (wire,) = home.home.devices[draft.name], home.wiring[draft.name]
    driver: Any = wire.settings
    told, ratings = {}, {}
    with suppress(DriverError):  # then they are for the installer to fill in
        told = await driver.read_ratings(device.kind)
    for key, value in told.items():
        # One that no such device could have is left for the installer too.
        with suppress(ValidationError):
            device.changed({key: round(value)} | ({"pv": "any"} if key == "inverter_w" else {}))
            ratings[key] = round(value)
    return replace(
        draft,
        remark=f"{draft.remark}: {in_words(seen.readings)}",
        settings=ratings,
        readings=seen.readings,
        implied=driver.implies(wire.role),
    )


def as_list() -> str:
    listings = shipped()
    width = max(len(each.profile) for each in listings)
    return "\n".join(
        f"{each.profile:{width}}  --{each.type:6}  {each.brand} {', '.join(each.models)}" for each in listings
    )
