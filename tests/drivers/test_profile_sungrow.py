"""Sungrow SH. The words follow OpenEMS and openWB: addresses from 0, and the low word first."""

import pytest

from tests.support.drivers import by_phase
from tests.support.processes import wait_for

VOLTS = {5018: 2300, 5019: 2300, 5020: 2300}
SUNNY = VOLTS | {5016: 6000}
SUNNY |= {5602: 0xFE34, 5603: 0xFFFF, 5604: 0xFC68, 5605: 0xFFFF, 5606: 230}  # -460, -920 and 230 W
SUNNY |= {13000: 0b0001_1011}  # panels, charging, load, export
SUNNY |= {13009: 1150, 13020: 75, 13021: 3000, 13022: 625}
NIGHT = {**VOLTS, 5602: 690, 13000: 0b0010_1100, 13009: 0xFD4E, 13010: 0xFFFF, 13021: 700, 13022: 250}
OWN = {13049: 0, 13050: 0xCC, 13051: 1200, 13079: 20}
HEARTBEAT = (6, 13079, [60])


@pytest.mark.parametrize(
    ("words", "pv_w", "battery_w", "soc", "grid_w", "currents_a"),
    [
        (SUNNY, -6000, 3000, 0.625, -1150, (-2, -4, 1)),
        (NIGHT, 0, -700, 0.25, 690, (3, 0, 0)),
        (NIGHT | {13000: 0}, 0, -700, 0.25, 690, (3, 0, 0)),  # Some firmware has no bits,
        (SUNNY | {13000: 0, 13020: 0xFFB5}, -6000, 3000, 0.625, -1150, (-2, -4, 1)),  # and signs the current
        (SUNNY | {13000: 0, 13021: 0xF448}, -6000, 3000, 0.625, -1150, (-2, -4, 1)),  # or the power.
    ],
)
def test_readings(bench, words, pv_w, battery_w, soc, grid_w, currents_a):
    bench.modbus("sungrow-sh", input=words)
    running = bench.run("pv", "battery", "grid_meter")
    running.until("pv", power_w=pv_w)
    running.until("battery", power_w=battery_w, soc=pytest.approx(soc))
    running.until("grid_meter", power_w=grid_w, **by_phase(*map(pytest.approx, currents_a)))


def test_firmware_without_phases_still_gives_the_grid_power(bench):
    bench.modbus("sungrow-sh", input=NIGHT).unreadable.update(range(5602, 5608))
    running = bench.run("grid_meter")
    running.until("grid_meter", power_w=690, current_l1_a=None)


def test_a_meter_that_is_cut_off_gives_no_power(bench):
    inverter = bench.modbus("sungrow-sh", input=NIGHT | {13009: 0xFFFF, 13010: 0x7FFF})
    running = bench.run("grid_meter")
    wait_for(lambda: sum(address == 13009 for _, address, _ in inverter.reads) > 1)
    assert "power_w" not in running.values("grid_meter")


def test_powers_and_release(bench):
    inverter = bench.modbus("sungrow-sh", holding=OWN, input=NIGHT)
    bench.run("battery")
    assert bench.writes_for("battery", power_w=2500) == [
        (16, 13050, [0xAA, 2500]),
        (16, 13049, [3]),
        HEARTBEAT,
    ]
    assert bench.writes_for("battery", power_w=-800) == [(16, 13050, [0xBB, 800]), HEARTBEAT]
    assert bench.writes_for("battery", power_w=0) == [(16, 13050, [0xCC, 0]), HEARTBEAT]
    assert bench.writes_for("battery", release=True)[:2] == [(16, 13050, [0xCC]), (16, 13049, [0])]
    assert inverter.holding == OWN


def test_an_owners_forced_mode_never_follows_our_power(bench):
    forced = OWN | {13049: 2, 13050: 0xAA}
    inverter = bench.modbus("sungrow-sh", holding=forced, input=NIGHT)
    bench.run("battery").write("battery", power_w=-4000)
    assert bench.writes_for("battery", release=True) == [
        (16, 13050, [0xCC]),
        (16, 13049, [2]),
        (16, 13051, [1200]),
        (16, 13050, [0xAA]),
        (6, 13079, [20]),
    ]
    assert inverter.holding == forced


def test_the_heartbeat_is_repeated_and_the_mode_is_not(bench):
    inverter = bench.modbus("sungrow-sh", holding=OWN, input=NIGHT, repeat_s=0.1)
    bench.run("battery").write("battery", power_w=1000)
    wait_for(lambda: inverter.writes.count(HEARTBEAT) >= 3)
    assert inverter.writes.count((16, 13049, [3])) == 1
