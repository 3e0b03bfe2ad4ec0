"""Looks for devices on the lines that it is told about. It only reads, and loads only their drivers."""

import asyncio
import ipaddress
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import aclosing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from agent.installer.reading import in_words
from agent.installer.suggestion import Suggestion, on_one_inverter
from agent.wiring import FilesBeside
from common.errors import BadInputError
from drivers import settings_class
from drivers.driver import DriverError, DriverSettings
from drivers.modbus.registers import Register

if TYPE_CHECKING:
    from drivers.modbus.bus import Bus
    from drivers.modbus.driver import ModbusSettings
    from drivers.p1.driver import P1Settings

# Eastron's and most others' default; neighbours on a bus; SMA; Fronius meters.
USUAL_UNITS = (1, 2, 3, 126, 200, 240)
I2C_CHIPS = {0x29: "tsl2561", 0x39: "tsl2561", 0x49: "tsl2561", 0x5A: "ccs811", 0x5B: "ccs811"}
SECOND_PHASE_VOLTS = Register(0x0002, "float32")
HOME_ASSISTANT_PORT = 8123
BY_PROFILE = "choose its brand and model on the set-up page, or its --profile from osb discover --profiles"

S = TypeVar("S", bound=DriverSettings)
Search = Callable[[], Coroutine[Any, Any, list[Suggestion]]]


def from_options(shape: type[S], option: str, **given: object) -> S:
    try:
        return shape.model_validate({"type": option, **given})
    except ValidationError as invalid:
        first = invalid.errors()[0]
        place = option if first["loc"] == ("url",) else first["loc"][0]
        raise BadInputError(f"--{place}: {first['msg'].removeprefix('Value error, ')}") from None


def as_url(address: str, scheme: str, port: int | None = None) -> str:
    """A host, with or without its port, gets the scheme. A full address or a serial port stays as it is."""
    address = address.strip()
    if "://" in address or address.startswith("/"):
        return address
    with suppress(ValueError):
        address = f"[{ipaddress.IPv6Address(address)}]"
    host, slash, path = address.partition("/")
    has_port = ":" in host.rpartition("]")[2]
    return f"{scheme}://{host}{'' if has_port or not port else f':{port}'}{slash}{path}"


async def discover(
    on_i2c: bool,
    zwave: str | None,
    modbus: str | None,
    units: Sequence[int],
    serial: Mapping[str, object],
    p1: str | None,
    more: Sequence[Search] = (),
    p1_key: str | None = None,
) -> tuple[list[Suggestion], list[str]]:
    """What was found, and why each line that could not be searched could not."""

    def checked(line: str, url: str | None, **more: object) -> Any:
        return url and from_options(settings_class(line), line, url=url, **more)

    meter, server = checked("p1", p1, **({"key": p1_key} if p1_key else {})), checked("zwave", zwave, node=1)
    bus = checked("modbus", modbus, profile="sunspec", timeout_s=1, **serial)
    searches = [
        *([_on_p1(meter)] if meter else []),
        *([_on_modbus(bus, units or USUAL_UNITS, serial)] if bus else []),
        *([_on_i2c()] if on_i2c else []),
        *([_on_zwave(server.url)] if server else []),
        *(search() for search in more),
    ]
    found, failures = [], []
    for result in await asyncio.gather(*searches, return_exceptions=True):
        if isinstance(result, DriverError):
            failures.append(str(result))
        elif isinstance(result, BaseException):
            raise result
        else:
            found += result
    return found, failures


async def in_home_assistant(address: str, token: str) -> list[Suggestion]:
    from agent.installer.home_assistant_entities import suggestions

    return await suggestions(as_url(address, "http", HOME_ASSISTANT_PORT), token)


async def _on_p1(settings: "P1Settings") -> list[Suggestion]:
    async with aclosing(settings.telegrams()) as telegrams:
        first = await anext(telegrams)
    counters = f"{first.import_wh / 1000:.3f} kWh taken and {first.export_wh / 1000:.3f} kWh given"
    remark = f"P1 meter {first.meter}: {first.power_w:g} W now, {counters}"
    key = {"key": settings.key.get_secret_value()} if settings.key else {}
    return [Suggestion(remark, "grid", "grid_meter", [{"type": "p1", "url": settings.url, **key}])]


