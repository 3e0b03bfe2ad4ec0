import pytest

from tests.support.drivers import by_phase
from tests.support.processes import wait_for

# Input registers. The low word comes first, and export and charge are positive.
X3 = {84: 1, 106: 2300, 109: 4998, 110: 2400, 114: 2500}
SUNNY = X3 | {10: 3200, 11: 2100, 22: 3000, 28: 64, 70: 1390, 130: 920, 132: 720, 134: 0xFF06, 135: 0xFFFF}
NIGHT = X3 | {22: 0xFCAE, 28: 31, 70: 0xFF8D, 71: 0xFFFF, 130: 0xFF8D, 131: 0xFFFF}
SETTINGS = {131: 54, 139: 0}


def push(low, high):
    return (16, 160, [8, 1, 30000, 0, low, high, 60, 160])


@pytest.mark.parametrize(
    ("words", "pv_w", "battery", "grid"),
    [
        (SUNNY, -5300, {"power_w": 3000, "soc": 0.64}, {"power_w": -1390} | by_phase(-4, -3, 1)),
        (NIGHT, 0, {"power_w": -850, "soc": 0.31}, {"power_w": 115} | by_phase(0.5, 0, 0)),
    ],
)
def test_readings(bench, words, pv_w, battery, grid):
    bench.modbus("solax-x3-hybrid-g4", SETTINGS, words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", **battery)
    running.until("grid_meter", frequency_hz=49.98, **grid)


def test_each_power_is_one_timed_block(bench):
    inverter = bench.modbus("solax-x3-hybrid-g4", SETTINGS, SUNNY)
    bench.run("battery")
    assert bench.writes_for("battery", power_w=2000) == [push(0xF830, 0xFFFF)]
    assert bench.writes_for("battery", power_w=-2000) == [push(0x07D0, 0)]
    assert bench.writes_for("battery", power_w=0) == [push(0, 0)]
    assert bench.writes_for("battery", release=True) == [(16, 160, [0])]
    assert SETTINGS.items() <= inverter.holding.items()


def test_the_block_is_repeated(bench):
    inverter = bench.modbus("solax-x3-hybrid-g4", SETTINGS, NIGHT, repeat_s=0.1)
    bench.run("battery").write("battery", power_w=-2000)
    wait_for(lambda: len(inverter.writes) >= 3)
    assert inverter.writes[:3] == [push(0x07D0, 0)] * 3


def test_a_refused_release_never_reaches_the_meters_setting_by_function_6(bench):
    inverter = bench.modbus("solax-x3-hybrid-g4", SETTINGS, NIGHT)
    inverter.lacks.add(16)
    running = bench.run("battery")
    running.write("battery", power_w=0)
    running.write("battery", wait=False, release=True)
    wait_for(running.faults)
    assert inverter.writes == [push(0, 0)]


@pytest.mark.parametrize(
    ("settings", "state", "advice"),
    [({131: 44}, {}, "1.45"), ({139: 3}, {}, "Manual"), ({}, {84: 0}, "unlock")],
)
def test_an_inverter_that_is_not_ready_is_not_steered(bench, settings, state, advice):
    inverter = bench.modbus("solax-x3-hybrid-g4", SETTINGS | settings, NIGHT | state)
    bench.run("battery").write("battery", wait=False, power_w=1000)
    bench.running.until_fault(advice)
    assert inverter.writes == []
