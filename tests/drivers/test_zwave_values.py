"""Node states that real devices gave."""

from types import SimpleNamespace

import pytest
from zwave_js_server.model.node import Node

from agent.installer.zwave_nodes import suggestions_for
from drivers.zwave.values import Channels
from tests.support.zwave import node_state, published_state, relay, setpoint, thermometer


def node(name):
    return Node(SimpleNamespace(driver=None), published_state(name))


@pytest.mark.parametrize(
    ("name", "readings", "roles"),
    [
        ("smart_switch_6", {"on": True, "power_w": 0}, ["switch_102"]),
        ("danfoss_lc_13", {"setpoint_c": 14}, ["thermostat_5"]),
        (
            "z_trm3",
            {"setpoint_c": 22.5, "power_w": 0.09, "temperature_c": 22.9},
            ["room_24", "thermostat_24"],
        ),
        (
            "z_trm2fx",
            {"setpoint_c": 29, "temperature_c": 28.8, "power_w": 493.57, "on": False},
            ["room_26", "thermostat_26"],
        ),
        ("no_value", {"setpoint_c": 8, "power_w": 0.17, "temperature_c": 22.5}, ["room_74", "thermostat_74"]),
        (
            "temp_units",
            {"setpoint_c": 12.78, "temperature_c": 18.33, "humidity_pct": 56},
            ["room_4", "thermostat_4"],
        ),
        (
            "endpoints",
            {"setpoint_c": 20.56, "temperature_c": 21.11, "humidity_pct": 60},
            ["room_8", "thermostat_8"],
        ),
        (
            "multisensor_6",
            {"temperature_c": 9, "illuminance_lx": 0, "humidity_pct": 65, "motion": True},
            ["room_52"],
        ),
        ("dimmer", {"on": True, "level": 22 / 99}, ["dimmer_19"]),
        ("zl7432", {"on": False}, ["switch_1_of_7", "switch_2_of_7"]),
        ("shutter", {"power_w": 0}, [""]),
    ],
)
def test_each_device_reads_correctly_and_is_taken_for_what_it_is(name, readings, roles):
    assert Channels.of(node(name), None).readings() == readings
    assert [each.name for each in suggestions_for(node(name), "ws://127.0.0.1:3000")] == roles


def test_a_shutter_takes_no_command():
    channels = Channels.of(node("shutter"), 1)
    assert channels.setting("level", 0.5) is channels.setting("on", False) is None


def test_endpoints_and_cooling_choose_their_own_values():
    assert Channels.of(node("z_trm3"), 4).readings() == {"temperature_c": 25.5}
    assert Channels.of(node("zl7432"), 2).setting("on", True)[0].value_id == "7-37-2-targetValue"
    value, degrees = Channels.of(node("temp_units"), None, cools=True).setting("setpoint_c", 25)
    assert (value.property_key, degrees) == (2, 77)


def own(*values):
    return Node(SimpleNamespace(driver=None), node_state(*values))


@pytest.mark.parametrize(
    ("sensors", "endpoint", "temperature_c"),
    [
        ([thermometer(2, 0), thermometer(3, 28.8)], None, 28.8),
        ([thermometer(2, 0), thermometer(3, 28.8)], 1, 28.8),
        ([thermometer(0, 0), thermometer(2, None), thermometer(3, -999.9), thermometer(4, 19)], None, 19),
        ([thermometer(2, 32, "°F"), thermometer(3, 0, "°F"), thermometer(4, 68, "°F")], None, 20),
        ([thermometer(2, 21), thermometer(3, 28.8)], None, 21),
        ([thermometer(2, 0)], None, None),
        ([thermometer(2, 0), thermometer(3, 28.8)], 2, None),
    ],
)
def test_a_thermostats_unused_sensors_are_passed_over(sensors, endpoint, temperature_c):
    readings = Channels.of(own(setpoint(1, 22), *sensors), endpoint).readings()
    assert readings.get("temperature_c") == temperature_c


def test_a_plain_thermometer_may_read_zero():
    assert Channels.of(own(thermometer(1, 0), thermometer(2, 5)), None).readings() == {"temperature_c": 0}


def test_a_thermostats_relays_are_not_offered_as_loads():
    zones = own(setpoint(1, 22), setpoint(2, 20), *relay(0), *relay(3))
    names = [each.name for each in suggestions_for(zones, "ws://127.0.0.1:3000")]
    assert names == ["thermostat_1_of_7", "thermostat_2_of_7"]
