"""A charger on OCPP, a hybrid inverter on Modbus and a thermostat in Home Assistant, under `osb run`."""

import time
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean
from zoneinfo import ZoneInfo

import pytest

from tests.support.drivers import device
from tests.support.home_assistant import ROOM, THERMOSTAT
from tests.support.hybrid import Hybrid
from tests.support.mqtt_home import GATEWAY, PREFIX, activation
from tests.support.ocpp import Chargers, car
from tests.support.processes import api, free_port, osb, wait_for

pytestmark = pytest.mark.home_assistant

FUSE_A, VOLTS, HEAT_PUMP_W, OVEN_W = 25, 230, 2000, 4600  # the heat pump takes what it is rated at
HEAT_PUMP_METER = "sensor.heat_pump_power"
TESTS = "setup/commissioning"
ACTIVATION_S, SHARE = 90, 0.8


class Home:
    """The hardware: the loads are what the charger and the thermostat really let through."""

    def __init__(self, assistant, cleanup):
        cleanup((chargers := Chargers()).close)
        self.charger, self._assistant = chargers.add(free_port(), tells_soc=True), assistant
        self.oven_w, self._heating_w = 0, None
        self.hybrid = Hybrid(self._loads_w, sun_w=1500)
        cleanup(self.hybrid.close)

    def _loads_w(self):
        if self._heating_w != (heating_w := HEAT_PUMP_W * self._assistant.heating):
            self._assistant.set(HEAT_PUMP_METER, heating_w / 1000, unit_of_measurement="kW")
            self._heating_w = heating_w
        own_w = 300 + heating_w, self.oven_w, 0
        return [VOLTS * car_a + load_w for car_a, load_w in zip(self.charger.currents_a, own_w, strict=True)]

    def config(self, broker):
        # So soon that the car wants all that it can get.
        ready_by = datetime.now(ZoneInfo("Europe/Amsterdam")) + timedelta(hours=1)
        thermostat = f'entity = "{THERMOSTAT}", fields = {{ power_w = "{HEAT_PUMP_METER}" }}'
        return (
            f'{GATEWAY}\n[aggregator]\nurl = "{broker.url}"\n'
            + self.hybrid.tables(f"max_current_a = {FUSE_A}", every_s=1)
            + car(
                self.charger, keys=", every_s = 1", more=f'phases = [1, 2, 3]\nready_by = "{ready_by:%H:%M}"'
            )
            + device("room", "room_sensor", self._assistant.driver(f'entity = "{ROOM}"'))
            + device("heat_pump", "hvac", self._assistant.driver(thermostat), "min_on_s = 5\nmin_off_s = 5")
        )

    def overloaded_s(self):
        trace, most_w = list(self.hybrid.trace), 1.02 * FUSE_A * VOLTS  # as the guard's own tests count it
        return sum(end - at for (at, lines_w), (end, _) in pairwise(trace) if max(lines_w) > most_w)


def commissioned(url, name):
    assert api(url, TESTS, {"device": name})["running"]
    wait_for(lambda: time.sleep(0.5) or not api(url, TESTS)["running"], f"the test of {name}", 400)
    tried = api(url, TESTS)["devices"][name]
    assert tried["proof"] == "passed", tried
    return tried["result"]


def delivered_share(home, offer, start, end):
    """Of the energy that was asked for, as the connection itself carried it."""
    first = datetime.fromisoformat(offer["start"]).timestamp()
    slots_w = [
        (int(at - first) // 900, sum(lines_w)) for at, lines_w in home.hybrid.trace if start <= at < end
    ]
    asked_w = SHARE * fmean(offer["max_w"][slot] - offer["baseline_w"][slot] for slot, _ in slots_w)
    return fmean(grid_w - offer["baseline_w"][slot] for slot, grid_w in slots_w) / asked_w


def test_it_is_commissioned_keeps_its_fuse_delivers_and_releases(
    tmp_path, home_assistant, broker, peer, start_agent, cleanup
):
    home = Home(home_assistant, cleanup)
    (tmp_path / "home.toml").write_text(config := home.config(broker))
    alone = osb("commission", "--config", tmp_path / "home.toml", "--state", tmp_path / "state")
    assert alone.stdout.endswith("battery has passed.\n"), alone
    assert "It is on L1, L2 and L3." in alone.stdout

    home.charger.plug(soc=0.2)
    agent = start_agent(config)
    wait_for(lambda: home.charger.power_w > 10_000, "the car to charge flat out")
    # Both show at the meter though the battery, on its own control again, makes up for them.
    for name in "car", "heat_pump":
        assert commissioned(agent.url, name)["delay_s"] < 30

    wait_for(lambda: home.charger.power_w > 10_000, "the car to charge again")
    offered = len(peer.payloads(PREFIX + "offer"))
    peer.publish(PREFIX + "command", {"type": "refresh", "id": "now"})
    offer = wait_for(lambda: peer.payloads(PREFIX + "offer")[offered:], "a new offer")[-1]
    assert min(offer["max_w"][slot] - offer["baseline_w"][slot] for slot in (0, 1)) > 1000
    peer.publish(PREFIX + "command", command := activation(offer, ACTIVATION_S, down=SHARE))
    assert peer.latest(PREFIX + "ack", lambda ack: ack["id"] == command["id"])["status"] == "accepted"
    start, end = (datetime.fromisoformat(command[edge]).timestamp() for edge in ("start", "end"))
    time.sleep(end - time.time())
    share = delivered_share(home, offer, start, end)
    assert 0.9 < share < 1.1

    wait_for(lambda: home.charger.power_w > 10_000, "the car to charge flat out")
    assert home.overloaded_s() == 0
    home.oven_w = OVEN_W
    time.sleep(45)
    print(f"delivered {share:.1%}; overloaded for {home.overloaded_s():.1f} s")
    assert 0 < home.overloaded_s() < 15
    assert home.charger.power_w > 4000

    assert not home.hybrid.released
    assert home_assistant.setpoint != 21
    assert agent.stop() == 0
    assert home.hybrid.released
    assert home_assistant.setpoint == 21
    home.charger.until(limit_a=9)  # the fallback, which a fuse of 25 A bears beside the home
    assert "Traceback" not in agent.log
