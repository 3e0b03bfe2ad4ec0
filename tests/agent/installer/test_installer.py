import json
import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from agent.config import load_config
from agent.installer import doctor
from agent.installer.suggestion import Suggestion, as_toml
from common.errors import BadInputError
from tests.support.drivers import device, write_home
from tests.support.modbus import INVERTER, STORAGE, eastron, sunspec
from tests.support.mqtt_home import GATEWAY
from tests.support.p1 import KEY, encrypted, telegram
from tests.support.processes import free_port, osb, wait_for

ON_BOARD = '[{ type = "dht22", pin = 4 }, { type = "tsl2561" }, { type = "ccs811" }, '
ON_BOARD += '{ type = "motion", pins = [17] }]'


def test_read_gives_what_it_can_and_names_the_rest(tmp_path, bridge, pretend_pi):
    gone = f'{{ type = "modbus", url = "tcp://127.0.0.1:{free_port()}", profile = "sunspec" }}'
    tables = device("grid", "grid_meter", bridge.driver), device("room", "room_sensor", ON_BOARD)
    result = osb("read", "--json", "--config", write_home(tmp_path, *tables, device("roof", "pv", gone)))
    room = {"temperature_c": 21.5, "humidity_pct": 48, "illuminance_lx": 38.2, "co2_ppm": 650, "tvoc_ppb": 38}
    assert json.loads(result.stdout) == {
        "grid": {"power_w": 750},
        "room": room | {"motion": False},
        "roof": {},
    }
    assert result.returncode == 1
    assert result.stderr.startswith("osb: roof: 127.0.0.1 port ")


def test_what_discover_prints_can_be_pasted_and_read(tmp_path, bridge, modbus, pretend_pi):
    units = modbus({1: sunspec(INVERTER, STORAGE)[0], 2: eastron(500), 3: {9999: 0}})
    result = osb(
        "discover",
        "--i2c",
        "--p1",
        bridge.url,
        "--modbus",
        units.url,
        *["--unit", "1", "--unit", "2", "--unit", "3"],
    )
    assert "202.300 kWh taken" in result.stdout
    assert "# Answers as an Eastron SDM630: power_w = 500" in result.stdout
    assert "unit 3 answers, but needs a profile of its own; choose its brand" in result.stdout
    readings = json.loads(osb("read", "--json", "--config", write_home(tmp_path, result.stdout)).stdout)
    assert list(readings) == ["grid", "battery_1", "box"]
    assert readings["battery_1"]["soc"] == 0.635
    assert all(function in (3, 4) for _, function, *_ in units.requests)


def test_a_meter_that_encrypts_is_found_with_its_key(bridge):
    bridge.data = encrypted(telegram())
    printed = osb("discover", "--p1", bridge.url, "--key", KEY).stdout
    assert ("750 W now" in printed, f'key = "{KEY}"' in printed) == (True, True)


def test_a_devices_own_text_stays_a_remark():
    assert as_toml([Suggestion('Acme\n[gateway]\rid = "x"')]) == '# Acme [gateway] id = "x"\n'


def test_a_bad_option_is_bad_input():
    result = osb("discover", "--p1", "COM3")
    assert result.returncode == 2
    assert result.stderr.startswith("osb: --p1: must be a serial port")


def findings(home):
    result = osb("doctor", "--config", home, "--timeout", 4)
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert result.returncode == any(line.startswith("FAULT") for line in lines)
    return [line for line in lines if "clock" not in line]


def test_doctor_finds_a_sound_home_sound(tmp_path, bridge, broker):
    home = write_home(
        tmp_path, f'[aggregator]\nurl = "{broker.url}"', device("grid", "grid_meter", bridge.driver)
    )
    assert findings(home) == [
        f"ok aggregator: 127.0.0.1 port {broker.port}, not encrypted",
        "ok grid: power_w = 750",
    ]


def test_doctor_mentions_missing_currents_to_a_home_that_gave_its_fuse(tmp_path, bridge):
    home = write_home(tmp_path, device("grid", "grid_meter", bridge.driver, "max_current_a = 25"))
    assert findings(home)[1].startswith("ok grid: gives no currents")
    bridge.data = telegram(phases="31.7.0(003.30*A)")
    assert findings(home) == ["ok grid: power_w = 750, current_l1_a = 3.3"]


