"""From a command to a call of a service, and how to see that it has arrived."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from pydantic import field_validator

from drivers.home_assistant.mapping import (
    CHOICES,
    NUMBERS,
    SELECTS,
    SWITCHES,
    THERMOSTATS,
    EntityId,
    Link,
    State,
    number,
    same_state,
    works_against,
    wrong_mode,
)
from drivers.home_assistant.states import AbsentError, Entity, EntityError, States, domain_of
from drivers.part import Role
from local_control.vocabulary import Settings, Value

_WITH_STATES = (*SWITCHES, *SELECTS, *THERMOSTATS, *NUMBERS)
# The domains that take each command, in the order in which commands are written.
TAKEN_BY = {
    "setpoint_c": (*THERMOSTATS, *NUMBERS),
    "power_w": NUMBERS,
    "limit_w": NUMBERS,
    "on": _WITH_STATES,
    "level": ("light", *NUMBERS),
    "sg_ready": _WITH_STATES,
    "mode": _WITH_STATES,
}
POWERS = "power_w", "limit_w"
SAME_SETPOINT_K = 0.3  # many a thermostat rounds to half degrees, and does not say so
SAME_LEVEL = 0.02
_TURNS_ON = 8  # among a water heater's supported_features

# An entity's state, or an amount in our unit.
Setting: TypeAlias = str | Value


class Switch(Link):
    """An entity that the box sets. A release sets it to `release`, or else to what it had before."""

    release: State | None = None

    def check(self, name: str) -> None:
        if name not in TAKEN_BY:
            raise ValueError(f"there is no command {name!r}; there are {', '.join(TAKEN_BY)}")
        if self.domain not in TAKEN_BY[name]:
            raise ValueError(f"{name} needs an entity of {', '.join(TAKEN_BY[name])}")
        if name == "on" and self.domain in (*SELECTS, *NUMBERS) and not self.options:
            raise ValueError('on needs options = { on = "...", off = "..." } for a select or a number')
        if self.release and name not in CHOICES and number(self.release) is None:
            raise ValueError(f"the release of {name} must be a number")
        super().check(name)


class Destination(Switch):
    """Where a command goes."""

    switch: Switch | None = None  # stops a charger, whose number does not go down to 0

    def check(self, name: str) -> None:
        super().check(name)
        if self.switch:
            if name != "power_w":
                raise ValueError("only power_w has a switch")
            self.switch.check("on")


class Takeover(Settings):
    """A state that a device must be in before it obeys, such as a battery's manual mode."""

    entity: EntityId
    state: State
    release: State | None = None

    @field_validator("entity")
    @classmethod
    def _can_be_set(cls, entity: str) -> str:
        if domain_of(entity) not in _WITH_STATES:
            raise ValueError(f"must be an entity of {', '.join(_WITH_STATES)}")
        return entity


class Call(NamedTuple):
    service: str
    data: Mapping[str, object]
    goal: Setting  # what the entity will show
    arrived: Callable[[Setting], bool]
    shortfall: str | None = None  # why the goal is not what was wanted


@dataclass(frozen=True)
class Choice:
    """An entity that is put in one of a few states."""

    name: str
    to: Switch
    role: Role

    def shown(self, states: States) -> Setting | None:
        state = states.available(self.to.entity).state
        return None if state == "unknown" else state

    def call(self, states: States, wanted: Setting, had: Setting | None = None) -> Call:
        entity = states.available(self.to.entity)
        if isinstance(wanted, str):
            return _to_state(entity, wanted)
        if (word := CHOICES[self.name].get(wanted)) is None:
            raise EntityError(f"{entity.id} has no option for this {self.name}")
        if self.to.options:
            return _to_state(entity, *self.to.options[word])
        return (
            self._turn_on(entity, had) if wanted and entity.domain in THERMOSTATS else _to_state(entity, word)
        )

    def _turn_on(self, entity: Entity, had: Setting | None) -> Call:
        """A thermostat has several modes that are on. It gets the one that the household chose."""
        cools = self.role.cools or self.role.kind == "fridge"
        if works_against(entity, cools):
            raise EntityError(wrong_mode(entity, cools))
        for mode in entity.state, had:
            if isinstance(mode, str) and mode not in ("off", "unknown"):
                return _to_state(entity, mode)
        if entity.domain == "climate":
            return _to_state(entity, "cool" if cools else "heat")
        if not _turns_on(entity):
            raise EntityError(f"{entity.id} was off; choose its mode, or give the driver options for on")
        return Call("turn_on", {}, "on", lambda shown: shown != "off")


def _turns_on(heater: Entity) -> bool:
    return bool(int(number(heater.attributes.get("supported_features")) or 0) & _TURNS_ON)


