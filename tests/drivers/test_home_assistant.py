"""What the Home Assistant driver works out by itself. tests/home_assistant has it against a real server."""

import asyncio

import pytest
from aiohttp import web

from agent.config import load_config
from agent.installer.home_assistant_entities import suggestions
from common.errors import BadInputError
from drivers.driver import DriverError
from drivers.home_assistant.controls import Destination, control
from drivers.home_assistant.mapping import Source
from drivers.home_assistant.reading import read_all
from drivers.home_assistant.states import EntityError, States
from drivers.part import Role
from tests.support.drivers import device, write_home
from tests.support.processes import free_port

TOKEN = "a.secret.token"
RANGE = {"target_temp_low": 20, "target_temp_high": 24, "min_temp": 7, "max_temp": 35}


def states_of(degrees="°C", **entities):
    """Each is `domain__name=(state, attributes)`, or `(state, unit)`."""
    states = States(degrees)
    for name, (state, more) in entities.items():
        attributes = {"unit_of_measurement": more} if isinstance(more, str) else more
        states.apply({"a": {name.replace("__", "."): {"s": str(state), "a": attributes}}})
    return states


def driver(keys, url="http://127.0.0.1:8123", token=f'"{TOKEN}"'):
    return f'{{ type = "home_assistant", url = "{url}", token = {token}, {keys} }}'


def test_differences_change_add_and_remove():
    states = states_of(sensor__a=(1, {"x": 1, "y": 2}), sensor__b=(2, {}))
    states.apply({"c": {"sensor.a": {"+": {"a": {"z": 3}}, "-": {"a": ["x"]}}}, "r": ["sensor.b"]})
    assert [(e.id, e.state, e.attributes) for e in states.entities.values()] == [
        ("sensor.a", "1", {"y": 2, "z": 3})
    ]
    states.apply({"c": {"sensor.a": {"+": {"s": "5", "lc": 1.0}}}})
    assert (states.entities["sensor.a"].state, states.entities["sensor.a"].attributes) == (
        "5",
        {"y": 2, "z": 3},
    )


@pytest.mark.parametrize(
    ("name", "state", "unit", "keys", "value"),
    [
        ("temperature_c", 68, "°F", {}, 20),
        ("temperature_c", 293.15, "K", {}, 20),
        ("power_w", -1.5, "kW", {}, -1500),
        ("power_w", 2000, "mW", {}, 2),
        ("power_w", 0.002, "MW", {}, 2000),
        ("power_w", 1.5, "kW", {"scale": -1}, -1500),
        ("power_w", 1.5, {}, {"unit": "kW"}, 1500),
        ("power_w", 10, "A", {"unit": "A", "scale": 230}, 2300),
        ("power_w", "on", {"load": "7"}, {"attribute": "load", "unit": "W"}, 7),
        ("soc", 55, "%", {}, 0.55),
        ("current_l2_a", 4200, "mA", {}, 4.2),
        ("connected", "charging", {}, {"options": {"on": ["charging", "paused"], "off": "idle"}}, True),
        ("connected", "on", {"plugged": False}, {"attribute": "plugged"}, False),
    ],
)
def test_a_value_is_converted_by_its_own_unit(name, state, unit, keys, value):
    source = Source(entity="sensor.a", **keys)
    assert source.read(name, states_of(sensor__a=(state, unit))) == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "state", "unit", "keys", "words"),
    [
        ("power_w", 17, "kWh", {}, "is in 'kWh', and power_w needs W or kW"),
        ("power_w", 17, "kw", {}, "is in 'kw'"),
        ("power_w", 17, "VA", {"scale": 2}, "is in 'VA'"),
        ("power_w", 17, "W", {"unit": "kW"}, "the driver's unit says 'kW'"),
        ("temperature_c", 17, {}, {}, "names no unit"),
        ("power_w", 17, {"unit_of_measurement": "kW", "peak": 17}, {"attribute": "peak"}, "names no unit"),
        ("tvoc_ppb", 17, "µg/m³", {}, "needs ppb or ppm"),
        ("power_w", "17,5", "W", {}, "holds no number"),
        ("power_w", "nan", "W", {}, "holds no number"),
        ("power_w", 17, {"peak": [17]}, {"attribute": "peak", "unit": "W"}, "holds no number"),
        ("connected", "error 17", {}, {}, "neither on nor off"),
    ],
)
def test_what_is_not_certain_is_a_fault_that_holds_no_reading(name, state, unit, keys, words):
    with pytest.raises(EntityError, match=words) as error:
        Source(entity="sensor.a", **keys).read(name, states_of(sensor__a=(state, unit)))
    assert "17" not in str(error.value)


