"""A device that was found, as configuration to paste."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from local_control.vocabulary import Value

# Settings that no device can tell us. These stand in until the installer has looked at its plate.
TO_CHECK: Mapping[str, Mapping[str, object]] = {
    "hvac": {"rated_w": 2000, "comfort": {"min_c": 19.5, "preferred_c": 21, "max_c": 22.5}},
    "pv": {"peak_w": 4000},
    "battery": {"capacity_wh": 10_000, "max_charge_w": 3000, "max_discharge_w": 3000},
    "curtailable": {"rated_w": 100},
    "grid_meter": {},
    "room_sensor": {},
    "outdoor_sensor": {},
    "water_heater": {
        "rated_w": 2000,
        "volume_l": 150,
        "comfort": {"min_c": 45, "preferred_c": 60, "max_c": 70},
    },
    "fridge": {"rated_w": 100, "comfort": {"min_c": 2, "preferred_c": 4, "max_c": 6}},
    "ev": {"capacity_wh": 60_000, "max_charge_w": 7400},
    "appliance": {"rated_w": 1000, "duration_s": 7200},
}
USUAL_INVERTER_W = 5000
_OTHER_KINDS = {
    "curtailable": "or water_heater, fridge or appliance, by what it switches",
    "grid_meter": "if it measures the whole home",
}


@dataclass(frozen=True)
class Suggestion:
    remark: str
    name: str = ""
    kind: str | None = None  # None for something that is of no use
    drivers: Sequence[Mapping[str, object]] = ()
    settings: Mapping[str, object] = field(default_factory=dict)  # those that are known, and need no check
    readings: Mapping[str, Value] = field(default_factory=dict)
    implied: Mapping[str, object] = field(default_factory=dict)  # by its drivers; not for the file


def on_one_inverter(found: Sequence[Suggestion]) -> list[Suggestion]:
    """All that one box serves, with its battery linked to its panels if it has both."""
    panels = next((each.name for each in found if each.kind == "pv"), None)

    def linked(battery: Suggestion) -> Suggestion:
        alone = {key: value for key, value in battery.settings.items() if key != "inverter_w"}
        return replace(battery, settings={**battery.settings, "pv": panels} if panels else alone)

    return [linked(each) if each.kind == "battery" else each for each in found]


def as_toml(found: Iterable[Suggestion]) -> str:
    suggestions = [replace(each, name=_bare(each.name)) for each in found]
    rooms = [each.name for each in suggestions if each.kind == "room_sensor"]
    blocks, meters = [], 0
    for each in suggestions:
        lines = ["# " + "".join(letter if letter.isprintable() else " " for letter in each.remark)]
        meters += each.kind == "grid_meter"
        if each.kind:
            table = _table(each, each.kind, rooms)
            # A home has one grid meter.
            lines += [f"# {line}" for line in table] if each.kind == "grid_meter" and meters > 1 else table
        blocks.append("\n".join(lines) + "\n")
    return "\n".join(blocks)


def _table(found: Suggestion, kind: str, rooms: Sequence[str]) -> list[str]:
    other = f"  # {_OTHER_KINDS[kind]}" if kind in _OTHER_KINDS else ""
    settings = dict(TO_CHECK.get(kind, {}))
    if kind == "hvac":
        own = [room for room in rooms if room.rpartition("_")[2] == found.name.rpartition("_")[2]]
        settings["room"] = [*own, *rooms, "living_room"][0]
    if "pv" in found.settings:
        settings["inverter_w"] = USUAL_INVERTER_W
    known = {key: _bare(str(v)) if key in ("pv", "room") else v for key, v in found.settings.items()}
    return [
        f"[devices.{found.name}]",
        f'kind = "{kind}"{other}',
        *(f"{key} = {_inline(value)}" for key, value in known.items()),
        *(f"{key} = {_inline(value)}  # check this" for key, value in settings.items() if key not in known),
        f"driver = {_inline(found.drivers[0] if len(found.drivers) == 1 else found.drivers)}",
    ]


def _bare(name: str) -> str:
    """As a TOML key that needs no quotes."""
    return re.sub(r"\W+", "_", name, flags=re.ASCII)


def _inline(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_bare(key)} = {_inline(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
