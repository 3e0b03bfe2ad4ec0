"""Node states that real devices gave."""

import json
from types import SimpleNamespace

import pytest
from zwave_js_server.model.node import Node

from agent.installer.zwave_nodes import suggestions_for
from drivers.zwave.values import Channels
from tests.support.drivers import public_data


def node(name):
    (path,) = public_data("files/zwave").glob(f"*{name}_state.json")
    state = json.loads(path.read_text())
    # The client needs what the server has sent since, under these names.
    for each in state, *state["endpoints"]:
        if each.get("deviceClass"):
            each["deviceClass"].setdefault("mandatoryControlledCCs", [])
    for value in state["values"]:
        if value["commandClass"] == 50:
            value.setdefault("propertyKey", value["metadata"].get("ccSpecific", {}).get("scale"))
    return Node(SimpleNamespace(driver=None), state)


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
