"""Taking more power while a heat pump on one phase holds back a car and a battery on three."""

import numpy as np
import pytest

from local_control.models.phase_room import PhaseRoom
from simulator.devices import HeatPump, Tank
from simulator.real_devices import Delay, RealBattery
from tests.support.real_homes import HURRIED_CAR, home_with, hurried_car

ALL = [1, 2, 3]


def crowded_home(room_c, **tanks):
    heat_pump = HeatPump()
    heat_pump.air_c = heat_pump.walls_c = room_c
    devices = {
        "battery": RealBattery(soc=0.4, limit_w=5000, delay=Delay(1)),
        "car": hurried_car(limit_w=11_040, least_w=4140, phases=3),
        "heat_pump": heat_pump,
    }
    tables = {
        "car": HURRIED_CAR | {"min_charge_w": 4140, "max_charge_w": 11_040, "phases": ALL},
        "battery": {"max_charge_w": 5000, "max_discharge_w": 5000, "phases": ALL},
        "heat_pump": {"min_on_s": 5, "min_off_s": 5, "phases": [1]},
    } | {name: {"phases": [2]} for name in tanks}
    bench = home_with(devices | tanks, 300, step_s=5, living_room={}, grid={"max_current_a": 25}, **tables)
    bench.plant.phases = {name: table["phases"] for name, table in tables.items()}
    return bench


def take_more_now(bench, seconds):
    """What was asked, and the share of it that was delivered."""
    bench.send("refresh")
    bench.step()
    start = bench.time
    baseline_w, max_w = (
        np.mean([bench.offered(field, start + second) for second in range(seconds)])
        for field in ("baseline_w", "max_w")
    )
    bench.activate(start, seconds, down=0.8)
    bench.run(seconds)
    asked_w = 0.8 * (max_w - baseline_w)
    return asked_w, (bench.grid_w(start, seconds) - baseline_w) / asked_w


def test_the_offer_leaves_a_heat_pump_its_whole_power_however_little_is_planned():
    bench = crowded_home(20.1)
    bench.run(1605)
    asked_w, share = take_more_now(bench, 300)
    assert asked_w > 1000
    assert share == pytest.approx(1, abs=0.05)


def test_a_tank_on_a_free_phase_takes_what_the_battery_may_not():
    bench = crowded_home(20.4, hot_water=Tank(water_c=61.6))
    bench.run(1630)
    asked_w, share = take_more_now(bench, 90)
    assert asked_w > 3000
    assert share == pytest.approx(1, abs=0.1)


def test_a_heater_that_may_run_on_a_free_phase_is_not_counted_on():
    shares = {"heat_pump": np.array([1, 0, 0]), "tank": np.array([0, 1, 0]), "car": np.full(3, 1 / 3)}
    room = PhaseRoom(0, np.full(3, 5000.0), shares)
    highs_w, peaks_w = (
        {name: np.array([w]) for name, w in zip(shares, powers_w, strict=True)}
        for powers_w in ((0, 0, 11_000), (2000, 1500, 11_000))
    )
    assert room.sure_import_w(highs_w, peaks_w) == pytest.approx([2000 + 3 * 3000])
