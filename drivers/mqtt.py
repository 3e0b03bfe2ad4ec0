"""Devices that publish their readings, and take their commands, as JSON objects over MQTT."""

import asyncio
import json
import logging
from collections.abc import Mapping
from functools import partial

from pydantic import field_validator
from pydantic_core import from_json

from drivers.broker import Broker
from drivers.driver import DriverSettings, OnReadings
from drivers.mqtt_session import Session
from local_control.vocabulary import DeviceCommand

MAX_PAYLOAD_BYTES = 16_384

log = logging.getLogger(__name__)


class MqttSettings(Broker, DriverSettings):
    state_topic: str
    command_topic: str | None = None

    @field_validator("state_topic", "command_topic")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if not 0 < len(topic) <= 256 or set(topic) & set("+#") or not topic.isprintable():
            raise ValueError("must be one topic of at most 256 characters, with no + or #")
        return topic

    def describe(self) -> str:
        writes = f", writes {self.command_topic}" if self.command_topic else ""
        return f"MQTT at {super().describe()}; reads {self.state_topic}{writes}"

    def lacks_for_commands(self) -> str | None:
        return None if self.command_topic else "command_topic"

    @classmethod
    def driver(cls, devices: Mapping[str, "MqttSettings"], on_readings: OnReadings) -> "MqttDriver":
        return MqttDriver(devices, on_readings)


class _Line:
    """The devices on one broker."""

    def __init__(self, broker: Broker, devices: Mapping[str, MqttSettings], on_readings: OnReadings) -> None:
        self.devices, self._on_readings = devices, on_readings
        self.unsent: dict[str, DeviceCommand] = {}
        self.all_sent = asyncio.Event()
        self.all_sent.set()
        self.unreadable: dict[str, str] = {}
        self._last: dict[str, bytes] = {}
        self._replayed: set[str] = set()  # topics whose next message may be the broker's stored copy
        self._topics = sorted({device.state_topic for device in devices.values()})
        self.session = Session(broker, self._topics, self._receive, self._resume)

    def write(self, name: str, command: DeviceCommand) -> None:
        def done() -> None:
            if self.unsent.get(name) is command:
                del self.unsent[name]
            if not self.unsent:
                self.all_sent.set()

        if topic := self.devices[name].command_topic:
            self.unsent[name] = command
            self.all_sent.clear()
            self.session.publish(topic, json.dumps(command), done=done)

    def _resume(self) -> None:
        self._replayed = set(self._topics)
        for name, command in list(self.unsent.items()):
            self.write(name, command)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        # A reconnection must not make a dead device's last word look new.
        heard_before = retained and topic in self._replayed and payload == self._last.get(topic)
        self._replayed.discard(topic)
        if heard_before or topic not in self._topics:
            return
        names = [name for name, device in self.devices.items() if device.state_topic == topic]
        try:
            readings = _decode(payload)
        except ValueError as error:
            if topic not in self.unreadable:
                log.warning("%s: the message on %s %s", ", ".join(names), topic, error)
            self.unreadable[topic] = f"{', '.join(names)}: its last message {error}"
            return
        self._last[topic] = payload
        self.unreadable.pop(topic, None)
        for name in names:
            self._on_readings(name, readings)


def _decode(payload: bytes) -> Mapping[str, object]:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"is larger than the limit of {MAX_PAYLOAD_BYTES} bytes")
    try:
        readings = from_json(payload)
    except ValueError:
        readings = None
    if not isinstance(readings, dict):
        raise ValueError('is not a JSON object of readings, such as {"power_w": 100}')
    return readings


class MqttDriver:
    def __init__(self, devices: Mapping[str, MqttSettings], on_readings: OnReadings) -> None:
        by_broker: dict[Broker, dict[str, MqttSettings]] = {}
        for name, device in devices.items():
            broker = Broker.model_construct(**{key: getattr(device, key) for key in Broker.model_fields})
            by_broker.setdefault(broker, {})[name] = device
        self._lines = [_Line(broker, served, on_readings) for broker, served in by_broker.items()]
        self._writers = {name: partial(line.write, name) for line in self._lines for name in line.devices}

    async def run(self) -> None:
        await asyncio.gather(*(line.session.run() for line in self._lines))

    def write(self, device: str, command: DeviceCommand) -> None:
        self._writers[device](command)

    async def flush(self) -> None:
        for line in self._lines:
            await line.all_sent.wait()

    def faults(self) -> list[str]:
        lost = [
            f"{', '.join(line.devices)}: no connection to the home's MQTT broker ({line.session.problem})"
            for line in self._lines
            if line.session.problem
        ]
        return lost + [fault for line in self._lines for fault in line.unreadable.values()]
