import pytest

from tests.support.drivers import by_phase
from tests.support.profiles import at

# The inverter counts export and discharge as positive. A string that it lacks is all ones.
NO_STRINGS = {35113: 0xFFFF, 35114: 0xFFFF, 35117: 0xFFFF, 35118: 0xFFFF}
METER = {36004: 1, 36014: 4998, 36052: 2300, 36053: 2310, 36054: 2290}
SUNNY = NO_STRINGS | METER | {35106: 3200, 35110: 2100, 37007: 64, 36055: 40, 36056: 31, 36057: 9}
SUNNY |= at(35182, -3000, "int32") | at(36025, 1400, "int32") | {36005: 900, 36006: 700, 36007: 0xFF38}
NIGHT = NO_STRINGS | METER | {35183: 850, 37007: 31, 36005: 0xFF88, 36055: 7} | at(36025, -120, "int32")
OWN = {47511: 1, 47512: 5652}


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "currents_a"),
    [(SUNNY, -5300, 3000, 0.64, -1400, (-4, -3.1, 0.9)), (NIGHT, 0, -850, 0.31, 120, (0.7, 0, 0))],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, currents_a):
    bench.modbus("goodwe-hybrid", words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=soc)
    running.until("grid_meter", power_w=grid_w, frequency_hz=49.98, **by_phase(*currents_a))


def test_old_firmware_gives_power_and_no_currents(bench):
    bench.modbus("goodwe-hybrid", SUNNY).unreadable.update(range(36045, 36058))
    running = bench.run("grid_meter")
    running.until("grid_meter", power_w=-1400)
    assert running.values("grid_meter").keys() == {"power_w", "frequency_hz"}


def test_a_lost_meter_is_a_fault_and_not_zero_watts(bench):
    bench.modbus("goodwe-hybrid", {36004: 0})
    running = bench.run("grid_meter")
    running.until_fault("smart meter")
    assert running.values("grid_meter") == {}


def test_modes_and_release(bench):
    inverter = bench.modbus("goodwe-hybrid", NIGHT | OWN)
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == [(6, 47511, [8])]
    assert bench.writes_for("battery", mode=1) == [(6, 47511, [1])]
    assert bench.writes_for("battery", mode=3) == [(6, 47512, [5000]), (6, 47511, [11])]
    assert bench.writes_for("battery", release=True) == [(6, 47511, [1]), (6, 47512, [5652])]
    assert inverter.holding == NIGHT | OWN
