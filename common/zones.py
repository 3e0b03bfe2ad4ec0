"""Time zones by name, in any letter case."""

from zoneinfo import ZoneInfo, available_timezones

from common.toml_file import nearest


def known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in sorted(available_timezones())}
    if name.lower() not in zones:
        raise ValueError(f"unknown time zone {name!r}; the nearest is {zones[nearest(name, zones)]!r}")
    return zones[name.lower()]
