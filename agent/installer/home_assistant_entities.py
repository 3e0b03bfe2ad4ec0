"""What the entities of a Home Assistant could be in a home."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from agent.installer.reading import in_words
from agent.installer.suggestion import Suggestion
from drivers.driver import DriverError
from drivers.home_assistant.connection import Connection, checked_url, with_connection
from drivers.home_assistant.mapping import NUMBERS, SELECTS, SWITCHES, Source
from drivers.home_assistant.reading import offered_by
from drivers.home_assistant.states import Entity, EntityError, States
from local_control.kinds.room_sensor import RoomSensorSettings
from local_control.vocabulary import Value

MAX_LIST_BYTES = 16 * 2**20  # enough for some 20,000 entities
NOT_RELEASED = "Nothing releases it if the box dies"
_ROOM = RoomSensorSettings(kind="room_sensor").quantities().keys() - {"motion"}
_MOTION = "motion", "occupancy", "presence"
_SOLAR = re.compile(r"solar|photovolta|(?<![a-z])pv")
_OUTDOOR = re.compile(r"outdoor|outside")


async def suggestions(url: str, token: str) -> list[Suggestion]:
    """It only reads. Raises DriverError."""
    try:
        url = checked_url(url)
    except ValueError as error:
        raise DriverError(f"the address of Home Assistant {error}") from None

    async def listed(connection: Connection) -> list[Suggestion]:
        registry = await connection.ask("config/entity_registry/list_for_display")
        devices = await connection.ask("config/device_registry/list")
        states = await connection.follow((), lambda _: None)
        driver = {"type": "home_assistant", "url": url, "token": token.strip()}
        return suggestions_among(states, registry["entities"], devices, driver)

    found = await with_connection(url, token.strip(), listed, MAX_LIST_BYTES)
    return found or [Suggestion("Home Assistant has nothing that the box reads or steers.")]


def suggestions_among(
    states: States,
    registry: Sequence[Mapping[str, Any]],
    devices: Sequence[Mapping[str, Any]],
    driver: Mapping[str, object],
) -> list[Suggestion]:
    entries = {entry["ei"]: entry for entry in registry}
    titles = {device["id"]: device.get("name_by_user") or device.get("name") for device in devices}
    own = {device["id"] for device in devices if any(map(_is_a_box, device.get("identifiers", ())))}
    groups: dict[str, list[Entity]] = {}
    for name, entity in sorted(states.entities.items()):
        entry = entries.get(name, {})
        # Settings and diagnostics, such as a plug's child lock or its chip's temperature, have a category.
        if entry.get("di") not in own and ("ec" not in entry or entity.domain in (*NUMBERS, *SELECTS)):
            groups.setdefault(entry.get("di") or name, []).append(entity)
    found, used = [], Counter[str]()
    for key, entities in groups.items():
        for each in _Device(states, entities, titles.get(key), driver).suggestions():
            used[each.name] += 1
            again = each.name and used[each.name] > 1
            found.append(replace(each, name=f"{each.name}_{each.kind}_{used[each.name]}") if again else each)
    return found


def _is_a_box(identifier: Sequence[object]) -> bool:
    """Reading back what a box publishes would go round in a circle."""
    return identifier[0] == "mqtt" and str(identifier[-1]).startswith("osb_")


def _short(entity: Entity) -> str:
    return entity.id.partition(".")[2][:40]


class _Device:
    """The entities of one device, or one entity that belongs to none."""

    def __init__(
        self, states: States, entities: Sequence[Entity], title: str | None, driver: Mapping[str, object]
    ) -> None:
        self._states, self._entities, self._title, self._driver = states, entities, title, driver
        self._powers = self._sensors("power_w")

    def suggestions(self) -> Iterator[Suggestion]:
        thermostats = self._of("climate", "water_heater")
        # A thermostat's switches are its options, and no loads.
        loads = thermostats or self._of(*SWITCHES)
        metered = len(loads) == len(self._powers) == 1
        for entity in loads:
            yield from self._load(entity, {"power_w": self._powers[0].id} if metered else {})
        if not thermostats:
            yield from self._room()
        if not loads or len(self._powers) > len(loads):
            yield from map(self._meter, self._powers)
        for entity in self._of("weather"):
            yield self._suggest(entity, "outdoor_sensor", ["temperature_c"], {})
        yield from self._by_hand()

    def _load(self, entity: Entity, fields: Mapping[str, str]) -> Iterator[Suggestion]:
        if entity.domain == "climate":
            modes = entity.attributes.get("hvac_modes") or ()
            cools = entity.state == "cool" or ("cool" in modes and "heat" not in modes)
            room = self._suggest(entity, "room_sensor", ["temperature_c", "humidity_pct"], {})
            settings = {"mode": "cool"} if cools else {}
            if room.readings:
                yield replace(room, name=f"{room.name}_room")
                settings["room"] = f"{room.name}_room"
            yield self._suggest(entity, "hvac", ["setpoint_c"], fields, settings)
        elif entity.domain == "water_heater":
            yield self._suggest(entity, "water_heater", ["temperature_c", "on"], fields)
        elif entity.domain in ("switch", "input_boolean") or fields:  # a home has dozens of small lamps
            dims = set(entity.attributes.get("supported_color_modes") or ()) - {"onoff"}
            yield self._suggest(entity, "curtailable", ["on"], fields, {"dimmable": True} if dims else {})

    def _room(self) -> Iterator[Suggestion]:
        sensors = {name: found for name in sorted(_ROOM) if (found := self._sensors(name))}
        motion = [
            each for each in self._of("binary_sensor") if each.attributes.get("device_class") in _MOTION
        ]
        thermometers = sensors.pop("temperature_c", [])
        fields = {name: found[0].id for name, found in (sensors | {"motion": motion}).items() if found}
        for entity in thermometers:
            if _OUTDOOR.search(entity.id):
                yield self._suggest(entity, "outdoor_sensor", ["temperature_c"], {})
            else:
                others = fields if len(thermometers) == 1 else {}
                yield self._suggest(entity, "room_sensor", ["temperature_c"], others)

    def _meter(self, entity: Entity) -> Suggestion:
        if not _SOLAR.search(entity.id):
            return self._suggest(entity, "grid_meter", ["power_w"], {})
        # Home Assistant counts what panels make as positive.
        found = self._suggest(entity, "pv", ["power_w"], {})
        readings = {name: 0 - value for name, value in found.readings.items()}
        return replace(found, drivers=[{**found.drivers[0], "invert": True}], readings=readings)

    def _by_hand(self) -> Iterator[Suggestion]:
        """No entity says whether it is a battery's or a car's, or what a select's options do."""
        charges = self._sensors("soc") if self._powers or not self._title else []
        dials = [
            each
            for each in self._of(*NUMBERS, *SELECTS)
            if each.attributes.get("unit_of_measurement") in ("W", "kW", "A")
            or (each.domain in SELECTS and (charges or not self._title))
        ]
        if named := [*charges, *dials]:
            listed = ", ".join(f"{each.id} ({_takes(each)})" for each in named)
            yield Suggestion(
                f"{self._title or 'Home Assistant'}, for a driver's fields or commands: {listed}"
            )

    def _suggest(
        self,
        entity: Entity,
        kind: str,
        own: Collection[str],
        fields: Mapping[str, str],
        settings: Mapping[str, object] | None = None,
    ) -> Suggestion:
        settings, readings = settings or {}, dict[str, Value]()
        for name, entity_id in (dict.fromkeys(own, entity.id) | dict(fields)).items():
            with suppress(EntityError):
                value = Source(entity=entity_id).read(name, self._states, settings.get("mode") == "cool")
                readings[name] = round(value, 2) if isinstance(value, float) else value
        title = entity.attributes.get("friendly_name") or entity.id
        warning = f". {NOT_RELEASED}" if kind in ("hvac", "water_heater", "curtailable") else ""
        driver = {**self._driver, "entity": entity.id} | ({"fields": fields} if fields else {})
        remark = f"Home Assistant, {title!s:.80}: {in_words(readings)}{warning}"
        return Suggestion(remark, _short(entity), kind, [driver], settings, readings)

    def _of(self, *domains: str) -> list[Entity]:
        return [entity for entity in self._entities if entity.domain in domains]

    def _sensors(self, reading: str) -> list[Entity]:
        """One in % with no class could be anything."""
        return [
            entity
            for entity in self._of("sensor")
            if offered_by(entity, [reading])
            and (entity.attributes.get("device_class") or reading in ("power_w", "temperature_c"))
        ]


def _takes(entity: Entity) -> str:
    options = entity.attributes.get("options") if entity.domain in SELECTS else None
    return (
        f"{' | '.join(map(str, options)) if options else entity.attributes.get('unit_of_measurement')!s:.200}"
    )
