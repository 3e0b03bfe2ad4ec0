"""Kostal Plenticore. The words follow OpenEMS and openWB: floats with the low word first."""

import pytest

from tests.support.drivers import by_phase
from tests.support.processes import wait_for
from tests.support.profiles import at


def floats(values):
    return {
        a: word for start, value in values.items() for a, word in at(start, value, "float32", True).items()
    }


READY = {5: 0, 1080: 2} | floats({230: 230, 240: 230, 250: 230})
SUNNY = READY | {582: 0xF448} | floats({1066: 6000, 210: 62, 220: 50.02, 252: -1150})
SUNNY |= floats({222: 2, 224: -460, 232: 4, 234: -920, 242: 1, 244: 230})
NIGHT = READY | {582: 700} | floats({210: 25, 220: 49.98, 222: 3, 224: 690, 252: 690})
CHARGE_2500 = (16, 1034, [0x4000, 0xC51C])  # -2500.0


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "hz", "currents_a"),
    [(SUNNY, -6000, 3000, 0.62, -1150, 50.02, (-2, -4, 1)), (NIGHT, 0, -700, 0.25, 690, 49.98, (3, 0, 0))],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, hz, currents_a):
    assert list(bench.modbus("kostal-plenticore", holding=words).units) == [71]
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=pytest.approx(soc))
    currents = by_phase(*map(pytest.approx, currents_a))
    running.until("grid_meter", power_w=grid_w, frequency_hz=pytest.approx(hz), **currents)


@pytest.mark.parametrize("kind", ["pv", "battery", "grid_meter"])
def test_the_other_byte_order_is_not_misread(bench, kind):
    bench.modbus("kostal-plenticore", holding=SUNNY | {5: 1})
    running = bench.run(kind)
    running.until_fault("little-endian")
    assert "power_w" not in running.values(kind)


def test_powers_and_a_release_that_does_not_revive_an_old_setpoint(bench):
    bench.modbus("kostal-plenticore", holding=NIGHT | floats({1034: -5000}))
    bench.run("battery")
    assert bench.writes_for("battery", power_w=2500) == [CHARGE_2500]
    assert bench.writes_for("battery", power_w=-800) == [(16, 1034, [0, 0x4448])]
    assert bench.writes_for("battery", power_w=0) == [(16, 1034, [0, 0])]
    assert bench.writes_for("battery", release=True) == [(16, 1034, [0, 0])]


def test_the_setpoint_is_repeated(bench):
    inverter = bench.modbus("kostal-plenticore", holding=NIGHT, repeat_s=0.1)
    bench.run("battery").write("battery", power_w=2500)
    wait_for(lambda: len(inverter.writes) >= 3)
    assert inverter.writes[:3] == [CHARGE_2500] * 3


def test_one_that_would_ignore_us_is_read_and_not_steered(bench):
    inverter = bench.modbus("kostal-plenticore", holding=NIGHT | {1080: 0})
    running = bench.run("battery")
    running.write("battery", wait=False, power_w=1000)
    running.until_fault("external via Modbus")
    running.until("battery", power_w=-700)
    assert not inverter.writes