def _to_state(entity: Entity, state: str, *alike: str) -> Call:
    def call(service: str, **data: object) -> Call:
        return Call(
            service, data, state, lambda shown: any(same_state(str(shown), s) for s in (state, *alike))
        )

    def lists(attribute: str) -> bool:
        return isinstance(listed := entity.attributes.get(attribute), list) and state in listed

    if entity.domain in SELECTS and lists("options"):
        return call("select_option", option=state)
    if entity.domain == "climate" and lists("hvac_modes"):
        return call("set_hvac_mode", hvac_mode=state)
    if entity.domain == "water_heater" and lists("operation_list"):
        return call("set_operation_mode", operation_mode=state)
    if entity.domain in NUMBERS and number(state) is not None:
        return call("set_value", value=float(state))
    switches = entity.domain in SWITCHES or (entity.domain == "water_heater" and _turns_on(entity))
    if switches and state in ("on", "off"):
        return call(f"turn_{state}")
    raise EntityError(f"{entity.id} cannot be set to {state!r:.60}; check the driver's options")


@dataclass(frozen=True)
class Dial:
    """An entity that is set to an amount: a number, a setpoint or a brightness."""

    name: str
    to: Switch
    role: Role

    def shown(self, states: States) -> Setting | None:
        with suppress(AbsentError):
            return self.to.amount(self.name, states.available(self.to.entity), self.role.cools)
        return None

    def call(self, states: States, wanted: Setting, had: Setting | None = None) -> Call:
        entity = states.available(self.to.entity)
        attribute = self.to.attribute_for(self.name, entity, self.role.cools)
        if works_against(entity, self.role.cools):
            raise EntityError(wrong_mode(entity, self.role.cools))
        if entity.domain in THERMOSTATS and entity.degrees != states.degrees:
            raise EntityError(
                f"{entity.id} is still in Home Assistant's earlier unit; restart Home Assistant"
            )
        conversion = self.to.conversion(self.name, entity, attribute)
        low, high, step = _range(entity, attribute)
        asked = value = conversion.theirs(float(wanted))
        if wanted != had:  # What it had before need not lie on a step.
            safe = conversion.theirs(self.role.commands.get(self.name) or 0)
            value = self._on_step(asked, low if entity.domain in NUMBERS else 0, step, safe)
        value, shortfall = round(min(max(value, low), high), 6), None
        too_much = self.name in POWERS and abs(value) > abs(asked) + 1e-6 and value in (low, high)
        if too_much or not low - step / 2 <= asked <= high + step / 2:
            shortfall = f"{entity.id} takes only {low:g} to {high:g}; fit the device's settings to that"
        goal = conversion.ours(value)
        within = {"setpoint_c": SAME_SETPOINT_K, "level": SAME_LEVEL}.get(
            self.name, abs(conversion.factor) * step / 2
        )
        service, data = _to_amount(entity, attribute, value)
        return Call(service, data, goal, lambda shown: abs(float(shown) - goal) <= within, shortfall)

    def _on_step(self, value: float, origin: float, step: float, safe: float) -> float:
        """A power is never more than was asked. Anything else is the nearest, or between two the safer."""
        origin = origin if math.isfinite(origin) else 0
        steps = round((value - origin) / step, 6)
        around = origin + math.floor(steps) * step, origin + math.ceil(steps) * step
        if self.name in POWERS:
            return min(around, key=abs)
        return min(around, key=lambda each: (round(abs(each - value), 6), abs(each - safe)))


def _range(entity: Entity, attribute: str | None) -> tuple[float, float, float]:
    """The lowest value, the highest and the step, in the entity's unit."""

    def given(key: str, otherwise: float) -> float:
        return otherwise if (value := number(entity.attributes.get(key))) is None else value

    if entity.domain == "light":
        return 1, 255, 1
    if entity.domain in NUMBERS:
        return given("min", -math.inf), given("max", math.inf), max(given("step", 1), 1e-6)
    low, high = given("min_temp", -math.inf), given("max_temp", math.inf)
    if attribute == "target_temp_low":
        high = given("target_temp_high", high)
    elif attribute == "target_temp_high":
        low = given("target_temp_low", low)
    # Home Assistant shows whole degrees Fahrenheit, whatever the step.
    return low, high, max(given("target_temp_step", 0.5), 1 if entity.degrees == "°F" else 0.1)


def _to_amount(entity: Entity, attribute: str | None, value: float) -> tuple[str, dict[str, object]]:
    if attribute is None:
        return "set_value", {"value": value}
    if attribute == "brightness":
        return "turn_on", {attribute: round(value)}
    # The two ends of a range can only be set together.
    ends = () if attribute == "temperature" else ("target_temp_low", "target_temp_high")
    return "set_temperature", {end: entity.attributes.get(end) for end in ends} | {attribute: value}


Control: TypeAlias = Choice | Dial


def control(name: str, to: Switch, role: Role) -> Control:
    return Choice(name, to, role) if name in CHOICES else Dial(name, to, role)
