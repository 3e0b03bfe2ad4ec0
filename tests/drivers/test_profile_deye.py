import pytest

from tests.support.drivers import by_phase

# The inverter counts import and discharge as positive.
GRID = {598: 2300, 599: 2310, 600: 2290, 609: 4997}
EXPORTING = GRID | {613: 400, 614: 310, 615: 90, 622: 0xFC7C, 623: 0xFD44, 624: 200, 625: 0xFA88}
IMPORTING = GRID | {613: 70, 622: 120, 625: 120}
FLOORS, SOURCES = [30, 30, 15, 15, 15, 40], [1, 0, 0, 0, 4, 0]
OWN = {0: 5, 111: 1, 130: 1, 146: 255} | dict(enumerate(FLOORS + SOURCES, 166))


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w"),
    [
        ({0: 0x0005, 590: 0xF448, 672: 3200, 673: 2100}, -5300, 3000),
        ({0: 0x0500, 590: 850}, 0, -850),
        ({0: 0x0006, 590: 0xFED4, 672: 320, 673: 210, 674: 100, 675: 50}, -6800, 3000),
        ({0: 0x0601, 590: 85}, 0, -850),
    ],
)
def test_high_voltage_models_count_in_tens_of_watts(bench, words, pv_w, battery_w):
    bench.modbus("deye-hybrid-3p", OWN | words | {588: 64})
    running = bench.run("pv", "battery")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=0.64)


@pytest.mark.parametrize(
    ("words", "power_w", "currents_a"), [(EXPORTING, -1400, (-4, -3.1, 0.9)), (IMPORTING, 120, (0.7, 0, 0))]
)
def test_the_meter(bench, words, power_w, currents_a):
    bench.modbus("deye-hybrid-3p", OWN | words)
    bench.run("grid_meter").until("grid_meter", power_w=power_w, frequency_hz=49.97, **by_phase(*currents_a))


@pytest.mark.parametrize("kind", ["pv", "battery", "grid_meter"])
def test_a_single_phase_model_is_not_misread(bench, kind):
    bench.modbus("deye-hybrid-3p", OWN | IMPORTING | {0: 3})
    bench.run(kind).until_fault("model")
    assert bench.running.values(kind) == {}


def test_all_six_slots_are_steered_and_put_back(bench):
    inverter = bench.modbus("deye-hybrid-3p", OWN)
    bench.run("battery")
    full, own = (16, 166, [100] * 6), [(16, 166, FLOORS), (16, 172, SOURCES)]
    assert bench.writes_for("battery", mode=2) == [(16, 172, [0] * 6), full]
    assert bench.writes_for("battery", mode=1) == own
    assert bench.writes_for("battery", mode=3) == [full, (16, 172, [1] * 6)]
    assert bench.writes_for("battery", release=True) == own
    assert inverter.holding == OWN


@pytest.mark.parametrize(
    ("setting", "advice"), [({111: 0}, "by percent"), ({130: 0}, "Grid Charge"), ({146: 0x3F}, "seven days")]
)
def test_a_setting_that_would_defeat_the_slots_is_named(bench, setting, advice):
    inverter = bench.modbus("deye-hybrid-3p", OWN | setting)
    bench.run("battery").write("battery", wait=False, mode=3)
    bench.running.until_fault(advice)
    assert inverter.writes == []
