"""The configuration file: what the home is, and how its devices and aggregator are reached."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, field_validator, model_validator

from agent.feeds.sources import PriceSource, WeatherSource
from agent.wiring import Wire, Wiring, check_pins, read_wires, role_of
from agent.zones import known_zone
from common.addresses import host_and_port, is_loopback
from common.enrolment import GATEWAY_ID
from common.toml_file import TomlFile, nearest
from drivers.driver import SettingError
from drivers.mqtt.broker import Broker
from local_control import kinds
from local_control.device import DeviceSettings
from local_control.home import Home
from local_control.place import Place
from local_control.tariff import Tariff
from local_control.vocabulary import ANY_CASE, Number, Settings

MAX_DEVICES = 64

B = TypeVar("B", bound=Broker)


class GatewaySettings(Settings):
    id: str
    timezone: Annotated[str, AfterValidator(known_zone)]
    latitude: Annotated[Number, Field(ge=-90, le=90)]
    longitude: Annotated[Number, Field(ge=-180, le=180)]
    participating: bool = True

    @field_validator("id")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not re.fullmatch(GATEWAY_ID, name):
            raise ValueError(
                "must be 1 to 64 letters, digits, '.', '-' or '_': it is part of every MQTT topic"
            )
        return name


class AggregatorSettings(Broker):
    allow_plaintext: bool = False
    authority: Annotated[str, Field(pattern=r"^https://[^/@\s]+$")] | None = None  # renews the certificate

    @model_validator(mode="after")
    def _encrypted(self) -> Self:
        if not (self.tls or self.allow_plaintext or is_loopback(self.host)):
            raise ValueError("url is not encrypted; use mqtts://, or set allow_plaintext = true")
        return self


class HomeAssistantSettings(Broker):
    discovery_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_/-]{1,64}$")] = "homeassistant"


class WebSettings(Settings):
    listen: str = "127.0.0.1:8080"
    names: tuple[Annotated[str, ANY_CASE], ...] = ()  # host names beside the box's own that it answers to

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        host_and_port(listen)
        return listen

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)


class _File(Settings):
    gateway: GatewaySettings
    aggregator: AggregatorSettings | None = None
    web: WebSettings = WebSettings()
    home_assistant: HomeAssistantSettings | None = None
    tariff: Tariff = Tariff()
    prices: PriceSource | None = None
    weather: WeatherSource | None = None
    devices: Annotated[dict[str, Any], Field(max_length=MAX_DEVICES)] = {}  # noqa: RUF012


@dataclass(frozen=True)
class Config:
    home: Home
    aggregator: AggregatorSettings | None
    web: WebSettings
    wiring: Wiring
    prices: PriceSource | None
    weather: WeatherSource | None
    home_assistant: HomeAssistantSettings | None
    folder: Path  # that its relative paths start from
    text: str = field(repr=False)


def load_config(path: Path, *, to_run: bool = False, text: str | None = None) -> Config:
    """`to_run` also asks that every device has a driver, and that certificates can be loaded."""
    file = TomlFile(path, text)
    top = file.validate((), _File, file.content)
    devices: dict[str, DeviceSettings] = {}
    wiring: dict[str, list[Wire]] = {}
    for name, table in top.devices.items():
        key = ("devices", name)
        if not re.fullmatch(r"[\w\- ]{1,64}", name):
            raise file.error(key, "a device's name must be 1 to 64 letters, digits, spaces, '-' or '_'")
        settings = file.table(key, table)
        driver = settings.pop("driver", None)
        kind = kinds.KINDS[file.choice(key, settings, "kind", kinds.KINDS)]
        devices[name] = file.validate(key, kind.SETTINGS, settings, also_known=["driver"])
        if driver is not None:
            wiring[name] = read_wires(file, (*key, "driver"), driver, role_of(name, devices[name]), to_run)
        elif to_run:
            raise file.error((*key, "driver"), "is missing; osb run must know how to reach each device")
    meters = [name for name, device in devices.items() if device.kind == "grid_meter"]
    if len(meters) > 1:
        raise file.error(("devices", meters[1]), f"a home has one grid_meter, and {meters[0]!r} is it")

    gateway = top.gateway
    place = Place(ZoneInfo(gateway.timezone), gateway.latitude, gateway.longitude)
    devices = {name: _linked(file, name, devices) for name in devices}
    check_pins(file, wiring)
    aggregator = top.aggregator and _located(file, "aggregator", top.aggregator, to_run)
    assistant = top.home_assistant and _located(file, "home_assistant", top.home_assistant, to_run)
    home = Home(gateway.id, place, top.tariff, devices, gateway.participating)
    return Config(
        home,
        aggregator,
        top.web,
        wiring,
        top.prices,
        top.weather,
        assistant,
        path.absolute().parent,
        file.text,
    )


def _located(file: TomlFile, key: str, broker: B, to_run: bool) -> B:
    try:
        return broker.located(file.path.parent, to_run)
    except SettingError as error:
        raise file.error((key, error.key), str(error)) from None


def _linked(file: TomlFile, name: str, devices: Mapping[str, DeviceSettings]) -> DeviceSettings:
    """The device, with each setting that names another one checked and spelt as that one is."""
    device = devices[name]
    for key, kind in device.needs().items():
        named = getattr(device, key)
        options = {other.lower(): other for other, settings in devices.items() if settings.kind == kind}
        if named in options.values():
            continue
        if named.lower() not in options:
            hint = f"the nearest is {options[nearest(named, options)]!r}" if options else "add one"
            raise file.error(("devices", name, key), f"no {kind} is named {named!r}; {hint}")
        device = device.model_copy(update={key: options[named.lower()]})
    return device
