import pytest

# Input registers: tenths of a watt, high word first, and a register for each direction.
SUNNY = {3001: 1, 3002: 6464, 3025: 5001, 3044: 14000, 3171: 64, 3181: 30000}
NIGHT = {3025: 5001, 3042: 1205, 3171: 31, 3179: 8500}
# The owner charges from the grid from 02:00 to 05:30. Segment 2 has times, and is off.
OWN = {3038: 0xA200, 3039: 0x051E, 3040: 0x2C00, 3041: 0x0E00, 3049: 1}
ALL_DAY, OWN_SEGMENT = (16, 3038, [40960, 5947]), (16, 3038, [0xA200, 0x051E])


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w"),
    [(SUNNY, -7200, 3000, 0.64, -1400), (NIGHT, 0, -850, 0.31, 120.5)],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w):
    bench.modbus("growatt-tl-xh", OWN, words)
    running = bench.run("battery", "pv", "grid_meter")
    running.until("battery", power_w=battery_w, soc=soc)
    running.until("pv", power_w=pv_w)
    running.until("grid_meter", power_w=grid_w, frequency_hz=50.01)


def test_a_hold_never_charges_from_the_grid_on_its_way_in_or_out(bench):
    inverter = bench.modbus("growatt-tl-xh", OWN, NIGHT)
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == [(16, 3049, [0]), ALL_DAY]
    assert bench.writes_for("battery", mode=1) == [OWN_SEGMENT, (16, 3049, [1])]
    assert bench.writes_for("battery", mode=3) == [ALL_DAY]
    assert bench.writes_for("battery", mode=2) == [(16, 3049, [0])]
    assert bench.writes_for("battery", mode=3) == [(16, 3049, [1])]
    assert bench.writes_for("battery", release=True) == [OWN_SEGMENT]
    assert inverter.holding == OWN


@pytest.mark.parametrize("start", [3040, 3058])
def test_another_segment_in_use_is_a_fault(bench, start):
    inverter = bench.modbus("growatt-tl-xh", OWN | {start: 0xAC00}, NIGHT)
    bench.run("battery").write("battery", wait=False, mode=2)
    bench.running.until_fault("time segments 2 to 9")
    assert inverter.writes == []
