"""Shows the home in Home Assistant by MQTT discovery, and takes comfort settings and the pause from it."""

import asyncio
import json
import logging
import re
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from agent.config import HomeAssistantSettings
from agent.running_box import RunningBox
from agent.web.comfort import BANDS_C, DeviceChange, HomeChange, change_device, change_home
from common.web import RefusedError
from drivers.mqtt.session import Session
from local_control import __version__
from local_control.vocabulary import CURRENTS

EVERY_S = 5
MAX_WAITING = 20
# For each reading: its name, Home Assistant's device class, and its unit.
SENSORS = {
    "power_w": ("power", "power", "W"),
    "temperature_c": ("temperature", "temperature", "°C"),
    "humidity_pct": ("humidity", "humidity", "%"),
    "illuminance_lx": ("light", "illuminance", "lx"),
    "co2_ppm": ("CO2", "carbon_dioxide", "ppm"),
    "soc": ("charge", "battery", "%"),
} | {name: (f"current L{phase}", "current", "A") for phase, name in CURRENTS.items()}
BAND = {"min_c": "lowest", "preferred_c": "preferred", "max_c": "highest"}

log = logging.getLogger(__name__)


def _slug(name: str) -> str:
    """Fit for a topic, and different for different names."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())
    return plain if plain == name else f"{plain}_{zlib.crc32(name.encode()):x}"


class HomeAssistant:
    def __init__(self, box: RunningBox, settings: HomeAssistantSettings) -> None:
        self._box, self._prefix, self._node = (
            box,
            settings.discovery_prefix,
            f"osb_{_slug(box.config.home.id)}",
        )
        self._base = f"osb-home/{box.config.home.id}"
        self._availability = f"{self._base}/availability"
        topics = [f"{self._prefix}/status", f"{self._base}/+/set", f"{self._prefix}/+/{self._node}/+/config"]
        self._session = Session(
            settings, topics, self._receive, self._announce, will=(self._availability, "offline")
        )
        self._entities: dict[str, tuple[str, dict[str, Any]]] = {}
        self._shown: dict[str, str] = {}
        self._asked = asyncio.Queue[tuple[str, str]](MAX_WAITING)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(job) for job in (self._session.run(), self._serve())]
        try:
            yield
        finally:
            tasks[1].cancel()
            self._session.publish(self._availability, "offline", retain=True)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._session.flush(), 2)
            tasks[0].cancel()
            await asyncio.wait(tasks)

    def _states(self) -> Iterator[tuple[str, str, dict[str, Any], object]]:
        """Each entity's key, component, own configuration and state."""
        gateway = self._box.runner.gateway
        yield "pause", "switch", {"name": "Pause"}, "ON" if gateway.overrides.paused else "OFF"
        yield (
            "fault",
            "binary_sensor",
            {"name": "Fault", "device_class": "problem"},
            "ON" if self._box.runner.faults else "OFF",
        )
        price = round(float(gateway.plan.rates.buy_eur_kwh[0]), 4) if gateway.plan else None
        yield (
            "price",
            "sensor",
            {"name": "Price", "unit_of_measurement": "EUR/kWh", "state_class": "measurement"},
            price,
        )
        for device in gateway.household.devices:
            title, key = device.name.replace("_", " "), _slug(device.name)
            for reading, (name, device_class, unit) in SENSORS.items():
                if reading in device.values or f"{key}_{reading}" in self._entities:
                    own = {
                        "name": f"{title} {name}",
                        "device_class": device_class,
                        "unit_of_measurement": unit,
                        "state_class": "measurement",
                    }
                    value = device.values.get(reading)
                    yield (
                        f"{key}_{reading}",
                        "sensor",
                        own,
                        value and round(value * (100 if reading == "soc" else 1), 1),
                    )
            for field, name in BAND.items() if device.settings.kind in BANDS_C else ():
                (low_c, high_c), celsius = (
                    BANDS_C[device.settings.kind],
                    getattr(device.settings.comfort, field),
                )
                own = {
                    "name": f"{title} {name}",
                    "device_class": "temperature",
                    "unit_of_measurement": "°C",
                    "entity_category": "config",
                }
                yield (
                    f"{key}_{field}",
                    "number",
                    own
                    | {"min": min(low_c, celsius), "max": max(high_c, celsius), "step": 0.5, "mode": "box"},
                    celsius,
                )

    def _announce(self) -> None:
        self._shown = {}
        for key, (component, own) in self._entities.items():
            self._configure(key, component, own)
        self._session.publish(self._availability, "online", retain=True)

    def _configure(self, key: str, component: str, own: dict[str, Any]) -> None:
        name = f"Open Smart Box {self._box.config.home.id}"
        shared = {
            "unique_id": f"{self._node}_{key}",
            "state_topic": f"{self._base}/{key}",
            "availability_topic": self._availability,
            "device": {"identifiers": [self._node], "name": name, "sw_version": __version__},
            "origin": {"name": "osb-agent", "sw_version": __version__},
        }
        takes = {"command_topic": f"{self._base}/{key}/set"} if component in ("switch", "number") else {}
        self._session.publish(
            f"{self._prefix}/{component}/{self._node}/{key}/config",
            json.dumps(own | shared | takes),
            retain=True,
        )

    def _show(self) -> None:
        for key, component, own, state in self._states():
            if key not in self._entities:
                self._entities[key] = component, own
                self._configure(key, component, own)
            if self._shown.get(key) != str(state):
                self._shown[key] = str(state)
                self._session.publish(f"{self._base}/{key}", str(state), qos=0, retain=True)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        key = topic.split("/")[-2]
        if topic == f"{self._prefix}/status":
            if payload == b"online" and not retained:
                self._announce()
        elif topic.endswith("/config"):
            owners = {
                f"{_slug(name)}_{end}" for name in self._box.config.home.devices for end in (*SENSORS, *BAND)
            }
            if payload and key not in {"pause", "fault", "price", *owners}:
                self._session.publish(topic, "", retain=True)  # its device has been removed
        elif not retained and not self._asked.full():
            self._asked.put_nowait((key, payload[:50].decode(errors="replace")))

    async def _serve(self) -> None:
        await self._box.until_running()
        while True:
            self._show()
            with suppress(TimeoutError):
                # On Python 3.11, `wait_for` would drop a cancellation that comes together with a message.
                async with asyncio.timeout(EVERY_S):
                    key, text = await self._asked.get()
                try:
                    await self._obey(key, text)
                except (RefusedError, ValueError) as error:
                    log.info("Home Assistant: %r for %r is refused: %s", text, key[:80], error)
                self._shown.pop(key, None)  # so that a refused value springs back

    async def _obey(self, key: str, text: str) -> None:
        if key == "pause" and text in ("ON", "OFF"):
            await change_home(self._box, HomeChange(paused=text == "ON"))
        for name in self._box.config.home.devices:
            for field in (field for field in BAND if key == f"{_slug(name)}_{field}"):
                await change_device(self._box, name, DeviceChange(settings={"comfort": {field: float(text)}}))
