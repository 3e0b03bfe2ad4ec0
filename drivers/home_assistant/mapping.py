"""Which entity holds a reading or takes a command, and how its value becomes ours."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.home_assistant.states import AbsentError, Entity, EntityError, States, domain_of
from drivers.home_assistant.units import BRIGHTNESS, UNITS, Conversion
from drivers.phases import directed
from local_control.vocabulary import ANY_CASE, BatteryMode, Number, Settings, Value

SWITCHES = "switch", "input_boolean", "light", "fan"
NUMBERS = "number", "input_number"
SELECTS = "select", "input_select"
THERMOSTATS = "climate", "water_heater"
FLAGS = "on", "motion", "connected", "contact"
# The keys of `options`, for each reading or command that is one of a few.
CHOICES: dict[str, Mapping[Value, str]] = {
    "sg_ready": {1: "blocked", 2: "normal", 3: "raised", 4: "forced"},
    "mode": {mode: mode.name.lower() for mode in BatteryMode},
    **{flag: {True: "on", False: "off"} for flag in FLAGS},
}
# The readings that an entity keeps in attributes.
ATTRIBUTES = {
    "climate": {
        "setpoint_c": "temperature",
        "temperature_c": "current_temperature",
        "humidity_pct": "current_humidity",
    },
    "water_heater": {"setpoint_c": "temperature", "temperature_c": "current_temperature"},
    "weather": {"temperature_c": "temperature"},
    "light": {"level": "brightness"},
}
_DEGREES = "temperature", "current_temperature", "target_temp_low", "target_temp_high"


def _entity_id(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9_]{1,64}\.[a-z0-9_]{1,190}", name):
        raise ValueError("must be an entity's ID in Home Assistant, such as sensor.grid_power")
    return name


def _as_state(given: object) -> object:
    if isinstance(given, bool):
        return "on" if given else "off"
    return str(given) if isinstance(given, int | float) else given


def _as_list(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


EntityId = Annotated[str, ANY_CASE, AfterValidator(_entity_id)]
State = Annotated[str, BeforeValidator(_as_state), Field(min_length=1, max_length=255)]
Name = Annotated[str, ANY_CASE]


def number(given: object) -> float | None:
    with suppress(ValueError, OverflowError):
        if isinstance(given, str | int | float) and not isinstance(given, bool):
            return value if math.isfinite(value := float(given)) else None
    return None


def same_state(one: str, other: str) -> bool:
    """A number's state is "2.0" after it was set to 2."""
    return one == other or (number(one) is not None and number(one) == number(other))


def works_against(entity: Entity, cools: bool) -> bool:
    """Its setpoint is then the one for the other season."""
    return entity.domain == "climate" and entity.state in (("heat",) if cools else ("cool", "dry"))


