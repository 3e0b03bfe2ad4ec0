"""SMA Sunny Tripower Smart Energy. The words follow openWB and libsmamodbus: 32 bits, the high word first."""

import pytest

from tests.support.drivers import KINDS, by_phase
from tests.support.processes import wait_for

SUNNY = {30774: 3500, 30962: 2500, 30846: 62, 31394: 3000}
SUNNY |= {30868: 1150, 31260: 460, 31262: 920, 31270: 230}
DARK = {30773: 0x8000, 30961: 0x8000}  # not a number
NIGHT = {**DARK, 30846: 25, 31396: 700, 30866: 690, 31266: 690}
RATINGS = "max_charge_w = 4000\nmax_discharge_w = 6000"


def six_registers(operation, *watts):
    return [(16, 40236, [0, operation]), (16, 40793, [word for each in watts for word in (0, each)])]


HOLD = six_registers(2424, 0, 4000, 0, 0, 0)
CHARGE = six_registers(2289, 4000, 4000, 0, 0, 0)
OWN = six_registers(2424, 0, 4000, 0, 6000, 0)


@pytest.fixture(autouse=True)
def _unequal_ratings(monkeypatch):
    monkeypatch.setitem(KINDS, "battery", f"capacity_wh = 10000\n{RATINGS}")


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "currents_a"),
    [(SUNNY, -6000, 3000, 0.62, -1150, (-2, -4, 1)), (NIGHT, 0, -700, 0.25, 690, (3, 0, 0))],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, currents_a):
    bench.modbus("sma-tripower-se", holding=words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=pytest.approx(soc))
    running.until("grid_meter", power_w=grid_w, **by_phase(*map(pytest.approx, currents_a)))


def test_each_mode_and_the_release_write_all_six_registers(bench):
    assert list(bench.modbus("sma-tripower-se", holding=NIGHT).units) == [3]
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == HOLD
    assert bench.writes_for("battery", mode=3) == CHARGE
    assert bench.writes_for("battery", mode=1) == OWN
    assert bench.writes_for("battery", mode=2) == HOLD
    assert bench.writes_for("battery", release=True) == OWN


def test_all_six_are_repeated(bench):
    inverter = bench.modbus("sma-tripower-se", holding=NIGHT, repeat_s=0.1)
    bench.run("battery").write("battery", mode=2)
    wait_for(lambda: len(inverter.writes) >= 6)
    assert inverter.writes[:6] == HOLD * 3
