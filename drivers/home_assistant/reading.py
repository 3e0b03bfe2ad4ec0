"""A device's readings, from the entities that its driver names."""

from collections.abc import Collection, Mapping

from drivers.home_assistant.mapping import ATTRIBUTES, FLAGS, NUMBERS, SWITCHES, THERMOSTATS, Source
from drivers.home_assistant.states import AbsentError, Entity, EntityError, States
from drivers.home_assistant.units import UNITS
from drivers.part import Role
from local_control.vocabulary import CURRENTS, Value

# The reading that a sensor of each device class gives.
_CLASSES = {
    "power": "power_w",
    "temperature": "temperature_c",
    "humidity": "humidity_pct",
    "battery": "soc",
    "frequency": "frequency_hz",
    "illuminance": "illuminance_lx",
    "carbon_dioxide": "co2_ppm",
    "volatile_organic_compounds_parts": "tvoc_ppb",
    "irradiance": "irradiance_w_m2",
}


def offered_by(entity: Entity, wanted: Collection[str]) -> list[str]:
    """Which of these readings an entity gives without being told."""
    names = list(ATTRIBUTES.get(entity.domain, ()))
    if entity.domain in (*SWITCHES, *THERMOSTATS):
        names.append("on")
    elif entity.domain == "binary_sensor":
        names += FLAGS
    elif entity.domain in ("sensor", *NUMBERS):
        if device_class := entity.attributes.get("device_class"):
            names.append(_CLASSES.get(str(device_class), ""))
        else:
            unit = str(entity.attributes.get("unit_of_measurement"))
            names += [name for name in _CLASSES.values() if unit in UNITS[name] and name in wanted][:1]
    return [name for name in names if name in wanted]


def read_all(
    states: States,
    role: Role,
    entity_id: str | None,
    fields: Mapping[str, Source],
    echoes: Mapping[str, Source],
) -> tuple[dict[str, Value], str | None]:
    """The readings that can be had, and the first fault. `echoes` are where the commands show."""
    sources: dict[str, Source] = {}
    faults: list[EntityError] = []
    if entity_id:
        try:
            sources = _own_sources(states.available(entity_id), role)
        except EntityError as error:
            faults.append(error)
    readings, absent = {}, list[EntityError]()
    for name, source in {**sources, **echoes, **fields}.items():
        try:
            if name in role.readings:
                readings[name] = source.read(name, states, role.cools)
        except EntityError as error:
            # Nobody asked for a thermostat's humidity, so it is no fault if there is none.
            (absent if isinstance(error, AbsentError) and name not in fields else faults).append(error)
    if (fields.keys() & role.readings & set(CURRENTS.values())) - readings.keys():
        # A phase that is left out would go unguarded.
        readings = {name: value for name, value in readings.items() if name not in CURRENTS.values()}
    if not (readings.keys() - fields.keys()):
        faults += absent
    return readings, str(faults[0]) if faults else None


def _own_sources(entity: Entity, role: Role) -> dict[str, Source]:
    if entity.domain in NUMBERS and role.commands:
        return {}  # It holds what the device was told, which is no measurement.
    # A thermostat that is steered by its setpoint is "on" whether it heats or not.
    wanted = role.readings - ({"on"} if role.kind == "hvac" and "setpoint_c" in role.commands else set())
    names = offered_by(entity, wanted)
    if not names and not role.commands:
        raise EntityError(
            f"{entity.id} has no reading for a {role.kind}, by its class and unit; "
            "name it in the driver's fields"
        )
    return dict.fromkeys(names, Source(entity=entity.id))
