"""Against the real Z-Wave JS server. It is slow to start, so each test tells a longer story."""

import json
import subprocess
import tomllib

import pytest

from agent.config import load_config
from tests.support.drivers import device, write_home
from tests.support.mqtt_home import GATEWAY, PREFIX, activation
from tests.support.processes import OSB, osb, wait_for
from tests.support.zwave import DIMMER, PLUG, SLEEPER, THERMOSTAT


def tables(zwave):
    return (
        device("room", "room_sensor", zwave.driver(THERMOSTAT)),
        device("pump", "hvac", zwave.driver(THERMOSTAT)),
        device("valve", "hvac", zwave.driver(SLEEPER)),
        device("boiler", "water_heater", zwave.driver(PLUG, ", every_s = 1")),
        device("lamp", "curtailable", zwave.driver(DIMMER), "dimmable = true"),
    )


def test_reading_writing_and_releasing(tmp_path, zwave, run_drivers):
    result = osb("read", "--json", "--config", write_home(tmp_path, *tables(zwave)))
    assert json.loads(result.stdout) == {
        "room": {"temperature_c": 21.2},
        "pump": {"setpoint_c": 20},
        "valve": {"setpoint_c": 18.89},
        "boiler": {"on": True, "power_w": 1850.5},
        "lamp": {"on": True, "level": 1},
    }
    assert not {"plug", "setpoint"} & zwave.world.keys()

    running = run_drivers(*tables(zwave))
    running.write("boiler", on=False)
    running.until("boiler", on=False, power_w=0)
    running.write("lamp", on=True, level=0.5)
    running.until("lamp", level=pytest.approx(0.5, abs=0.01))
    running.write("pump", setpoint_c=22.3)
    assert zwave.world["setpoint"] == running.values("pump")["setpoint_c"] == 22.5

    running.write("pump", setpoint_c=29)
    running.until_fault("pump: Z-Wave node 3 did not take its setpoint_c")
    assert running.values("pump") == {"setpoint_c": 22.5}

    for name in "boiler", "lamp", "pump":
        running.write(name, release=True)
    assert (zwave.world["plug"], zwave.world["setpoint"], running.values("lamp")["level"]) == (True, 20, 1)

    # A setpoint that somebody chose while we held it is not undone.
    running.write("pump", setpoint_c=22)
    zwave.do("dial 17")
    running.until("pump", setpoint_c=17)
    zwave.news.clear()
    running.write("pump", release=True)
    assert zwave.news == []

    # Each value has its own unit, and a counter is never taken for power.
    zwave.do("counter -2147443.5")
    zwave.do("temperature 68 1")
    running.until("room", temperature_c=20)
    zwave.do("temperature 21 0")
    running.until("room", temperature_c=21)
    running.until("boiler", on=True, power_w=1850.5)


def test_sleeping_nodes_dead_nodes_and_a_restart_of_the_server(zwave, run_drivers):
    running = run_drivers(*tables(zwave), device("ghost", "room_sensor", zwave.driver(99)))
    running.until_fault("ghost: Z-Wave node 99 is not in the network")
    running.until("valve", setpoint_c=18.89)
    zwave.do("sleep")
    running.write("valve", setpoint_c=22)
    assert "asleepSetpoint" not in zwave.world
    zwave.do("wake")
    running.until("valve", setpoint_c=22.22)
    assert zwave.world["asleepSetpoint"] == 72

    zwave.do("unplug")
    running.until_fault("boiler: Z-Wave node 2 does not answer")
    wait_for(lambda: running.values("boiler") == {})
    running.write("pump", setpoint_c=23)
    running.write("boiler", wait=False, on=True)
    zwave.do("replug")
    running.until("boiler", on=True)
    assert zwave.world["plug"]

    zwave.stop_server()
    running.until_fault("Z-Wave server")
    running.write("pump", wait=False, release=True)
    zwave.start_server()
    wait_for(lambda: zwave.world["setpoint"] == 20, "the release", 90)


def test_pairing_with_a_pin_discovering_and_unpairing(tmp_path, zwave, cleanup):
    def pair(node, mistype):
        zwave.world.pop("pin", None)
        zwave.do(f"join {node}")
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        pairing = subprocess.Popen([OSB, "pair", "--zwave", zwave.url], text=True, **pipes)
        cleanup(pairing.kill)
        pin = int(wait_for(lambda: zwave.world.get("pin")))
        return pairing.communicate(f"oops\n{pin ^ mistype:05}\n", timeout=120)

    text, talk = pair(9, 0)
    assert talk.count("Type the first five digits") == 2
    assert tomllib.loads(text)["devices"]["switch_9"]["driver"] == {
        "type": "zwave",
        "url": zwave.url,
        "node": 9,
    }

    found = load_config(write_home(tmp_path, osb("discover", "--zwave", zwave.url).stdout)).home.devices
    assert list(found) == ["switch_2", "room_3", "thermostat_3", "dimmer_4", "thermostat_5", "switch_9"]

    zwave.do("leave 9")
    assert osb("unpair", "--zwave", zwave.url).stdout.startswith("Node 9 has left")
    assert "no device asked to join" in osb("pair", "--zwave", zwave.url, "--timeout", 1).stderr
    assert "most likely by a wrong PIN" in pair(10, 1)[1]


def test_an_activation_moves_a_thermostat_and_a_plug_and_the_release_restores_both(
    zwave, broker, peer, start_agent
):
    mqtt = f'{{ type = "mqtt", url = "{broker.url}", state_topic = "home/%s" }}'
    peer.publish("home/probe", {"temperature_c": 60}, retain=True)
    peer.publish("home/grid", {"power_w": 2200}, retain=True)
    agent = start_agent(
        GATEWAY
        + f'[aggregator]\nurl = "{broker.url}"\n'
        + device("grid", "grid_meter", mqtt % "grid")
        + device("room", "room_sensor", zwave.driver(THERMOSTAT))
        + device("pump", "hvac", zwave.driver(THERMOSTAT), "min_on_s = 0\nmin_off_s = 0")
        + device("boiler", "water_heater", f"[{zwave.driver(PLUG)}, {mqtt % 'probe'}]")
    )
    offer = peer.latest(PREFIX + "offer", lambda offer: offer["baseline_w"][0] - offer["min_w"][0] > 1000)
    peer.publish(PREFIX + "command", activation(offer, up=1.0))
    wait_for(lambda: zwave.world.get("plug") is False, "the plug")
    wait_for(lambda: zwave.world.get("setpoint") == 19, "the thermostat")
    assert agent.stop() == 0
    assert (zwave.world["plug"], zwave.world["setpoint"]) == (True, 20)
