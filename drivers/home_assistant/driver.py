"""Sensors, switches, thermostats, numbers and selects that Home Assistant knows."""

import asyncio
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from drivers.driver import DriverSettings, together
from drivers.home_assistant.connection import Connection, TokenError, checked_url, with_connection
from drivers.home_assistant.controls import TAKEN_BY, Destination, Takeover
from drivers.home_assistant.mapping import FLAGS, NUMBERS, SWITCHES, THERMOSTATS, EntityId, Link, Name, Source
from drivers.home_assistant.reading import read_all
from drivers.home_assistant.states import EntityError, States, domain_of
from drivers.home_assistant.steering import Steering
from drivers.part import Part
from local_control.vocabulary import Value

PING_EVERY_S = 10.0
REPEAT_AFTER_S = 60.0  # a grid meter's readings lapse after three times this
# Home Assistant notifies the household of each wrong login, and may ban the address.
WRONG_TOKEN_WAIT_S = 900
NOT_RELEASED = "; if the box steers it and then dies, nothing releases it"
ECHOED = "setpoint_c", "on", "level"  # commands that are readings too


class HomeAssistantSettings(DriverSettings):
    url: Annotated[str, AfterValidator(checked_url)]
    token: SecretStr
    entity: EntityId | None = None
    fields: dict[Name, Source] = {}  # noqa: RUF012
    commands: dict[Name, Destination] = {}  # noqa: RUF012
    take_control: Annotated[tuple[Takeover, ...], Field(max_length=8)] = ()

    @field_validator("token", mode="before")
    @classmethod
    def _one_word(cls, token: object) -> object:
        """Any other error would quote it."""
        words = token.split() if isinstance(token, str) else ()
        if len(words) != 1 or len(words[0]) > 4096:
            raise ValueError("must be a long-lived access token, in quotes and with no space in it")
        return words[0]

    @field_validator("fields", "commands")
    @classmethod
    def _make_sense(cls, links: Mapping[str, Link]) -> Mapping[str, Link]:
        for name, link in links.items():
            link.check(name)
        return links

    @model_validator(mode="after")
    def _names_an_entity(self) -> Self:
        if not (self.entity or self.fields or self.commands):
            raise ValueError('needs entity, such as "climate.living", or fields or commands')
        return self

    @property
    def written(self) -> list[str]:
        """The entities that it sets, beside `entity`."""
        switches = [to.switch for to in self.commands.values() if to.switch]
        return [each.entity for each in self.take_control] + [
            each.entity for each in (*self.commands.values(), *switches)
        ]

    @property
    def entities(self) -> set[str]:
        read = [name for source in self.fields.values() for name in source.entities]
        return {*filter(None, [self.entity]), *read, *self.written}

    def destinations(self, commands: Collection[str]) -> dict[str, Destination]:
        """Where each of these commands goes, if anywhere."""
        own = {}
        if self.entity:
            domain, to = domain_of(self.entity), Destination(entity=self.entity)
            # The others need options.
            own = {name: to for name in ("setpoint_c", "power_w", "limit_w") if domain in TAKEN_BY[name]}
            own |= {"on": to} if domain in (*SWITCHES, *THERMOSTATS) else {}
            own |= {"level": to} if domain in ("light", *NUMBERS) else {}
        known = own | self.commands
        return {name: known[name] for name in TAKEN_BY if name in known and name in commands}

    def describe(self) -> str:
        warning = NOT_RELEASED if self.destinations(TAKEN_BY) else ""
        return f"Home Assistant at {self.url}: {', '.join(sorted(self.entities))}{warning}"

    def line(self) -> tuple[str, SecretStr]:
        return self.url, self.token

    def takes(self, commands: Collection[str]) -> bool:
        return len(self.destinations(commands)) == len(commands)

    def lacks_for_commands(self) -> str:
        return "commands"

    @classmethod
    async def serve(cls, parts: Sequence[Part["HomeAssistantSettings"]]) -> None:
        first = parts[0].settings
        try:
            await with_connection(first.url, first.token.get_secret_value(), lambda line: _serve(line, parts))
        except TokenError as error:
            for part in parts:
                part.fail(str(error), for_certain=True)
            await asyncio.sleep(WRONG_TOKEN_WAIT_S)
            raise


async def _serve(connection: Connection, parts: Sequence[Part[HomeAssistantSettings]]) -> None:
    readers = [_Reader(part) for part in parts]

    def report(states: States, repeat: bool = False) -> None:
        for reader in readers:
            reader.report(states, repeat)

    async def keep_fresh() -> None:
        """A value that stays the same sends no event, so it holds for as long as the server answers."""
        while True:
            await asyncio.sleep(PING_EVERY_S)
            await connection.ask("ping")
            report(states, repeat=True)

    states = await connection.follow({name for part in parts for name in part.settings.entities}, report)
    steerings = [
        Steering(part, connection, states, destinations, part.settings.take_control)
        for part in parts
        if not part.glance and (destinations := part.settings.destinations(part.role.commands))
    ]
    await together(keep_fresh(), *(steering.run() for steering in steerings))


class _Reader:
    """Reports what is new. An old power, given again at every event, would pass for a new measurement."""

    def __init__(self, part: Part[HomeAssistantSettings]) -> None:
        self._part, self._entities = part, sorted(part.settings.entities)
        destinations = part.settings.destinations(part.role.commands)
        self._echoes = {
            name: Source(entity=to.entity, unit=to.unit, scale=to.scale, options=to.options)
            for name, to in destinations.items()
            if name in ECHOED
        }
        self._seen: list[object] = []
        self._told: dict[str, tuple[Value, float]] = {}

    def report(self, states: States, repeat: bool) -> None:
        part, now, seen = self._part, time.monotonic(), [states.entities.get(e) for e in self._entities]
        if seen == self._seen and not repeat:
            return
        self._seen = list(seen)
        readings, fault = read_all(
            states, part.role, part.settings.entity, part.settings.fields, self._echoes
        )
        fault = fault or self._unwritable(states)
        if part.values.keys() - readings.keys():
            part.fail(fault or "", for_certain=True)
            self._told = {}

        def due(name: str) -> bool:
            value, at = self._told.get(name, (None, now))
            # A flag is repeated often: the core tells a plug's power cut from a hand by its silence.
            return value != readings[name] or (repeat and (name in FLAGS or now - at >= REPEAT_AFTER_S))

        news = {name: value for name, value in readings.items() if due(name)}
        self._told |= {name: (value, now) for name, value in news.items()}
        part.report(news)
        part.fault = fault

    def _unwritable(self, states: States) -> str | None:
        """So that a misspelt name shows before the first command does."""
        # Some integrations offer a battery's numbers only while it is in its manual mode.
        idle = self._part.settings.take_control and "had" not in self._part.memory
        try:
            for name in self._part.settings.written:
                if not (idle and name in states.entities):
                    states.available(name)
        except EntityError as error:
            return str(error)
        return None
