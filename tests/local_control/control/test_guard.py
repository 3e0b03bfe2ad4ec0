"""The fuse of each phase, the export limit and caps, with devices that do not do as they are told."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from local_control.control.guard import Guard, Limit, Load
from local_control.models.power_range import Heater
from simulator.devices import Solar, Tank
from simulator.real_devices import Delay, Link, RealBattery
from tests.support.bench import HOUR_S, START
from tests.support.real_homes import (
    HURRIED_CAR,
    delivered_share,
    home_with,
    hurried_car,
    kwh,
    longest_s,
    starts,
)

LONGEST_OVERLOAD_S = 90  # as docs/real-homes.md states
THREE_PHASE_CAR = HURRIED_CAR | {"min_charge_w": 4140, "max_charge_w": 11_040}


@dataclass
class WeldedTank(Tank):
    def obey(self, command):
        pass

    def readings(self):
        return {"temperature_c": self.water_c}


def three_phase_home(oven_w, car=THREE_PHASE_CAR, currents=True):
    devices = {"car": hurried_car(limit_w=11_040, least_w=4140, phases=3)}
    bench = home_with(devices, oven_w, step_s=20, car=car, grid={"max_current_a": 25})
    bench.plant.phases = {"car": (1, 2, 3)} if currents else None
    return bench


def test_a_battery_that_stops_early_is_not_counted_on():
    devices = {"battery": RealBattery(soc=0.34, reserve_soc=0.3), "car": hurried_car()}
    bench = home_with(devices, 1000, step_s=10, car=HURRIED_CAR, grid={"max_import_w": 5750})
    bench.run(HOUR_S / 2)
    assert bench.power_w("car").max() > 6500
    assert bench.power_w("battery")[-10:].min() == 0
    assert longest_s(bench, lambda r: r["grid"]["power_w"] > 5800) <= 60
    assert bench.power_w("car")[-10:].min() > 4400


def test_a_battery_that_has_never_followed_lends_the_car_nothing():
    devices = {"battery": RealBattery(reserve_soc=1), "car": hurried_car()}
    devices["car"].delay.in_force = {"power_w": 0}
    bench = home_with(devices, 1000, step_s=10, car=HURRIED_CAR, grid={"max_import_w": 5750})
    bench.run(600)
    assert 5400 < bench.power_w("grid").max() <= 5750


@pytest.mark.parametrize("phases", [[1, 2, 3], None])
def test_one_phase_is_kept_under_its_fuse_while_the_others_have_room(phases):
    bench = three_phase_home(
        lambda s: 300 + 3500 * (300 < s < 500 or s > 1200), THREE_PHASE_CAR | {"phases": phases}
    )
    bench.run(2400)
    assert longest_s(bench, lambda r: r["grid"]["current_l1_a"] > 25.3) <= 40
    assert bench.power_w("car", START + 900)[:10].min() > 10_000
    assert bench.power_w("car")[-10:].min() >= 5520
    assert bench.device("car").phases == (1, 2, 3)
    assert bench.offer.max_w[1] < 11_000


def car_and_battery_on_three_phases(load_w, battery_s, car_s, links, battery_w=3000):
    car = hurried_car(limit_w=11_040, least_w=4140, phases=3, delay=Delay(car_s))
    devices = {"battery": RealBattery(soc=0.6, limit_w=battery_w, delay=Delay(battery_s)), "car": car}
    wired, sized = [1, 2, 3], {"max_charge_w": battery_w, "max_discharge_w": battery_w}
    tables = {"car": THREE_PHASE_CAR | {"phases": wired}, "battery": sized | {"phases": wired}}
    bench = home_with(devices, load_w, START, 1, links, grid={"max_current_a": 25}, **tables)
    bench.plant.phases = dict.fromkeys(devices, wired)
    return bench


@pytest.mark.parametrize(
    ("battery_s", "car_s", "meter", "after_s"), [(1, 2, (1, 0), 0), (3, 8, (1, 2), 2), (3, 8, (10, 4), 0)]
)
def test_an_oven_that_starts_while_the_battery_turns_is_met_in_one_cut(battery_s, car_s, meter, after_s):
    bench = car_and_battery_on_three_phases(
        lambda s: 300 + 4300 * (s > 181 + after_s), battery_s, car_s, {"grid": Link(*meter)}
    )
    bench.run(120)
    assert bench.activate(bench.time + 1, 60, down=0.8).status == "accepted"
    bench.run(120)
    assert 0 < longest_s(bench, lambda r: r["grid"]["current_l1_a"] > 25.5) <= sum(meter) + car_s + 2
    bench.run(300)
    assert starts(bench.power_w("car")) == 1
    assert bench.power_w("car")[-1] == 6210  # all the whole amperes that fit


@pytest.mark.parametrize(
    ("battery_s", "car_s", "meter", "own_meters", "side", "after_s", "oven_w"),
    [
        (2, 0, (1, 1), (1, 0), "up", 2, 4300),
        (0, 1, (1, 1), (10, 2), "up", 1, 4600),
        (5, 15, (1, 2), (5, 0), "down", 0, 3800),
        (3, 8, (5, 2), (1, 0), "down", 0, 4300),
        (5, 8, (10, 10), (1, 0), "down", -2, 4600),
    ],
)
def test_an_oven_near_the_end_of_an_activation_neither_lingers_over_the_fuse_nor_stops_the_car(
    battery_s, car_s, meter, own_meters, side, after_s, oven_w
):
    links = {"grid": Link(*meter), "battery": Link(*own_meters), "car": Link(*own_meters)}
    bench = car_and_battery_on_three_phases(
        lambda s: 300 + oven_w * (s > 116 + after_s), battery_s, car_s, links, battery_w=5000
    )
    bench.plant.battery.lag_s = 0.3
    for name, delay_s in ("battery", battery_s), ("car", car_s):
        bench.gateway.start_response(name, delay_s + meter[1] + meter[0] / 2, 1, (1, 2, 3))
    bench.run(70)
    assert bench.activate(bench.time + 1, 45, **{side: 0.6}).status == "accepted"
    bench.run(130)
    overloaded_s = sum(readings["grid"]["current_l1_a"] > 25.5 for _, readings in bench.readings)
    assert 0 < overloaded_s <= sum(meter) + max(battery_s, car_s) + 4
    assert bench.power_w("car", START + 70).min() >= 4140


def test_a_car_that_outruns_the_battery_is_not_taken_for_a_new_load():
    links = {"grid": Link(1, 6), "car": Link(30)}
    bench = car_and_battery_on_three_phases(lambda s: 2900 + 2000 * (s < 100), 4, 0, links)
    bench.run(600)
    assert starts(bench.power_w("car")) == 1
    assert bench.power_w("car")[-100:].min() > 10_000


@pytest.mark.parametrize("names", list(permutations(["battery", "car", "hot_water"])))
def test_what_is_offered_beside_a_full_phase_is_delivered_in_any_order_of_the_devices(names):
    car, wired = hurried_car(limit_w=11_040, least_w=4140, phases=3), [1, 2, 3]
    devices = {"battery": RealBattery(soc=0.3), "car": car, "hot_water": Tank(water_c=30)}
    tables = {"car": THREE_PHASE_CAR | {"phases": wired}, "battery": {"phases": wired}}
    tables |= {"hot_water": {"phases": [1]}, "grid": {"max_current_a": 28}}
    bench = home_with(devices, 300, step_s=10, **tables)
    bench.home = replace(bench.home, devices={name: bench.home.devices[name] for name in ("grid", *names)})
    bench.restart()
    bench.plant.phases = {"battery": wired, "car": wired}
    offered_w, share = delivered_share(bench, "down")
    assert offered_w > 1000
    assert share > 0.97


def test_with_no_currents_all_the_load_may_be_on_one_phase():
    bench = three_phase_home(3800, THREE_PHASE_CAR | {"phases": [1, 2, 3]}, currents=False)
    bench.run(600)
    assert 4140 <= bench.power_w("car", START + 60).max() <= 3 * (25 * 230 - 3800)


def test_a_lost_meter_leaves_room_for_the_most_that_the_household_has_taken():
    def load_w(seconds):
        return 400 + 7000 * (60 < seconds < 200 or seconds > 1500)

    devices = {"car": hurried_car(limit_w=11_040, least_w=4140, phases=3)}
    bench = home_with(devices, load_w, step_s=20, car=THREE_PHASE_CAR, grid={"max_import_w": 13_800})
    bench.run(900)
    assert bench.power_w("car")[-1] > 10_000
    bench.restart(cleanly=True)
    bench.garble = lambda readings: readings | {"grid": {}}
    bench.run(1200)
    assert bench.power_w("grid", START + 1000).max() <= 13_800
    assert bench.power_w("car", START + 1000).min() >= 4140


def test_a_lost_meter_keeps_the_export_limit_whatever_the_load():
    tables = {"solar": {"curtailable": True}, "grid": {"max_export_w": 500}}
    bench = home_with({}, lambda s: 1500 * (s < 900), START + 8 * HOUR_S, 20, **tables)
    bench.run(600)
    bench.garble = lambda readings: readings | {"grid": {}}
    bench.run(900)
    assert bench.power_w("grid", START + 8 * HOUR_S + 60).min() >= -520


def test_an_oven_that_cycles_does_not_cycle_the_car():
    def load_w(seconds):
        return 500 + 4000 * (seconds // 60 % 2) * (600 < seconds < 2400)

    car = HURRIED_CAR | {"max_charge_w": 3680}
    bench = home_with({"car": hurried_car()}, load_w, step_s=10, car=car, grid={"max_import_w": 5750})
    bench.run(3000)
    assert starts(bench.power_w("car")) == 2
    assert bench.power_w("car")[-1] == 3680


@pytest.mark.parametrize(
    ("fuse", "needed_at_once", "rests"), [(False, False, False), (True, False, False), (True, True, True)]
)
def test_a_need_ends_a_rest_unless_a_fuse_went_before_that_need(fuse, needed_at_once, rests):
    guard = Guard()

    def allowed_w(time, load_w, on, needed):
        heater = Load(Heater(2000, on, 600, 60, 60).power_range(10, needed), 2000 * on, True)
        return guard.keep(
            time, {"tank": 2000}, {"tank": heater}, [Limit("in", -9000, 3000, load_w, fuse=fuse)]
        )["tank"]

    assert allowed_w(0, 2500, True, needed_at_once or None) == 0
    assert allowed_w(90, 500, False, None) == 0
    assert allowed_w(100, 500, False, True) == (0 if rests else 2000)
    assert allowed_w(301, 500, False, True) == 2000


def test_panels_are_held_back_when_a_full_battery_takes_less():
    tables = {"solar": {"curtailable": True}, "grid": {"max_export_w": 0}}
    bench = home_with({"battery": RealBattery(soc=0.9)}, 300, START + 7 * HOUR_S, 20, **tables)
    bench.plant.solar = Solar(6000)
    bench.run(1.5 * HOUR_S)
    assert bench.plant.battery.soc > 0.97
    assert -np.minimum(bench.power_w("grid"), 0).sum() * 20 / 3.6e6 < 0.03 * -kwh(bench, "solar")


def test_a_reversed_meter_is_named_and_is_believed_again_once_it_is_turned():
    bench = home_with({"battery": RealBattery(soc=0.6, delay=Delay(0)), "hot_water": Tank(water_c=47)}, 400)
    bench.garble = lambda readings: readings | {"grid": {"power_w": -readings["grid"]["power_w"]}}
    bench.run(HOUR_S)
    assert [fault.partition(";")[0] for fault in bench.faults] == [
        "grid: its power falls when a device takes more"
    ]
    assert bench.offer.min_w == bench.offer.max_w
    assert np.abs(bench.power_w("battery", START + 1800)).mean() < 1500
    bench.garble = lambda readings: readings
    bench.prices([0.05, 0.6, 0.05, 0.6], [0.05, 0.6, 0.05, 0.6])
    bench.run(3 * HOUR_S)
    assert bench.faults == []


BATTERIES = st.fixed_dictionaries(
    {"delay": st.integers(0, 5).map(Delay), "soc": st.floats(0.2, 0.9)},
    optional={"gain": st.sampled_from([0, 0.6]), "reserve_soc": st.floats(0.2, 0.9), "deaf": st.just(True)},
)


@settings(max_examples=20, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(
    battery=BATTERIES,
    meter=st.tuples(st.sampled_from([2, 6, 10]), st.sampled_from([0, 4, 10])),
    car_delay_s=st.integers(0, 15),
    tank=st.sampled_from([Tank, WeldedTank]),
    by_phase=st.booleans(),
    loads_w=st.lists(st.integers(200, 3500), min_size=4, max_size=4),
    stops_at_s=st.integers(100, 700),
)
def test_no_overload_outlasts_its_bound_in_random_homes(
    battery, meter, car_delay_s, tank, by_phase, loads_w, stops_at_s
):
    """The household's load and a stuck tank fit under the fuse, and the car obeys. All else may fail."""
    devices = {"battery": RealBattery(**battery), "car": hurried_car(delay=Delay(car_delay_s))}
    devices["hot_water"] = tank(water_c=40)
    grid = {"max_current_a": 25} if by_phase else {"max_import_w": 5750}
    links = {"grid": Link(*meter), "battery": Link(5), "car": Link(10)}
    bench = home_with(
        devices, lambda s: loads_w[int(s // 200) % 4], START, 2, links, car=HURRIED_CAR, grid=grid
    )
    bench.plant.phases = {} if by_phase else None
    bench.run(stops_at_s)
    devices["battery"].reserve_soc = 1
    bench.run_until(START + 800)
    assert longest_s(bench, lambda r: r["grid"]["power_w"] > 1.02 * 5750) <= LONGEST_OVERLOAD_S
    assert bench.power_w("car").any() or min(loads_w) > 2000
    assert bench.failures == []
