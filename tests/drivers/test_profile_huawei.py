"""Huawei SUN2000. The words follow huawei-solar and openWB: the high word first, and export is positive."""

import pytest

from tests.support.drivers import by_phase
from tests.support.processes import wait_for

SUNNY = {32065: 6000, 37760: 625, 37766: 3000}
SUNNY |= {37108: 200, 37110: 400, 37111: 0xFFFF, 37112: 0xFF9C, 37114: 1150, 37118: 5002}
NIGHT = {37760: 250, 37765: 0xFFFF, 37766: 0xFD44}
NIGHT |= {37107: 0xFFFF, 37108: 0xFED4, 37113: 0xFFFF, 37114: 0xFD4E, 37118: 4998}
# One battery module takes 2500 W. The owner last forced it towards a state of charge.
OWN = {37047: 2500, 47087: 0, 47246: 1, 47247: 0, 47248: 1500, 47249: 0, 47250: 1800}
MINUTES = (6, 47083, [3])


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "hz", "currents_a"),
    [(SUNNY, -6000, 3000, 0.625, -1150, 50.02, (-2, -4, 1)), (NIGHT, 0, -700, 0.25, 690, 49.98, (3, 0, 0))],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, hz, currents_a):
    bench.modbus("huawei-sun2000", holding=words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=pytest.approx(soc))
    currents = by_phase(*map(pytest.approx, currents_a))
    running.until("grid_meter", power_w=grid_w, frequency_hz=pytest.approx(hz), **currents)


def test_modes_and_release(bench):
    inverter = bench.modbus("huawei-sun2000", holding=NIGHT | OWN)
    bench.run("battery")
    hold = [(6, 47246, [0]), (16, 47249, [0, 0]), MINUTES, (6, 47100, [2])]
    assert bench.writes_for("battery", mode=2) == hold
    charge = [(16, 47247, [0, 2500]), (6, 47087, [1]), MINUTES, (6, 47100, [1])]
    assert bench.writes_for("battery", mode=3) == charge
    assert bench.writes_for("battery", release=True)[:2] == [(6, 47100, [0]), (6, 47087, [0])]
    assert OWN.items() <= inverter.holding.items()


def test_normal_gives_the_owners_settings_back(bench):
    inverter = bench.modbus("huawei-sun2000", holding=NIGHT | OWN)
    bench.run("battery").write("battery", mode=3)
    assert bench.writes_for("battery", mode=1)[0] == (6, 47100, [0])
    assert OWN.items() <= inverter.holding.items()


def test_only_the_timed_command_is_repeated(bench):
    inverter = bench.modbus("huawei-sun2000", holding=NIGHT | OWN, repeat_s=0.1)
    bench.run("battery").write("battery", mode=2)
    wait_for(lambda: len(inverter.writes) >= 8)
    assert inverter.writes[2:8] == [MINUTES, (6, 47100, [2])] * 3
