"""One section of a profile, as one device of the home uses it."""

import hashlib
import json
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, Protocol, Self

from common.errors import SettingError
from common.toml_file import nearest
from drivers.phases import Phase, currents
from drivers.profiles.amounts import Amount, Values
from drivers.profiles.profile import DeviceProfile, Raw
from drivers.profiles.sections import KINDS, RELEASE, Check, Section
from drivers.profiles.steering import UnitError
from local_control.vocabulary import Value

DAY_S = 86_400
CONTROLS = {"power_w": "power", "mode": "mode", "sg_ready": "sg_ready"}
MOST_EXPONENT = 10


class Link(Protocol):
    """The way to a device's registers, by their names in its profile. It raises `DriverError`."""

    async def read(self, names: Collection[str]) -> dict[str, Raw]:
        """An optional register that the device lacks is left out."""

    async def write(self, values: Mapping[str, Raw]) -> None:
        """In one request."""

    def undisturbed(self) -> AbstractAsyncContextManager[object]:
        """No other request comes between those that are made in it."""


def parameters_of(profile: DeviceProfile, given: Mapping[str, float]) -> dict[str, float]:
    """The installer's values over the defaults."""
    known, values = profile.parameters, {}
    for name in sorted(given.keys() - known.keys()):
        hint = f"the nearest is {nearest(name, known)!r}" if known else "it has none"
        raise SettingError("parameters", f"{profile.name} has no parameter {name!r}; {hint}")
    for name, parameter in known.items():
        if (value := given.get(name, parameter.default)) is None:
            raise SettingError("parameters", f"{name} is missing: {parameter.label}")
        if cause := parameter.against(value):
            raise SettingError("parameters", f"{name} {cause}")
        values[name] = value
    return values


