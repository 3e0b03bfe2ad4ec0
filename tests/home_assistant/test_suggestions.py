import asyncio
import json

import pytest

from agent.installer.home_assistant_entities import suggestions
from agent.installer.suggestion import as_toml
from drivers.driver import DriverError
from tests.support.drivers import write_home
from tests.support.processes import osb

pytestmark = pytest.mark.home_assistant


def test_what_is_suggested_can_be_pasted_and_read(home_assistant, add, tmp_path):
    def sensor(name, device, device_class, unit, value, **more):
        topic, own = f"thing/{name}", {"device_class": device_class, "unit_of_measurement": unit}
        add.peer.publish(topic, value, retain=True)
        add(
            f"sensor.{name}", state_topic=topic, device={"identifiers": device, "name": device}, **own, **more
        )
        home_assistant.until(f"sensor.{name}", str(value))

    plug = {"identifiers": "Plug"}
    sensor("boiler_power", "Plug", "power", "kW", 1.8)
    sensor("chip", "Plug", "temperature", "°C", 47, entity_category="diagnostic")
    add("switch.boiler", command_topic="thing/set", device=plug)
    add("switch.child_lock", command_topic="thing/lock", device=plug, entity_category="config")
    home_assistant.call("switch.boiler", "turn_on")
    sensor("attic", "Attic", "temperature", "°C", 17.5)
    sensor("attic_damp", "Attic", "humidity", "%", 61)
    sensor("solar_power", "Inverter", "power", "W", 3100)
    sensor("store", "Inverter", "battery", "%", 40)
    add(
        "select.work_mode",
        command_topic="thing/mode",
        options=["Auto", "Hold"],
        device={"identifiers": "Inverter"},
    )

    found = asyncio.run(suggestions(f"{home_assistant.url}/", home_assistant.token))
    assert not any(home_assistant.token in each.remark for each in found)
    text = as_toml(found)
    assert "sensor.store (%), select.work_mode (Auto | Hold)" in text
    assert "setpoint_c = 21. Nothing releases it if the box dies" in text
    read = json.loads(osb("read", "--config", write_home(tmp_path, text), "--json").stdout)
    assert read == {each.name: each.readings for each in found if each.kind}
    assert read.keys() - {"heater", "plug", "room"} == {
        "living",
        "living_room",
        "boiler",
        "attic",
        "solar_power",
    }
    assert read["boiler"] == {"on": True, "power_w": 1800}
    assert read["attic"] == {"temperature_c": 17.5, "humidity_pct": 61}
    assert read["solar_power"] == {"power_w": -3100}


def test_a_wrong_token_lists_nothing(home_assistant):
    with pytest.raises(DriverError, match="refused the token"):
        asyncio.run(suggestions(home_assistant.url, "wrong"))