def test_a_thermostat_keeps_the_unit_in_which_it_was_sent():
    states = states_of("°F", water_heater__a=("eco", {"current_temperature": 131, "temperature": 140}))
    states.degrees = "°C"
    assert Source(entity="water_heater.a").read("temperature_c", states) == pytest.approx(55)
    with pytest.raises(EntityError, match="earlier unit"):
        call("setpoint_c", "water_heater.a", states, 50)


def test_a_meter_nets_its_two_directions_and_gives_all_currents_or_none():
    fields = {
        "power_w": Source(entity="sensor.taken", minus="sensor.given"),
        "current_l1_a": Source(entity="sensor.a1", sign_from="sensor.w1"),
        "current_l2_a": Source(entity="sensor.a2"),
    }
    sensors = {"taken": (0.2, "kW"), "given": (900, "W"), "a1": (4, "A"), "w1": (-0.9, "kW"), "a2": (1, "A")}
    states = states_of(**{f"sensor__{name}": shown for name, shown in sensors.items()})
    role = Role("grid", "grid_meter", frozenset(fields))
    assert read_all(states, role, None, fields, {}) == (
        {"power_w": -700, "current_l1_a": -4, "current_l2_a": 1},
        None,
    )
    states.apply({"c": {"sensor.w1": {"+": {"s": "unavailable"}}}})
    readings, fault = read_all(states, role, None, fields, {})
    assert (readings, fault.split(" in ")[0]) == ({"power_w": -700}, "sensor.w1 is unavailable")


def test_a_sensors_battery_is_not_taken_for_the_rooms_humidity():
    states = states_of(sensor__a=(80, {"unit_of_measurement": "%", "device_class": "battery"}))
    readings, fault = read_all(
        states, Role("room", "room_sensor", frozenset({"humidity_pct"})), "sensor.a", {}, {}
    )
    assert (readings, "has no reading for a room_sensor" in fault) == ({}, True)


def call(name, entity, states, wanted, cools=False, **keys):
    role = Role("device", "hvac", frozenset(), {"setpoint_c": 21}, cools)
    return control(name, Destination(entity=entity, **keys), role).call(states, wanted)


@pytest.mark.parametrize(("wanted", "written"), [(22.5, 22), (19.5, 20), (22.6, 23)])
def test_a_setpoint_between_two_steps_goes_towards_the_preferred_one(wanted, written):
    states = states_of(climate__a=("heat", {"temperature": 20, "target_temp_step": 1}))
    assert call("setpoint_c", "climate.a", states, wanted).data == {"temperature": written}


@pytest.mark.parametrize(
    ("cools", "wanted", "ends"), [(False, 21, (21, 24)), (False, 26, (24, 24)), (True, 26, (20, 26))]
)
def test_of_a_range_only_its_own_end_is_moved(cools, wanted, ends):
    states = states_of(climate__a=("heat_cool", RANGE | {"temperature": None}))
    assert tuple(call("setpoint_c", "climate.a", states, wanted, cools).data.values()) == ends
    assert Source(entity="climate.a").read("setpoint_c", states, cools) == (24 if cools else 20)


@pytest.mark.parametrize(
    ("wanted", "written", "short"),
    [(2300, 2.3, False), (2399, 2.3, False), (-299, -0.2, False), (9000, 5, True)],
)
def test_a_power_is_never_rounded_up(wanted, written, short):
    states = states_of(number__a=(0, {"min": -5, "max": 5, "step": 0.1, "unit_of_measurement": "kW"}))
    made = call("power_w", "number.a", states, wanted)
    assert (made.data, bool(made.shortfall)) == ({"value": written}, short)


