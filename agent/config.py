"""The configuration file: what the home is, and how its devices and aggregator are reached."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, field_validator

from agent.feeds.sources import PriceSource, WeatherSource
from agent.wiring import Wiring, as_implied, check_pins, read_drivers, role_of, wires_of
from common.addresses import Listener
from common.broker import Broker, EncryptedBroker, located
from common.enrolment import GATEWAY_ID
from common.toml_file import Key, TomlFile, nearest
from common.zones import known_zone
from drivers.driver import DriverSettings
from local_control import kinds
from local_control.kinds.home import Home
from local_control.kinds.settings import DeviceSettings
from local_control.preferences.place import Place
from local_control.preferences.tariff import Tariff
from local_control.vocabulary import ANY_CASE, Number, Settings

MAX_DEVICES = 64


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


class AggregatorSettings(EncryptedBroker):
    authority: Annotated[str, Field(pattern=r"^https://[^/@\s]+$")] | None = None  # renews the certificate


class HomeAssistantSettings(Broker):
    discovery_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_/-]{1,64}$")] = "homeassistant"


class WebSettings(Listener):
    names: tuple[Annotated[str, ANY_CASE], ...] = ()  # host names beside the box's own that it answers to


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
    """A checked configuration. `home` is the part that the core is told."""

    home: Home
    aggregator: AggregatorSettings | None
    web: WebSettings
    wiring: Wiring
    prices: PriceSource | None
    weather: WeatherSource | None
    home_assistant: HomeAssistantSettings | None
    folder: Path  # that its relative paths start from
    text: str = field(repr=False, compare=False)


def load_config(path: Path, *, to_run: bool = False, text: str | None = None) -> Config:
    """`to_run` also asks that every device has a driver, and that certificates can be loaded."""
    file = TomlFile(path, text)
    top = file.validate((), _File, file.content)
    devices: dict[str, DeviceSettings] = {}
    drivers: dict[str, dict[Key, DriverSettings]] = {}
    for name, table in top.devices.items():
        key = ("devices", name)
        if not re.fullmatch(r"[\w\- ]{1,64}", name):
            raise file.error(key, "a device's name must be 1 to 64 letters, digits, spaces, '-' or '_'")
        settings = file.table(key, table)
        driver = settings.pop("driver", None)
        kind = kinds.KINDS[file.choice(key, settings, "kind", kinds.KINDS)]
        devices[name] = file.validate(key, kind.SETTINGS, settings, also_known=["driver"])
        if driver is not None:
            role = role_of(name, devices[name])
            drivers[name] = read_drivers(file, (*key, "driver"), driver, role, to_run)
            devices[name] = as_implied(devices[name], role, drivers[name].values())
        elif to_run:
            raise file.error((*key, "driver"), "is missing; osb run must know how to reach each device")
    meters = [name for name, device in devices.items() if device.kind == "grid_meter"]
    if len(meters) > 1:
        raise file.error(("devices", meters[1]), f"a home has one grid_meter, and {meters[0]!r} is it")

    gateway = top.gateway
    place = Place(ZoneInfo(gateway.timezone), gateway.latitude, gateway.longitude)
    devices = {name: _linked(file, name, devices) for name in devices}
    meter = devices[meters[0]] if meters else None
    wiring = {
        name: wires_of(file, ("devices", name, "driver"), tables, role_of(name, devices[name], meter))
        for name, tables in drivers.items()
    }
    check_pins(file, wiring)
    aggregator = top.aggregator and located(file, "aggregator", top.aggregator, to_run)
    assistant = top.home_assistant and located(file, "home_assistant", top.home_assistant, to_run)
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