@dataclass(frozen=True)
class Device:
    profile: DeviceProfile
    kind: str
    section: Section
    parameters: Mapping[str, float]

    @classmethod
    def of(cls, profile: DeviceProfile, kind: str, given: Mapping[str, float]) -> Self:
        """Raises `SettingError`."""
        if kind not in profile.sections:
            served = " and ".join(profile.sections)
            raise SettingError("profile", f"{profile.name} has no section for the kind {kind}, only {served}")
        return cls(profile, kind, profile.sections[kind], parameters_of(profile, given))

    @property
    def commands(self) -> list[str]:
        return self.section.commands(self.kind)

    def implies(self) -> dict[str, object]:
        if not self.section.steps:
            return {}
        command, section = self.commands[0], self.section
        implied: dict[str, object] = {"control": CONTROLS[command]} if command in CONTROLS else {}
        if changes := changes_per_day(self.profile, self.kind):
            implied["changes_per_day"] = changes
        if self.kind == "battery":
            lists = [section.steps_of(name) for name in _lists(section, self.kind)]
            pauses_s = max(sum(step.pause_s for step in steps) for steps in lists)
            implied["charges_on_hold"] = section.charges_on_hold
            if changes or pauses_s > 1 or command != "power_w" or not section.fast:
                implied["fast"] = False
        return implied

    def advice_for_commands(self) -> str:
        controls = " or ".join(f'"{CONTROLS[name]}"' for name in self.commands if name in CONTROLS)
        return (
            f"set control = {controls}"
            if controls
            else "this profile only reads it, so add a driver that can"
        )

    def if_the_box_dies(self) -> str:
        """To follow what `osb check` says of the driver."""
        section = self.section
        if not section.steps:
            return ""
        if not section.watchdog_s:
            return "; if the box dies, it keeps its last command"
        but = f", except from {' and '.join(section.unwatched)}" if section.unwatched else ""
        return f"; if the box dies, it takes back control within {section.watchdog_s:g} s{but}"

    def digest(self, *settings: object) -> str | None:
        """Of all that decides what is read and written. None if it only reads."""
        if not self.commands:
            return None
        profile, section, steps = self.profile, self.section, self.section.every_step()
        amounts = [amount for key, amount in section.amounts_read() if key[0] != "ratings"]
        names = _names(amounts + profile.amounts_in(steps)).union(*(step.registers for step in steps))
        # Without defaults, so that a key which a later version adds leaves a proof standing.
        registers = {
            name: profile.registers[name].model_dump(exclude_defaults=True)
            for name in profile.with_exponents(names)
        }
        wording: Any = {"checks": {"__all__": {"advice"}}, "ratings": True}
        parameters = {name: value for name, value in self.parameters.items() if name in names}
        facts = section.model_dump(exclude_defaults=True, exclude=wording), registers, parameters
        text = json.dumps([self.kind, *facts, profile.manner(), *settings], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def step_of(self, name: str, raw: Mapping[str, Raw]) -> float | None:
        """What one count of the register is worth."""
        register = self.profile.registers[name]
        if not (exponent := register.exponent_name):
            return register.scale
        power = self.profile.registers[exponent].decode(raw[exponent]) if exponent in raw else None
        if not isinstance(power, float) or abs(power) > MOST_EXPONENT:
            return None
        return register.scale * math.pow(10, power)

    def values(self, raw: Mapping[str, Raw]) -> Values:
        values: dict[str, float | str | None] = dict(self.parameters)
        for name in raw:
            value, step = self.profile.registers[name].decode(raw[name]), self.step_of(name, raw)
            values[name] = (step and value * step) if isinstance(value, float) else value
        return values

    async def fetch(self, link: Link, amounts: Iterable[Amount]) -> Values:
        return self.values(await link.read(self.profile.with_exponents(_names(amounts))))

    async def check(self, link: Link, checks: Collection[Check]) -> None:
        values = await self.fetch(link, (check.value for check in checks))
        for check in checks:
            if not check.passes(values):
                raise UnitError(f"{self.profile.name}: {check.advice}")

    async def check_to_read(self, link: Link) -> None:
        await self.check(link, [check for check in self.section.checks if not check.to_steer])

    async def ratings(self, link: Link) -> dict[str, float]:
        await self.check_to_read(link)
        values = await self.fetch(link, self.section.ratings.values())
        told = {name: amount.value(values) for name, amount in self.section.ratings.items()}
        return {name: round(value, 4) for name, value in told.items() if value and value > 0}

    async def readings(self, link: Link) -> dict[str, Value]:
        section = self.section
        by_phase = [phase.amounts for phase in section.phases]
        amounts = [*section.readings.values(), *(each for phase in by_phase for each in phase.values())]
        values = await self.fetch(link, amounts)
        raw = {name: amount.value(values) for name, amount in section.readings.items()}
        # A frequency of 0 is a device that is not measuring.
        known = {n: v for n, v in raw.items() if v is not None and (v or n != "frequency_hz")}
        if section.readings and not known:
            raise UnitError(f"{self.profile.name} gives no value for its {self.kind}; check that it has one")
        phases = [Phase(**{name: each.value(values) for name, each in phase.items()}) for phase in by_phase]
        readings: dict[str, Value] = {name: bool(v) if name == "on" else v for name, v in known.items()}
        return readings | currents(phases, known.get("power_w"))


def changes_per_day(profile: DeviceProfile, kind: str) -> int | None:
    """How many commands the stored registers allow. None if only taking and releasing it wears them."""
    section, budgets = profile.sections[kind], []
    names = _lists(section, kind)
    lists = [section.steps_of(name) for name in names]
    if section.commands(kind)[:1] == ["mode"] and "normal" not in names:
        lists.append(section.steps[RELEASE])
    for name, register in profile.registers.items():
        writes = [[step for step in steps if name in step.registers] for steps in lists]
        every = [step for steps in writes for step in steps]
        # A block is written whole, so a stored register wears with any of its neighbours.
        amounts = [amount for step in every for amount in profile.amounts_in([step])]
        moving = _names(amounts) - {*profile.parameters, *KINDS[kind].ratings, *KINDS[kind].settings}
        if register.stored and any(moving or s.again or s.always or s != every[0] for s in every):
            most = max(map(len, writes))
            budgets.append(register.writes_per_day // most - _lapses_per_day(profile, section, names))
    return max(min(budgets), 2) if budgets else None


def _lapses_per_day(profile: DeviceProfile, section: Section, names: Iterable[str]) -> int:
    """A list of stored registers alone cannot feed a watchdog. It is written anew each time that runs out."""
    for name in set(names) - set(section.unwatched):
        steps = [step for step in section.steps_of(name) if step.registers]
        if section.watchdog_s and all(any(profile.registers[n].stored for n in s.registers) for s in steps):
            return math.ceil(DAY_S / section.watchdog_s)
    return 0


def _lists(section: Section, kind: str) -> list[str]:
    """Those of its best command."""
    best = section.commands(kind)[:1]
    return [name for command in best for name in section.steps if name in KINDS[kind].lists_of(command)]


def _names(amounts: Iterable[Amount]) -> set[str]:
    return {name for amount in amounts for name in amount.names()}
