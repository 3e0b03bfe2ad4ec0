"""A shipped profile that takes only modes, from its test to an activation under `osb run`."""

import threading

import pytest

from tests.support.catalogue import goodwe
from tests.support.commissioning import codes, tried
from tests.support.drivers import device
from tests.support.mqtt_home import GATEWAY, PREFIX, activation
from tests.support.processes import wait_for

pytestmark = pytest.mark.devices

MODE, POWER = 47_511, 47_512
SELF_USE, STANDBY, CHARGE = 1, 8, 11
LOAD_W = 900


def high_word_first(address, value):
    return {address: value >> 16 & 0xFFFF, address + 1: value & 0xFFFF}


@pytest.fixture
def inverter(modbus, cleanup):
    """At night."""
    units, over = modbus(goodwe()), threading.Event()
    words = units.words[247]

    def run():
        while not over.wait(0.05):
            battery_w = {SELF_USE: -LOAD_W, STANDBY: 0, CHARGE: words[POWER]}[words[MODE]]
            words.update(high_word_first(35_182, -battery_w) | high_word_first(36_025, -LOAD_W - battery_w))

    words[35_106] = 0
    threading.Thread(target=run, daemon=True).start()
    cleanup(over.set)
    return units


def test_it_is_proved_offers_no_fast_service_and_charges_on_request(
    tmp_path, inverter, broker, peer, start_agent
):
    words, driver = inverter.words[247], inverter.driver("goodwe-hybrid", 247, ", every_s = 0.2")
    tables = device("grid", "grid_meter", driver) + device("battery", "battery", driver)
    config, result, _, _ = tried(tmp_path, tables)
    assert codes(result.findings) == ["follows", "delay", "charge", "released"]
    battery = config.home.devices["battery"]
    assert (battery.control, battery.changes_per_day) == ("mode", 27)

    agent = start_agent(f'{GATEWAY}\n[aggregator]\nurl = "{broker.url}"\n{tables}')
    offer = peer.latest(PREFIX + "offer", lambda offer: offer["max_w"][1] - offer["baseline_w"][1] > 3000)
    assert not any(offer["fast_up_w"] + offer["fast_down_w"] + offer["droop_w"])
    assert min(offer["min_w"]) >= 0  # it cannot export
    assert words[MODE] == SELF_USE
    peer.publish(PREFIX + "command", activation(offer, 900, down=1.0))
    wait_for(lambda: (words[MODE], words[POWER]) == (CHARGE, 5000), "it to charge")
    assert agent.stop() == 0
    assert (words[MODE], words[POWER]) == (SELF_USE, 0)
    assert "Traceback" not in agent.log
