"""The box as Home Assistant shows it, by MQTT discovery."""

import asyncio
import json

import pytest

from agent.installer.home_assistant_entities import suggestions
from tests.support.mqtt_home import DEVICES, MqttHome, config
from tests.support.processes import api, wait_for

pytestmark = pytest.mark.home_assistant

BOX = "open_smart_box_test"
ROOM, CHARGE = f"sensor.{BOX}_room_temperature", f"sensor.{BOX}_battery_charge"
PAUSE = f"switch.{BOX}_pause"


class Home(MqttHome):
    silent = ()

    def readings(self):
        return {name: values for name, values in super().readings().items() if name not in self.silent}


@pytest.fixture
def home(home_assistant, cleanup):
    home = Home(home_assistant.broker.port)
    cleanup(home.close)
    return home


@pytest.fixture
def start(home_assistant, home, start_agent):
    def start(devices=DEVICES, edit=str):
        url = home_assistant.broker.url
        home_assistant.until(PAUSE, home_assistant.state(PAUSE) and "unavailable")
        agent = start_agent(edit(config(url, devices=devices)) + f'\n[home_assistant]\nurl = "{url}"\n')
        home_assistant.until(CHARGE, "50.0")
        return agent

    return start


def bands(home_assistant, agent, device):
    """As Home Assistant shows it, and as the box has it."""
    ends = "lowest", "preferred", "highest"
    own = next(each for each in api(agent.url, "comfort")["devices"] if each["name"] == device)
    shown = [home_assistant.state(f"number.{BOX}_{device}_{end}") for end in ends]
    return shown, [str(float(celsius)) for celsius in own["settings"]["comfort"].values()]


def test_the_home_appears_takes_a_pause_and_goes_away_with_the_box(home_assistant, home, start):
    logged = len(home_assistant.log)
    agent = start()
    home_assistant.until(ROOM, "21.2")
    assert home_assistant.attributes(ROOM)["unit_of_measurement"] == "°C"
    assert home_assistant.state(f"sensor.{BOX}_room_humidity") is None
    found = asyncio.run(suggestions(home_assistant.url, home_assistant.token))
    assert "climate.living" in str(found)
    assert BOX not in str(found)

    home_assistant.call(PAUSE, "turn_on")
    home_assistant.until(PAUSE, "on")
    assert api(agent.url, "comfort")["paused"]

    agent.kill()
    wait_for(
        lambda: {e["state"] for n, e in home_assistant.entities().items() if BOX in n} == {"unavailable"}
    )
    assert "components.mqtt" not in home_assistant.log[logged:]


def test_a_device_that_is_silent_through_a_restart_is_unavailable_and_a_removed_one_goes(
    home_assistant, home, start
):
    agent = start()
    home_assistant.until(ROOM, "21.2")
    home_assistant.until(f"sensor.{BOX}_boiler_temperature", "74.8")
    agent.stop()
    home.silent = ("room",)
    start(devices=[name for name in DEVICES if name != "boiler"])
    assert home_assistant.state(ROOM) in ("unknown", "unavailable")
    home_assistant.until(ROOM, "unavailable")
    assert home_assistant.state(f"sensor.{BOX}_battery_charge") == "50.0"  # unchanged for as long
    wait_for(lambda: not [name for name in home_assistant.entities() if f"{BOX}_boiler" in name])
    home.silent = ()
    home_assistant.until(ROOM, "21.2")


def test_an_entity_of_the_released_version_becomes_unavailable_too(home_assistant, home, start):
    old = {"name": "room light", "unique_id": "osb_test_room_illuminance_lx", "object_id": "old_light"}
    old |= {"default_entity_id": "sensor.old_light"}
    old |= {
        "state_topic": "osb-home/test/room_illuminance_lx",
        "availability_topic": "osb-home/test/availability",
    }
    home.publish(old["state_topic"], b"300", retain=True)
    home.publish("homeassistant/sensor/osb_test/room_illuminance_lx/config", json.dumps(old).encode(), True)
    home_assistant.until("sensor.old_light", "unavailable")
    start()
    home_assistant.until("sensor.old_light", "unavailable")
    home.publish("home/room", {"illuminance_lx": 120})
    home_assistant.until("sensor.old_light", "120.0")


def test_a_temperature_beyond_its_neighbours_moves_the_band(home_assistant, start):
    agent = start()
    for end, celsius, band in (
        ("preferred", 22.5, [19, 22.5, 23]),
        ("preferred", 25, [19, 25, 25]),
        ("preferred", 17, [17, 17, 25]),
        ("lowest", 34, [34, 34, 35]),
        ("highest", 6, [5, 6, 6]),
    ):
        home_assistant.call(f"number.{BOX}_heat_pump_{end}", "set_value", value=celsius)
        wanted = ([str(float(each)) for each in band],) * 2
        wait_for(lambda wanted=wanted: bands(home_assistant, agent, "heat_pump") == wanted, str(band))
    lowest, highest = (
        home_assistant.attributes(f"number.{BOX}_heat_pump_{e}") for e in ("lowest", "highest")
    )
    assert (lowest["max"], highest["min"]) == (34, 6)


def test_a_temperature_that_is_refused_all_the_same_is_explained(home_assistant, start):
    start(edit=lambda text: text.replace("min_c = 45", "min_c = 30"))
    lowest, refused = f"number.{BOX}_boiler_lowest", f"sensor.{BOX}_refused"
    home_assistant.until(lowest, "30.0")
    home_assistant.call(lowest, "set_value", value=35)
    home_assistant.until(refused, "35 for boiler_min_c: comfort.min_c: must lie between 40 and 80 °C")
    assert home_assistant.state(lowest) == "30.0"
    home_assistant.call(lowest, "set_value", value=42)
    home_assistant.until(refused, "nothing")
    wait_for(lambda: home_assistant.attributes(lowest)["min"] == 40)