def test_doctor_says_what_to_do_about_each_fault(tmp_path, bridge, modbus, broker, peer):
    bridge.data, units = telegram(0, 2.5), modbus({1: eastron(1500)})
    peer.publish("plug", {"power_w": 2000, "on": True}, retain=True)
    mqtt = f'{{ type = "mqtt", url = "{broker.url}", state_topic = "%s", command_topic = "set" }}'
    home = write_home(
        tmp_path,
        f'[aggregator]\nurl = "mqtt://127.0.0.1:{free_port()}"',
        device("grid", "grid_meter", bridge.driver),
        device("roof", "pv", units.driver("eastron-sdm630")),
        device("boiler", "water_heater", mqtt % "plug"),
        device("room", "room_sensor", mqtt % "nothing"),
        device("shed", "room_sensor", f'{{ type = "p1", url = "{tmp_path}/ttyUSB9" }}'),
    )
    faults = "\n".join(line for line in findings(home) if line.startswith("FAULT"))
    for words in [
        "ttyUSB9: does not exist; plug it in",
        "Connection refused; check the network",
        "roof: power_w is 1500, the wrong sign for a pv; set invert = true",
        "boiler: gives no temperature_c",
        "room: sent nothing in 4 s",
        "grid: looks wired backwards",
    ]:
        assert words in faults


def test_doctor_knows_an_unset_clock_and_a_closed_port(tmp_path, monkeypatch):
    now = datetime(2026, 5, 1, tzinfo=UTC)
    clocks = (now, True), (now, False), (now.replace(year=1970), True)
    assert [doctor.clock(*clock).sound for clock in clocks] == [True, False, False]
    monkeypatch.setattr(os, "access", lambda *_: False)  # Root may open anything.
    assert "sudo adduser $USER" in doctor.device_file(tmp_path).words


@pytest.mark.parametrize(
    ("kind", "driver", "message"),
    [
        ("water_heater", '{ type = "p1", url = "/dev/x" }', "driver: cannot write, and this device takes"),
        (
            "room_sensor",
            '[{ type = "dht22", pin = 4 }, { type = "motion", pins = [4] }]',
            "GPIO 4 is already used",
        ),
        ("room_sensor", '[{ type = "tsl2561" }, { type = "dht22", pn = 4 }]', "driver.2.pn: unknown key"),
        ("room_sensor", '{ type = "motion", pins = [5, 6, 7, 8] }', "at most 3 items"),
        (
            "room_sensor",
            '{ type = "dht22", pin = 4, offsets = { temp = 1 } }',
            "the nearest is 'temperature_c'",
        ),
        (
            "pv",
            '{ type = "modbus", url = "/dev/x", profile = "sdm630" }',
            "eastron-sdm630, ",
        ),
        ("pv", '{ type = "z-wave", node = 2 }', "the nearest is 'zwave'"),
    ],
)
def test_mistakes_in_drivers_are_named(tmp_path, kind, driver, message):
    with pytest.raises(BadInputError) as error:
        load_config(write_home(tmp_path, device("it", kind, driver)))
    assert message in str(error.value)


def test_a_driver_that_is_not_configured_is_not_imported():
    example = Path(__file__).parents[3] / "config" / "cooperative.toml"
    script = "import agent.cli, agent.runner, sys, pathlib\n"
    script += f"agent.config.load_config(pathlib.Path({str(example)!r}))"
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{script}; print(*sys.modules)"], text=True
    ).split()
    assert "drivers.mqtt.driver" in loaded
    assert not {"aggregator", "simulator", "pandapower", "pandas", "scipy", "dns"} & set(loaded)
    assert not {"pymodbus", "serial", "zwave_js_server", "gpiozero", "board", "drivers.p1", "amqtt"} & set(
        loaded
    )


def test_the_boards_sensors_work_in_osb_run_and_leave_sigterm_to_it(start_agent, pretend_pi):
    agent = start_agent(GATEWAY + device("room", "room_sensor", ON_BOARD))
    wait_for(
        lambda: (
            agent.state()["devices"][0]["readings"].keys() >= {"temperature_c", "illuminance_lx", "motion"}
        )
    )
    assert agent.stop() == 0
