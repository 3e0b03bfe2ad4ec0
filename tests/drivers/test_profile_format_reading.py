"""Profiles with sections, read from a pymodbus server."""

import math
import time

import pytest

from tests.support.drivers import by_phase
from tests.support.processes import wait_for
from tests.support.profiles import HYBRID, at

SUNNY = {100: 1500, 101: 2500, 104: 700, 105: 0b100, 106: 555} | at(102, -300, "int32")


def meter(registers, power_w='"it"', more="", modbus=""):
    return f"""name = "Meter"
    [modbus]\n{modbus}
    [registers]\n{registers}
    [grid_meter]\n{more}
    [grid_meter.readings]\npower_w = {power_w}"""


def test_one_connection_serves_panels_battery_and_meter_also_after_a_break(bench):
    inverter = bench.modbus(HYBRID, input=SUNNY)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=-4000)
    running.until("battery", power_w=-700, soc=0.555)
    running.until("grid_meter", power_w=300)
    assert set(inverter.reads) == {(4, 100, 2), (4, 102, 2), (4, 104, 3)}
    assert (inverter.connections, inverter.writes) == ([True], [])
    inverter.stop()
    running.until_fault("Connection refused")
    inverter.connections.clear()
    inverter.input |= {101: 0xFFFF, 105: 0}
    inverter.start()
    running.until("pv", power_w=-1500)
    running.until("battery", power_w=700)
    assert inverter.connections == [True]


def test_ratings_are_read_over_the_connection_that_is_open(bench):
    ratings = '[battery.ratings]\ncapacity_wh = { of = "level", scale = 1e4 }\ninverter_w = "work_mode"\n'
    inverter = bench.modbus(HYBRID + ratings, input=SUNNY)
    running = bench.run("battery")
    running.until("battery", soc=0.555)
    assert running.wait(running.devices.parts[0].settings.read_ratings("battery")) == {"capacity_wh": 5550}
    inverter.input[106] = 600
    running.until("battery", soc=0.6)
    assert inverter.connections == [True]


@pytest.mark.parametrize(
    ("keys", "words", "expected"),
    [
        ('type = "int64"', at(5, -(2**33), "int64"), -(2**33)),
        ('type = "uint64", low_word_first = true, scale = 0.5', at(5, 2**40, "uint64", True), 2**39),
        ('type = "uint64"', at(5, 2**64 - 1, "uint64"), None),
        ('type = "int32"', at(5, -(2**31), "int32"), None),
        ('type = "int32", absent = 0x7FFF_FFFF', at(5, 2**31 - 1, "int32"), None),
        ("absent = []", {5: 0xFFFF}, 0xFFFF),
        ('type = "float32", absent = []', at(5, math.nan, "float32"), None),
        ('type = "float32", valid = [-1e6, 1e6]', at(5, -3.4e38, "float32"), None),
        ('exponent = "ten"', {5: 1234} | at(30, -1, "int16"), 123.4),
        ('exponent = "ten"', {5: 1234, 30: 0x8000}, None),
        ('exponent = "ten"', {5: 1234, 30: 400}, None),
        ("read_at = 9", {5: 1, 9: 2}, 2),
    ],
)
def test_a_register_gives_its_number_or_none(bench, keys, words, expected):
    registers = f'it = {{ address = 5, {keys} }}\nten = {{ address = 30, type = "int16" }}'
    inverter = bench.modbus(meter(registers, '{ of = "it", if_absent = -1 }'), words)
    bench.run("grid_meter").until("grid_meter", power_w=-1 if expected is None else expected)
    assert len(set(inverter.reads)) == 1  # with its exponent, which may change from one request to the next


def test_a_reading_that_loses_its_value_is_withdrawn_at_once(bench):
    inverter = bench.modbus(HYBRID, input=SUNNY)
    running = bench.run("battery")
    running.until("battery", power_w=-700)
    inverter.input[104] = 0xFFFF
    running.until("battery", power_w=None, soc=0.555)
    assert "power_w" in running.lost("battery")
    assert running.faults() == []
    inverter.input[106] = 0xFFFF
    running.until_fault("gives no value for its battery")


def test_phases_and_a_register_that_some_models_lack(bench):
    names = "it", "l1", "l2", "volts"
    registers = "\n".join(f'{name} = {{ address = {n}, type = "int16" }}' for n, name in enumerate(names))
    registers += '\nhertz = { address = 4, optional = true, table = "holding" }'
    phases = 'phases = [{ power_w = "l1", voltage_v = "volts" }, { power_w = "l2", voltage_v = "volts" }]'
    profile = meter(registers, more=phases, modbus='table = "input"') + '\nfrequency_hz = "hertz"'
    inverter = bench.modbus(profile, {4: 50}, {0: 500, 1: 1000, 3: 250} | at(2, -500, "int16"))
    inverter.unreadable.add(4)
    running = bench.run("grid_meter")
    running.until("grid_meter", power_w=500, frequency_hz=None, **by_phase(4, -2))
    inverter.unreadable.clear()
    running.until("grid_meter", frequency_hz=50)


def test_a_device_that_is_set_up_otherwise_is_not_misread(bench):
    check = 'checks = [{ value = "order", between = [1, 2], advice = "set the byte order to big-endian" }]'
    inverter = bench.modbus(meter("it = { address = 0 }\norder = { address = 5 }", more=check), {0: 900})
    running = bench.run("grid_meter")
    running.until_fault("Meter: set the byte order to big-endian")
    assert running.values("grid_meter") == {}
    inverter.holding[5] = 1
    running.until("grid_meter", power_w=900)


def test_a_meter_may_be_another_unit(bench):
    bench.modbus(meter("it = { address = 0 }", more="unit = 200"), {0: 1}, others={200: {"holding": {0: 2}}})
    bench.run("grid_meter").until("grid_meter", power_w=2)


def test_it_waits_after_connecting_and_between_requests(bench):
    waits = "modbus.connect_delay_s = 0.4\nmodbus.request_gap_s = 0.2\n"
    registers = "registers = { a = { address = 0 }, b = { address = 9 } }\n"
    bench.modbus(f'name = "Slow"\n{waits}{registers}pv.readings.power_w = {{ sum = ["a", "b"] }}')
    started_at = time.monotonic()
    running = bench.run("pv")
    wait_for(lambda: running.values("pv"))
    assert time.monotonic() - started_at >= 0.6