def test_an_option_that_the_select_lacks_is_named():
    states = states_of(select__a=("Auto", {"options": ["Auto", "Hold"]}))
    with pytest.raises(EntityError, match="cannot be set to 'hold'"):
        call("mode", "select.a", states, 2, options={"normal": "Auto", "hold": "hold", "charge": "Auto"})


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (driver("readings = []"), "needs entity"),
        (driver('entity = "Living room"'), "driver.entity: must be an entity's ID"),
        (driver('entity = "sensor.a"'), "driver.commands: is missing or incomplete"),
        (driver('entity = "number.a"', url="homeassistant.local"), "driver.url: must look like"),
        (driver('entity = "number.a"', url=f"http://me:{TOKEN}@host"), "with no login"),
        (driver('entity = "number.a"', token=f'["{TOKEN}"]'), "driver.token: must be a long-lived"),
        (driver('entity = "number.a"', token=f'"Bearer {TOKEN}"'), "no space"),
        (driver('entity = "number.a", fields.sco = "sensor.a"'), "the nearest is 'soc'"),
        (driver('fields.soc = { entity = "sensor.a", atribute = "b" }'), "nearest known one is 'attribute'"),
        (driver('commands.power = "number.a"'), "there is no command 'power'"),
        (driver('commands.power_w = "sensor.a"'), "needs an entity of number, input_number"),
        (driver('commands.power_w = { entity = "number.a", unit = "A" }'), "needs a scale"),
        (driver('commands.power_w = { entity = "number.a", scale = 0 }'), "must not be 0"),
        (driver('commands.power_w = { entity = "number.a", release = "auto" }'), "must be a number"),
        (driver('commands.mode = { entity = "select.a", options.hold = "b" }'), "needs options = { normal"),
        (driver('entity = "number.a", take_control = [{ entity = "sensor.a", state = 1 }]'), "an entity of"),
    ],
)
def test_a_mistake_is_named_and_the_token_is_not(tmp_path, given, words):
    with pytest.raises(BadInputError) as error:
        load_config(write_home(tmp_path, device("battery", "battery", given)))
    assert words in str(error.value)
    assert TOKEN not in str(error.value)


def test_the_installer_is_told_that_nothing_releases_it(tmp_path):
    tables = (
        device("plug", "curtailable", driver('entity = "Switch.A"')),
        device("room", "room_sensor", driver('entity = "sensor.a"')),
    )
    plug, room = (wires[0].settings for wires in load_config(write_home(tmp_path, *tables)).wiring.values())
    assert plug.describe().endswith("switch.a; if the box steers it and then dies, nothing releases it")
    assert room.describe() == "Home Assistant at http://127.0.0.1:8123: sensor.a"
    assert TOKEN not in f"{plug!r} {plug.line()} {plug.model_dump_json()}"
    assert plug.needs_proof() is None


@pytest.mark.parametrize(
    ("greeting", "words"),
    [
        (None, r"refused a connection to Home Assistant \(HTTP 404\)"),
        ('{"type": "version"}', "does not answer as Home Assistant does"),
        ("[" * 100_000, "does not answer as Home Assistant does"),
    ],
    ids=["a web server", "another protocol", "deep nesting"],
)
def test_a_server_that_is_no_home_assistant_never_gets_the_token(greeting, words):
    heard = []

    async def greet(request):
        if greeting is None:
            raise web.HTTPNotFound
        await (socket := web.WebSocketResponse()).prepare(request)
        await socket.send_str(greeting)
        heard.extend([message.data async for message in socket])
        return socket

    async def tried():
        (app := web.Application()).router.add_get("/api/websocket", greet)
        await (runner := web.AppRunner(app)).setup()
        await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
        try:
            await suggestions(f"http://127.0.0.1:{port}", TOKEN)
        finally:
            await runner.cleanup()

    with pytest.raises(DriverError, match=words):
        asyncio.run(tried())
    assert heard == []