class Link(Settings):
    """An entity, and how to understand it. Our value is the entity's, in our unit, times `scale`."""

    entity: EntityId
    unit: str | None = None
    scale: Number = 1
    options: dict[Name, Annotated[tuple[State, ...], BeforeValidator(_as_list)]] = {}  # noqa: RUF012

    @model_validator(mode="before")
    @classmethod
    def _just_an_entity(cls, given: object) -> object:
        return {"entity": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if not 1e-9 <= abs(self.scale) <= 1e9:
            raise ValueError("scale must not be 0, or beyond a billion")
        return self

    @property
    def domain(self) -> str:
        return domain_of(self.entity)

    def check(self, name: str) -> None:
        """Raises ValueError if it makes no sense for this reading or command."""
        words = list(CHOICES.get(name, {}).values())
        if words and (self.unit or self.scale != 1):
            raise ValueError(f"{name} has no unit and no scale")
        if self.options and not words:
            raise ValueError(f"{name} is a number, and has no options")
        needed = self.options or (words and name not in FLAGS)
        if needed and not (self.options.keys() == set(words) and all(self.options.values())):
            wanted = ", ".join(f'{word} = "..."' for word in words)
            raise ValueError(f"{name} needs options = {{ {wanted} }}, with the entity's state for each")
        if self.unit and self.unit not in UNITS.get(name, ()) and "scale" not in self.model_fields_set:
            raise ValueError(f"{name} needs a scale, which says how much one {self.unit} is")

    def attribute_for(self, name: str, entity: Entity, cools: bool) -> str | None:
        """Where the entity keeps the value. None is its state."""
        if name == "setpoint_c" and entity.attributes.get("temperature") is None:
            end = "target_temp_high" if cools else "target_temp_low"
            if entity.domain == "climate" and entity.attributes.get(end) is not None:
                return end
        return ATTRIBUTES.get(entity.domain, {}).get(name)

    def conversion(self, name: str, entity: Entity, attribute: str | None) -> Conversion:
        named, fit = _unit_of(entity, attribute), UNITS.get(name, {})
        if named and self.unit and named != self.unit:
            raise EntityError(f"{entity.id} is in {named!r:.20}, and the driver's unit says {self.unit!r}")
        if conversion := fit.get(named or self.unit or ""):
            return conversion.scaled(self.scale)
        if self.unit:
            return Conversion(self.scale)
        if named:
            raise EntityError(
                f"{entity.id} is in {named!r:.20}, and {name} needs {' or '.join(fit)}; "
                "choose another entity, or give the driver its unit and a scale"
            )
        raise EntityError(f"{entity.id} names no unit for {name}; give the driver its unit")

    def amount(self, name: str, entity: Entity, cools: bool) -> float:
        attribute = self.attribute_for(name, entity, cools)
        if name == "setpoint_c" and works_against(entity, cools):
            raise AbsentError(wrong_mode(entity, cools))
        dark = attribute == "brightness" and entity.state == "off"
        if (value := 0 if dark else number(_held(entity, attribute))) is None:
            raise EntityError(f"{entity.id} holds no number for {name}; check the entity")
        return self.conversion(name, entity, attribute).ours(value)

    def flag(self, name: str, entity: Entity, cools: bool) -> bool:
        state = str(_as_state(_held(entity, attribute := self.attribute_for(name, entity, cools))))
        if not self.options and entity.domain in THERMOSTATS and attribute is None:
            return state != "off"
        for word, states in (self.options or {"on": ("on",), "off": ("off",)}).items():
            if any(same_state(state, each) for each in states):
                return word == "on"
        raise AbsentError(f"{entity.id} is neither on nor off; list its states in the driver's options")


class Source(Link):
    """Where a reading is."""

    attribute: str | None = None
    minus: EntityId | None = None  # for a meter that has one entity for import and one for export
    sign_from: EntityId | None = None  # for a current with no sign: its phase's power

    @property
    def entities(self) -> set[str]:
        return {each for each in (self.entity, self.minus, self.sign_from) if each}

    def check(self, name: str) -> None:
        super().check(name)
        if name in FLAGS and (self.minus or self.sign_from):
            raise ValueError(f"{name} is on or off, and has no minus and no sign_from")

    def attribute_for(self, name: str, entity: Entity, cools: bool) -> str | None:
        return self.attribute or super().attribute_for(name, entity, cools)

    def read(self, name: str, states: States, cools: bool = False) -> Value:
        entity = states.available(self.entity)
        if name in FLAGS:
            return self.flag(name, entity, cools)
        value = self.amount(name, entity, cools)
        if self.minus:
            value -= self.amount(name, states.available(self.minus), cools)
        if self.sign_from:
            power_w = Link(entity=self.sign_from).amount("power_w", states.available(self.sign_from), cools)
            value = directed(value, power_w)
        return value


def wrong_mode(entity: Entity, cools: bool) -> str:
    wanted = "cool" if cools else "heat"
    return f"{entity.id} is set to {entity.state}; the box steers it only when it is set to {wanted}"


def _held(entity: Entity, attribute: str | None) -> object:
    value = entity.attributes.get(attribute) if attribute else entity.state
    if value in (None, "unknown", ""):
        what = f"no {attribute}" if attribute else "no value"
        raise AbsentError(f"{entity.id} has {what} in Home Assistant; check the device there")
    return value


def _unit_of(entity: Entity, attribute: str | None) -> str | None:
    if entity.domain in THERMOSTATS and attribute in _DEGREES:
        return entity.degrees
    fixed = {("light", "brightness"): BRIGHTNESS, ("climate", "current_humidity"): "%"}
    # The unit of an entity's state says nothing about its attributes.
    named = entity.attributes.get(f"{attribute}_unit" if attribute else "unit_of_measurement")
    return fixed.get((entity.domain, attribute or "")) or (str(named) if named else None)