async def _on_i2c() -> list[Suggestion]:
    from drivers.board.pi import blocking, i2c

    addresses = await blocking("I2C", lambda: i2c().scan(), "check the wiring of the I2C bus")
    drivers = [{"type": I2C_CHIPS[each], "address": each} for each in addresses if each in I2C_CHIPS]
    found = [
        Suggestion(f"I2C address {each:#x}: an unknown chip") for each in addresses if each not in I2C_CHIPS
    ]
    if drivers:
        remark = 'On the I2C bus. A DHT22 cannot be found by itself: add { type = "dht22", pin = 4 }'
        found.append(Suggestion(remark, "box", "room_sensor", drivers))
    return found or [Suggestion("Nothing is on the I2C bus.")]


async def _on_zwave(url: str) -> list[Suggestion]:
    from agent.installer.zwave_nodes import suggestions_for
    from drivers.zwave.network import with_controller

    async def listed(controller: Any) -> list[Suggestion]:
        nodes = [node for _, node in sorted(controller.nodes.items()) if not node.is_controller_node]
        return [suggestion for node in nodes for suggestion in suggestions_for(node, url)]

    return await with_controller(url, listed) or [Suggestion("The Z-Wave network is empty; see osb pair.")]


async def _on_modbus(
    settings: "ModbusSettings", units: Sequence[int], serial: Mapping[str, object]
) -> list[Suggestion]:
    from drivers.modbus.bus import RefusedError, UnitError

    found = []
    for unit in units:
        driver = {"type": "modbus", "url": settings.url, "unit": unit}
        driver |= serial if settings.line().scheme == "serial" else {}
        # A connection for each, as the library hangs up after a few silent units.
        async with settings.connect() as bus:
            for probe in _sunspec, _eastron:
                try:
                    found += await probe(bus, unit, driver)
                    break
                except RefusedError:
                    continue
                except UnitError:
                    if probe is _eastron:
                        break
            else:
                found.append(
                    Suggestion(f"Modbus unit {unit} answers, but needs a profile of its own; {BY_PROFILE}.")
                )
    if not found:
        tried = ", ".join(map(str, units))
        raise DriverError(
            f"{settings.line()}: no answer from unit {tried}; check --unit, --baud and the wiring, "
            f"or {BY_PROFILE}"
        )
    return found


async def _sunspec(bus: "Bus", unit: int, driver: Mapping[str, object]) -> list[Suggestion]:
    from drivers.modbus.sunspec import Chain, devices_of

    chain, found = await Chain.walk(bus, unit), []
    name, drivers = await chain.name(), [{**driver, "profile": "sunspec"}]
    for kind, (readings, fault, inverter_w) in (await devices_of(chain)).items():
        if fault:
            found.append(Suggestion(f"{name}, {kind}: {fault}"))
        else:
            remark, rated = f"{name}: {in_words(readings)}", {"inverter_w": inverter_w} if inverter_w else {}
            found.append(Suggestion(remark, f"{kind}_{unit}", kind, drivers, rated, readings))
    return on_one_inverter(found) or [Suggestion(f"Modbus unit {unit}, {name}, has no meter or inverter.")]


async def _eastron(bus: "Bus", unit: int, driver: Mapping[str, object]) -> list[Suggestion]:
    from drivers.modbus.bus import RefusedError
    from drivers.modbus.driver import read_layout
    from drivers.modbus.profile import BUILT_IN, Profile

    try:
        three_phases = bool(
            SECOND_PHASE_VOLTS.read(await bus.read(unit, "input", SECOND_PHASE_VOLTS.addresses))
        )
    except RefusedError:
        three_phases = False
    # The SDM120 and SDM230 have the same registers.
    name = "eastron-sdm630" if three_phases else "eastron-sdm230"
    profile = FilesBeside(Path()).read(BUILT_IN[name], Profile)
    readings = await read_layout(bus, unit, profile)
    if not 45 < readings.get("frequency_hz", 0) < 65:
        raise RefusedError("no Eastron meter")
    remark = f"Answers as an {profile.name}: {in_words(readings)}"
    return [Suggestion(remark, f"meter_{unit}", "grid_meter", [{**driver, "profile": name}], {}, readings)]
