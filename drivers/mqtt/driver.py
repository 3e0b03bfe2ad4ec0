"""Devices that publish their readings, and take their commands, over MQTT."""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import model_validator
from pydantic_core import from_json

from common.broker import Broker
from drivers.driver import DriverSettings, Files, together
from drivers.mqtt.mapping import Destination, Release, Source, Topic, flag
from drivers.mqtt.session import Session
from drivers.part import Part
from local_control.vocabulary import ANY_CASE, DeviceCommand

MAX_PAYLOAD_BYTES = 16_384
REPLAY_BELIEVED_S = 3600
RESTORABLE = {"on", "setpoint_c", "level"}

Name = Annotated[str, ANY_CASE]


class MqttSettings(Broker, DriverSettings):
    state_topic: Topic | None = None
    command_topic: Topic | None = None
    availability_topic: Topic | None = None
    fields: dict[Name, Source] = {}  # noqa: RUF012
    commands: dict[Name, Destination] = {}  # noqa: RUF012
    release: Release | None = None

    @model_validator(mode="after")
    def _has_its_topics(self) -> Self:
        if not self.state_topic and not (self.fields and all(f.topic for f in self.fields.values())):
            raise ValueError("needs state_topic, or a topic in each of its fields")
        outgoing = [each.topic for each in (*self.commands.values(), self.release) if each]
        if not self.command_topic and not all(outgoing):
            raise ValueError("needs command_topic, or a topic in each of its commands and in release")
        if not self.release and (unknown := sorted(self.commands.keys() - RESTORABLE)):
            raise ValueError(
                f"needs release = {{ payload = ... }}, the message that ends a {unknown[0]} command"
            )
        return self

    @property
    def state_topics(self) -> set[str]:
        topics = [field.topic or self.state_topic for field in self.fields.values()] or [self.state_topic]
        return {topic for topic in topics if topic}

    def describe(self) -> str:
        topics = {each.topic or self.command_topic for each in self.commands.values()} or {self.command_topic}
        writes = "".join(f", writes {topic}" for topic in sorted(filter(None, topics)))
        return f"MQTT at {super().describe()}; reads {' and '.join(sorted(self.state_topics))}{writes}"

    def line(self) -> Broker:
        return Broker.model_construct(**{key: getattr(self, key) for key in Broker.model_fields})

    def takes(self, commands: Collection[str]) -> bool:
        return bool(self.commands.keys() & set(commands) if self.commands else self.command_topic)

    def lacks_for_commands(self) -> str:
        return "commands" if self.commands else "command_topic"

    def prepared(self, files: Files, to_run: bool) -> Self:
        return self.located(files.folder, to_run)

    @classmethod
    async def serve(cls, parts: Sequence[Part["MqttSettings"]]) -> None:
        line = _Line(parts)
        await together(line.session.run(), *(line.write(part) for part in parts))


class _Line:
    def __init__(self, parts: Sequence[Part[MqttSettings]]) -> None:
        self._parts = parts
        self._last: dict[str, tuple[bytes, float]] = {}
        self._replayed: set[str] = set()  # topics whose next message may be the broker's stored copy
        self._offline: set[str] = set()
        self._topics = {topic for part in parts for topic in part.settings.state_topics}
        presence = {topic for part in parts if (topic := part.settings.availability_topic)}
        topics = [*sorted(presence), *sorted(self._topics - presence)]
        self.session = Session(parts[0].settings.line(), topics, self._receive, self._resume, self._lost)

    async def write(self, part: Part[MqttSettings]) -> None:
        while True:
            await part.next_command()
            await self.session.until_connected()
            command = await part.next_command()
            if all([await self.session.deliver(*message) for message in await _messages(part, command)]):
                part.carried_out(command)

    def _resume(self) -> None:
        self._replayed = set(self._topics)
        for part in self._parts:
            if part.fault and part.values:
                part.report({})
            part.fault = None

    def _lost(self, problem: str) -> None:
        for part in self._parts:
            part.fail(f"no connection to the home's MQTT broker: {problem}")

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        before, heard_at = self._last.get(topic, (None, 0))
        replayed = retained and topic in self._replayed and payload == before
        self._replayed.discard(topic)
        if not replayed:
            self._last[topic] = payload[: MAX_PAYLOAD_BYTES + 1], time.monotonic()
        elif time.monotonic() - heard_at > REPLAY_BELIEVED_S:
            return  # A reconnection must not make a dead device's last word look new.
        for part in self._parts:
            if topic == part.settings.availability_topic:
                self._presence(part, topic, _decode(payload))
            if topic in part.settings.state_topics and part.settings.availability_topic not in self._offline:
                _read(part, topic, payload)

    def _presence(self, part: Part[MqttSettings], topic: str, said: Any) -> None:
        online = flag(said.get("state") if isinstance(said, Mapping) else said)
        if online is False:
            self._offline.add(topic)
            part.fail("says that it is offline; check its power and its signal", for_certain=True)
        elif online:
            self._offline.discard(topic)
            part.fault = None


def _decode(payload: bytes) -> Any:
    """JSON, or else plain text."""
    try:
        return from_json(payload) if len(payload) <= MAX_PAYLOAD_BYTES else None
    except ValueError:
        return payload.decode(errors="replace")


def _read(part: Part[MqttSettings], topic: str, payload: bytes) -> None:
    settings, content = part.settings, _decode(payload)
    if len(payload) > MAX_PAYLOAD_BYTES:
        part.fail(f"the message on {topic} is larger than the limit of {MAX_PAYLOAD_BYTES} bytes")
    elif settings.fields:
        here = {n: f for n, f in settings.fields.items() if (f.topic or settings.state_topic) == topic}
        found = {name: value for name, f in here.items() if (value := f.read(name, content)) is not None}
        if found or part.values:
            part.report(found)
        else:
            paths = ", ".join(repr(field.path) for field in here.values())
            part.fail(f"the message on {topic} has no value at {paths}; check the driver's fields")
    elif isinstance(content, dict):
        part.report(content)
    else:
        part.fail(f'the message on {topic} is not a JSON object of readings, such as {{"power_w": 100}}')


async def _messages(part: Part[MqttSettings], command: DeviceCommand) -> list[tuple[str, str]]:
    settings, usual = part.settings, part.settings.command_topic or ""
    if command.get("release") and settings.release:
        return [(settings.release.topic or usual, settings.release.payload)]
    if not settings.commands:
        return [(usual, json.dumps(command))]
    values = await part.undoably(command)
    return [(to.topic or usual, to.payload(values[n])) for n, to in settings.commands.items() if n in values]
