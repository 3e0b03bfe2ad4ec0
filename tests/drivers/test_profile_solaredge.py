"""SolarEdge. The words follow openWB and solaredge_modbus: SunSpec, and a battery with the low word first."""

import pytest
from pymodbus.constants import ExcCodes

from tests.support.drivers import by_phase

METER = {40188: 203, 40194: 0xFFFF, 40196: 23000, 40197: 23000, 40198: 23000, 40203: 0xFFFE, 40205: 0xFFFE}
SUNNY = METER | {40100: 30000, 40101: 0xFFFF}  # 3000 W reach the inverter
SUNNY |= {40191: 20, 40192: 40, 40193: 10, 40204: 5002, 40206: 1150, 40207: 460, 40208: 920, 40209: 0xFF1A}
SUNNY |= {57716: 0x8000, 57717: 0x453B, 57733: 0x427A}  # 3000.0 W and 62.5 %
NIGHT = METER | {40100: 6900, 40101: 0xFFFF}  # a little less than the battery gives
NIGHT |= {40191: 30, 40204: 4998, 40206: 0xE50C, 40207: 0xE50C, 40210: 0xFFFF}
NIGHT |= {57717: 0xC42F, 57733: 0x41C8}  # -700.0 W and 25.0 %
OWN = {57348: 1, 57354: 0, 57355: 3600, 57356: 0, 57357: 7}
TAKE = [(16, 57348, [4]), (16, 57354, [7]), ("pause", 3), (16, 57355, [10800, 0])]


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "hz", "currents_a"),
    [(SUNNY, -6000, 3000, 0.625, -1150, 50.02, (-2, -4, 1)), (NIGHT, 0, -700, 0.25, 690, 49.98, (3, 0, 0))],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, hz, currents_a):
    bench.modbus("solaredge-hybrid", holding=words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pytest.approx(pv_w))
    running.until("battery", power_w=battery_w, soc=pytest.approx(soc))
    currents = by_phase(*map(pytest.approx, currents_a))
    running.until("grid_meter", power_w=pytest.approx(grid_w), frequency_hz=pytest.approx(hz), **currents)


def test_a_battery_with_no_value_does_not_spoil_the_panels(bench):
    bench.modbus("solaredge-hybrid", holding=SUNNY | {57716: 0xFFFF, 57717: 0xFF7F})
    running = bench.run("pv", "battery")
    running.until("pv", power_w=pytest.approx(-3000))
    running.until("battery", soc=0.625, power_w=None)


def test_a_meter_at_other_addresses_is_not_misread(bench):
    bench.modbus("solaredge-hybrid", holding=SUNNY | {40188: 0})
    running = bench.run("grid_meter")
    running.until_fault("meter 1")
    assert "power_w" not in running.values("grid_meter")


def test_modes_and_release(bench):
    inverter = bench.modbus("solaredge-hybrid", holding=NIGHT | OWN)
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == [*TAKE, (16, 57357, [0])]
    assert bench.writes_for("battery", mode=1) == [(16, 57357, [7])]
    assert bench.writes_for("battery", mode=3) == [(16, 57357, [3])]
    assert bench.writes_for("battery", release=True)[0] == (16, 57348, [1])
    assert OWN.items() <= inverter.holding.items()


def test_it_is_released_though_it_takes_commands_only_under_remote_control(bench):
    inverter = bench.modbus("solaredge-hybrid", holding=NIGHT | OWN | {57357: 0xFFFF})
    inverter.on_write = lambda _, address, words: (
        ExcCodes.ILLEGAL_VALUE if address != 57348 and inverter.holding[57348] != 4 else None
    )
    running = bench.run("battery")
    running.write("battery", mode=3)
    assert bench.writes_for("battery", release=True) == [(16, 57348, [1])]
    assert not running.faults()
