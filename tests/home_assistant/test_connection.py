"""Readings that come and go, and a server that refuses, restarts or hangs."""

import asyncio
import signal
import subprocess

import pytest

from agent.installer.home_assistant_entities import suggestions
from drivers.home_assistant import connection, driver
from tests.support.drivers import device
from tests.support.processes import wait_for

pytestmark = pytest.mark.home_assistant

FIELDS = 'fields = { power_w = "sensor.grid", frequency_hz = "sensor.mains" }'


@pytest.fixture
def meter(home_assistant, cleanup):
    for entity, state, unit in ("sensor.grid", 1.5, "kW"), ("sensor.mains", 50, "Hz"):
        home_assistant.set(entity, state, unit_of_measurement=unit)
        cleanup(lambda entity=entity: home_assistant.state(entity) and home_assistant.remove(entity))
    return device("grid", "grid_meter", home_assistant.driver(FIELDS))


def thermostat(home_assistant):
    return device("room", "room_sensor", home_assistant.driver()), device(
        "heating", "hvac", home_assistant.driver()
    )


def test_a_reading_that_cannot_be_had_is_withdrawn_alone_until_it_can(home_assistant, meter, run_drivers):
    running = run_drivers(meter)
    for spoil, words in (
        (lambda: home_assistant.set("sensor.grid", "unavailable"), "sensor.grid is unavailable"),
        (lambda: home_assistant.set("sensor.grid", "unknown"), "sensor.grid has no value"),
        (lambda: home_assistant.set("sensor.grid", 1.5), "sensor.grid names no unit"),
        (lambda: home_assistant.set("sensor.grid", 1.5, unit_of_measurement="kWh"), "is in 'kWh'"),
        (lambda: home_assistant.remove("sensor.grid"), "Home Assistant has no sensor.grid"),
    ):
        running.until("grid", power_w=1500, frequency_hz=50)
        assert running.faults() == []
        spoil()
        running.until_fault(words)
        assert running.values("grid") == {"frequency_hz": 50}
        assert "power_w" in running.lost("grid")
        home_assistant.set("sensor.grid", 1500, unit_of_measurement="W")


def test_only_what_has_changed_is_given_as_new(home_assistant, meter, run_drivers):
    running = run_drivers(meter)
    running.until("grid", power_w=1500)
    running.call(running.devices.take_readings)
    home_assistant.set("sensor.mains", 49.9, unit_of_measurement="Hz")
    running.until("grid", frequency_hz=49.9)
    assert running.call(running.devices.take_readings) == {"grid": {"frequency_hz": 49.9}}


def test_a_steady_value_is_repeated_only_while_the_server_answers(
    home_assistant, meter, run_drivers, monkeypatch
):
    monkeypatch.setattr(driver, "PING_EVERY_S", 0.1)
    monkeypatch.setattr(driver, "REPEAT_AFTER_S", 0.2)
    running = run_drivers(meter)
    for _ in range(3):
        wait_for(lambda: running.call(running.devices.take_readings).get("grid", {}).get("power_w") == 1500)
    monkeypatch.setattr(connection, "ANSWER_S", 2)
    monkeypatch.setattr("drivers.part.STALE_AFTER_S", 0)
    home_assistant.process.send_signal(signal.SIGSTOP)
    try:
        running.until_fault("does not answer")
        wait_for(lambda: not running.values("grid"))
    finally:
        home_assistant.process.send_signal(signal.SIGCONT)
    running.until("grid", power_w=1500)


def test_a_command_waits_through_a_restart_and_is_still_released(home_assistant, run_drivers, monkeypatch):
    monkeypatch.setattr("common.backoff.LONGEST_S", 1)
    running = run_drivers(*thermostat(home_assistant))
    running.write("heating", setpoint_c=19)
    home_assistant.stop()
    try:
        running.until_fault("room, heating: no connection to Home Assistant")
        running.write("heating", wait=False, setpoint_c=23)
    finally:
        home_assistant.start()
    running.until_written()
    assert home_assistant.setpoint == 23
    running.write("heating", release=True)
    assert home_assistant.setpoint == 21
    wait_for(lambda: not running.faults())


def test_all_devices_share_one_connection(home_assistant, meter, run_drivers):
    running = run_drivers(
        meter.replace(home_assistant.url, f"{home_assistant.url}/lovelace/0"), *thermostat(home_assistant)
    )
    running.until("grid", power_w=1500)
    running.until("heating", setpoint_c=21)
    port = home_assistant.url.rpartition(":")[2]
    sockets = subprocess.check_output(["ss", "-Htn", "state", "established", f"dport = :{port}"], text=True)
    assert len(sockets.splitlines()) == 1


def test_the_token_need_not_be_an_administrators(home_assistant, run_drivers):
    token = home_assistant.token_of_a_plain_user()
    assert "living" in [each.name for each in asyncio.run(suggestions(home_assistant.url, token))]
    running = run_drivers(
        *(table.replace(home_assistant.token, token) for table in thermostat(home_assistant))
    )
    running.write("heating", setpoint_c=19)
    assert home_assistant.setpoint == 19


def test_a_wrong_token_is_named_and_never_shown(home_assistant, meter, run_drivers, caplog):
    caplog.set_level("DEBUG")
    running = run_drivers(meter.replace(home_assistant.token, "not-the-secret"))
    assert "not-the-secret" not in running.until_fault("refused the token") + caplog.text


def test_a_message_over_the_limit_is_a_fault_and_the_driver_comes_back(home_assistant, meter, run_drivers):
    running = run_drivers(meter)
    running.until("grid", power_w=1500)
    home_assistant.set("sensor.grid", 2, unit_of_measurement="kW", history="x" * 2**20)
    running.until_fault("over the limit of 1048576 bytes")
    home_assistant.set("sensor.grid", 3, unit_of_measurement="kW")
    running.until("grid", power_w=3000)
