"""Shows the home in Home Assistant by MQTT discovery, and takes comfort settings and the pause from it."""

import asyncio
import json
import logging
import re
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from agent.config import HomeAssistantSettings
from agent.running_box import RunningBox
from agent.web.comfort import BANDS_C, DeviceChange, HomeChange, change_device, change_home
from common.web import RefusedError
from drivers.mqtt.session import Session
from local_control import __version__
from local_control.kinds.device import Device
from local_control.preferences.comfort import Comfort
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
NARROWEST_K = 1  # of a comfort band
# A sensor that is not renewed for this long is unavailable. Its one availability topic is the box's.
EXPIRY_S = 4 * EVERY_S

log = logging.getLogger(__name__)


def _slug(name: str) -> str:
    """Fit for a topic, and different for different names."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())
    return plain if plain == name else f"{plain}_{zlib.crc32(name.encode()):x}"


class _Entity(NamedTuple):
    key: str
    component: str
    own: dict[str, Any]  # its own part of the configuration
    state: object


def _sensors(device: Device[Any]) -> Iterator[_Entity]:
    """One for each reading that the device could have."""
    for reading in (reading for reading in SENSORS if reading in device.settings.quantities()):
        (name, device_class, unit), value = SENSORS[reading], device.values.get(reading)
        own = {
            "name": f"{device.name.replace('_', ' ')} {name}",
            "device_class": device_class,
            "unit_of_measurement": unit,
            "state_class": "measurement",
            "expire_after": EXPIRY_S,
        }
        state = value and round(value * (100 if reading == "soc" else 1), 1)
        yield _Entity(f"{_slug(device.name)}_{reading}", "sensor", own, state)


def _numbers(device: Device[Any]) -> Iterator[_Entity]:
    for field, name in BAND.items() if device.settings.kind in BANDS_C else ():
        (low_c, high_c), celsius = BANDS_C[device.settings.kind], getattr(device.settings.comfort, field)
        own = {
            "name": f"{device.name.replace('_', ' ')} {name}",
            "device_class": "temperature",
            "unit_of_measurement": "°C",
            "entity_category": "config",
            # Home Assistant shows no value outside the range, and the configuration allows a wider one.
            "min": min(low_c + NARROWEST_K * (field == "max_c"), celsius),
            "max": max(high_c - NARROWEST_K * (field == "min_c"), celsius),
            "step": 0.5,
            "mode": "box",
        }
        yield _Entity(f"{_slug(device.name)}_{field}", "number", own, celsius)


def _moved(band: Comfort, field: str, celsius: float) -> dict[str, float]:
    """The band with one temperature changed. The others give way, as little as they can."""
    low = min(band.min_c, celsius - NARROWEST_K * (field == "max_c"))
    high = max(band.max_c, celsius + NARROWEST_K * (field == "min_c"))
    moved = {"min_c": low, "preferred_c": band.preferred_c, "max_c": high, field: celsius}
    return moved | {"preferred_c": min(max(moved["preferred_c"], moved["min_c"]), moved["max_c"])}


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
            settings,
            [*topics, self._availability],
            self._receive,
            self._announce,
            will=(self._availability, "offline"),
        )
        self._listed: set[str] = set()  # the entities that Home Assistant has, from now or an earlier run
        self._shown: dict[str, str] = {}  # by topic
        self._asked = asyncio.Queue[tuple[str, str]](MAX_WAITING)
        self._news = asyncio.Event()
        self._refusal = "nothing"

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

    def _entities(self) -> Iterator[_Entity]:
        gateway, faults = self._box.runner.gateway, self._box.runner.faults
        yield _Entity("pause", "switch", {"name": "Pause"}, "ON" if gateway.overrides.paused else "OFF")
        own = {"name": "Fault", "device_class": "problem"}
        yield _Entity("fault", "binary_sensor", own, "ON" if faults else "OFF")
        own = {"name": "Price", "unit_of_measurement": "EUR/kWh", "state_class": "measurement"}
        price = round(float(gateway.plan.rates.buy_eur_kwh[0]), 4) if gateway.plan else None
        yield _Entity("price", "sensor", own, price)
        yield _Entity(
            "refused", "sensor", {"name": "Refused", "entity_category": "diagnostic"}, self._refusal
        )
        for device in gateway.household.devices:
            yield from _sensors(device)
            yield from _numbers(device)

    def _announce(self) -> None:
        self._shown = {}
        self._news.set()

    def _configuration(self, entity: _Entity) -> str:
        name, topic = f"Open Smart Box {self._box.config.home.id}", f"{self._base}/{entity.key}"
        shared = {
            "unique_id": f"{self._node}_{entity.key}",
            "state_topic": topic,
            "availability_topic": self._availability,
            "device": {"identifiers": [self._node], "name": name, "sw_version": __version__},
            "origin": {"name": "osb-agent", "sw_version": __version__},
        }
        takes = {"command_topic": f"{topic}/set"} if entity.component in ("switch", "number") else {}
        return json.dumps(entity.own | shared | takes)

    def _show(self) -> None:
        for entity in self._entities():
            if entity.state is not None or entity.key == "price":
                self._listed.add(entity.key)
            if entity.key in self._listed:
                topic = f"{self._prefix}/{entity.component}/{self._node}/{entity.key}/config"
                self._publish(topic, self._configuration(entity))
            if "expire_after" in entity.own and entity.state is not None:
                self._shown.pop(f"{self._base}/{entity.key}", None)
            # Also with no value and no entity, to replace what an earlier run has left on the broker.
            self._publish(f"{self._base}/{entity.key}", str(entity.state))
        self._publish(self._availability, "online")  # last, so that no old value passes for a live one

    def _publish(self, topic: str, payload: str) -> None:
        if self._shown.get(topic) != payload:
            self._shown[topic] = payload
            self._session.publish(topic, payload, retain=True)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        key = topic.split("/")[-2]
        if topic == f"{self._prefix}/status":
            if payload == b"online" and not retained:
                self._announce()
        elif topic == self._availability:
            # After a power cut, the last will of the run before can come when this one has begun.
            if payload == b"offline":
                self._shown.pop(topic, None)
        elif topic.endswith("/config"):
            if payload and key in self._keys():
                self._listed.add(key)
            elif payload:
                self._session.publish(topic, "", retain=True)  # its device has been removed
        elif not retained and not self._asked.full():
            self._asked.put_nowait((key, payload[:50].decode(errors="replace")))
            self._news.set()

    def _keys(self) -> set[str]:
        return {"pause", "fault", "price", "refused"} | {
            f"{_slug(name)}_{end}"
            for name, device in self._box.config.home.devices.items()
            for end in (*device.quantities(), *(BAND if device.kind in BANDS_C else ()))
        }

    async def _serve(self) -> None:
        await self._box.until_running()
        while True:
            self._news.clear()
            self._show()
            if not self._asked.empty():
                await self._answer(*self._asked.get_nowait())
                continue
            with suppress(TimeoutError):
                # On Python 3.11, `wait_for` would drop a cancellation that comes together with a message.
                async with asyncio.timeout(EVERY_S):
                    await self._news.wait()

    async def _answer(self, key: str, text: str) -> None:
        try:
            await self._obey(key, text)
            self._refusal = "nothing"
        except (RefusedError, ValueError) as error:
            log.info("Home Assistant: %r for %r is refused: %s", text, key[:80], error)
            self._refusal = f"{text} for {key[:80]}: {error}"[:255]  # the longest that a state may be
        self._shown.pop(f"{self._base}/{key}", None)  # so that a refused value springs back

    async def _obey(self, key: str, text: str) -> None:
        if key == "pause" and text in ("ON", "OFF"):
            await change_home(self._box, HomeChange(paused=text == "ON"))
            return
        for device in self._box.runner.gateway.household.devices:
            for field in BAND if device.settings.kind in BANDS_C else ():
                if key == f"{_slug(device.name)}_{field}":
                    band = _moved(device.settings.comfort, field, float(text))
                    await change_device(self._box, device.name, DeviceChange(settings={"comfort": band}))
                    return
        raise ValueError("the box has no such setting")
