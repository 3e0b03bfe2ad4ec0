import pytest

from tests.support.drivers import by_phase

# The inverter counts export and discharge as positive.
H3 = {30018: 0x187, 31006: 2300, 31007: 2400, 31008: 2500, 31015: 5002, 41000: 1}
SUNNY = H3 | {31002: 3200, 31005: 2100, 31026: 920, 31027: 720, 31028: 0xFF06, 31036: 0xF448, 31038: 64}
NIGHT = H3 | {31002: 0xFFFD, 31026: 0xFF8D, 31036: 850, 31038: 31}
REMOTE_OFF = (6, 44000, [0])


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "currents_a"),
    [(SUNNY, -5300, 3000, 0.64, -1390, (-4, -3, 1)), (NIGHT, 0, -850, 0.31, 115, (0.5, 0, 0))],
)
def test_the_h3_is_read(bench, words, pv_w, battery_w, soc, grid_w, currents_a):
    bench.modbus("foxess-h3", words)
    running = bench.run("grid_meter", "battery", "pv")
    running.until("grid_meter", power_w=grid_w, frequency_hz=50.02, **by_phase(*currents_a))
    running.until("battery", power_w=battery_w, soc=soc)
    running.until("pv", power_w=pv_w)


def test_charging_is_timed_and_falls_back_to_the_owners_mode(bench):
    inverter = bench.modbus("foxess-h3", NIGHT)
    bench.run("battery")
    charge = [(6, 44001, [60]), (16, 44002, [0xFFFF, 0xEC78]), (6, 44000, [1])]
    assert bench.writes_for("battery", mode=3) == charge
    assert bench.writes_for("battery", mode=2) == [(6, 41000, [2]), REMOTE_OFF]
    assert bench.writes_for("battery", mode=3) == [*charge, (6, 41000, [1])]
    assert bench.writes_for("battery", mode=1) == [REMOTE_OFF]
    bench.running.write("battery", mode=2)
    assert bench.writes_for("battery", release=True) == [REMOTE_OFF, (6, 41000, [1])]
    assert (inverter.holding[41000], inverter.holding[44000]) == (1, 0)


def test_firmware_with_the_other_word_order_is_read_and_not_steered(bench):
    inverter = bench.modbus("foxess-h3", NIGHT | {30018: 0x193})
    running = bench.run("battery")
    running.write("battery", wait=False, mode=3)
    running.until_fault("firmware 1.93")
    running.until("battery", power_w=-850)
    assert inverter.writes == []
