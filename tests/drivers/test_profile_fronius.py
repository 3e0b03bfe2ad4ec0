"""Fronius GEN24. The words follow PyFroniusReg's tables, which count from 1."""

import pytest

from tests.support.drivers import by_phase


def on_the_wire(registers):
    return {number - 1: word for number, word in registers.items()}


MODELS = {40254: 160, 40258: 0xFFFF, 40344: 124, 40346: 10000, 40366: 0xFFFE, 40369: 0xFFFE}
SUNNY = MODELS | {40275: 35000, 40295: 25000, 40315: 30000, 40352: 6250}
NIGHT = MODELS | {40275: 0xFFFF, 40295: 0xFFFF, 40335: 7000, 40352: 2500}
METER = {40070: 203, 40076: 0xFFFE, 40078: 2300, 40079: 2300, 40080: 2300, 40085: 0xFFFF, 40087: 0xFFFE}
EXPORTING = METER | {40073: 200, 40074: 400, 40075: 100, 40086: 5002}
EXPORTING |= {40088: 0xFB82, 40089: 0xFE34, 40090: 0xFC68, 40091: 230}
IMPORTING = METER | {40073: 300, 40086: 4998, 40088: 690, 40089: 690}
OWN = {40349: 0, 40356: 10000, 40357: 8000, 40359: 0, 40361: 0}
LIMITS_ON = (16, 40348, [3])


@pytest.mark.parametrize(
    ("inverter", "meter", "pv_w", "battery_w", "soc", "grid_w", "hz", "currents_a"),
    [
        (SUNNY, EXPORTING, -6000, 3000, 0.625, -1150, 50.02, (-2, -4, 1)),
        (NIGHT, IMPORTING, 0, -700, 0.25, 690, 49.98, (3, 0, 0)),
    ],
)
def test_readings(bench, inverter, meter, pv_w, battery_w, soc, grid_w, hz, currents_a):
    bench.modbus("fronius-gen24", on_the_wire(inverter), others={200: {"holding": on_the_wire(meter)}})
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pytest.approx(pv_w))
    running.until("battery", power_w=pytest.approx(battery_w), soc=pytest.approx(soc))
    currents = by_phase(*map(pytest.approx, currents_a))
    running.until("grid_meter", power_w=grid_w, frequency_hz=pytest.approx(hz), **currents)


@pytest.mark.parametrize("kind", ["pv", "battery", "grid_meter"])
def test_the_float_map_is_not_misread(bench, kind):
    ten_further = {number + 10: word for number, word in SUNNY.items()}
    meter = {200: {"holding": on_the_wire({40070: 213})}}
    bench.modbus("fronius-gen24", on_the_wire(ten_further), others=meter)
    running = bench.run(kind)
    running.until_fault("int + SF")
    assert "power_w" not in running.values(kind)


def test_powers_and_release(bench):
    inverter = bench.modbus("fronius-gen24", on_the_wire(NIGHT | OWN))
    bench.run("battery")
    take = [(16, 40358, [120]), (16, 40360, [1])]
    assert bench.writes_for("battery", power_w=2500) == [*take, (16, 40355, [0xF63C, 2500]), LIMITS_ON]
    assert bench.writes_for("battery", power_w=-800) == [(16, 40355, [800, 0xFCE0]), LIMITS_ON]
    assert bench.writes_for("battery", power_w=0) == [(16, 40355, [0, 0]), LIMITS_ON]
    assert bench.writes_for("battery", release=True)[:2] == [(16, 40355, [10000, 8000]), (16, 40348, [0])]
    assert on_the_wire(OWN).items() <= inverter.holding.items()
