"""Cars that tell little and take less, and tanks that are stratified or behind a plug that drops out."""

import numpy as np
import pytest

from local_control.learning.car import Stays
from simulator.devices import Tank
from simulator.real_devices import Delay, LayeredTank, RealBattery, RealCar
from tests.support.bench import DAY_S, HOUR_S, START
from tests.support.real_homes import CAR, home_with, kwh

pytestmark = pytest.mark.days

EVENING = START + 14 * HOUR_S  # 18:00 in Amsterdam, 13 hours before it must be ready
CHEAP_AT_THREE = [0.3] * 9 + [0.1] * 3 + [0.3]


def garage(car, step_s=120, time=EVENING, **tables):
    return home_with({"car": car}, 400, time, step_s, **{"car": CAR} | tables)


@pytest.mark.parametrize("prices", [[0.3], CHEAP_AT_THREE], ids=["one price", "a cheap night"])
def test_a_cold_car_that_takes_half_is_ready(prices):
    bench = garage(car := RealCar(soc=0.3, limit_w=3450))
    bench.prices(prices)
    bench.run(13 * HOUR_S)
    assert car.soc > 0.79
    assert bench.device("car").response.most_w(1, 0.2, bench.time - 2 * HOUR_S) == 3450


def test_trying_a_car_costs_little_of_the_cheap_night():
    bench = garage(car := RealCar(soc=0.5, delay=Delay(10, {"power_w": 0})), 60)
    bench.prices(CHEAP_AT_THREE)
    bench.run(9 * HOUR_S)
    assert 0 < kwh(bench, "car") < 0.5
    bench.run(4 * HOUR_S)
    assert car.soc > 0.79


@pytest.mark.parametrize(("tells", "most"), [("frozen", 0.83), ("stale", 0.9), ("nothing", 0.9)])
def test_a_car_whose_charge_is_not_told_truly_is_ready_by_our_own_count(tells, most):
    car = RealCar(soc=0.8, trip_soc=0.3, full_soc=0.88, tells=tells)
    bench = garage(car, 300, START + 2 * HOUR_S)
    bench.run_until(EVENING)
    bench.prices(CHEAP_AT_THREE)
    assert car.soc < 0.6
    bench.run(13 * HOUR_S)
    assert 0.79 < car.soc < most


def test_a_car_that_tells_nothing_is_ready_after_its_longest_trip_yet_and_keeps_the_baseline():
    bench = garage(car := RealCar(soc=0.47, full_soc=0.8, tells="nothing"), 60, EVENING + 7 * HOUR_S)
    bench.device("car").model = Stays(arrives=72, leaves=28, daily_wh=10_000, heavy_wh=14_000, light_wh=7000)
    bench.prices([0.4, 0.35, 0.3, 0.25, 0.2, 0.15])
    bench.run(HOUR_S - 120)
    over_w = []
    for start in range(int(bench.next_slot), int(EVENING) + 13 * HOUR_S, 900):
        baseline_w = bench.offered("baseline_w", start)
        bench.run_until(start + 780)
        over_w.append(bench.power_w("grid", start).mean() - baseline_w)
    assert car.soc > 0.795
    assert max(over_w) < 1000


def test_a_car_that_stops_at_its_own_limit_leaves_the_plan():
    bench = garage(car := RealCar(soc=0.6, full_soc=0.7))
    bench.run(3 * HOUR_S)
    assert car.soc == pytest.approx(0.7, abs=0.01)
    assert max(bench.offer.baseline_w[1:40]) < 600
    assert len(bench.commands_to("car")) < 20
    assert bench.faults == []


def test_a_charger_that_ignores_its_limit_is_named():
    bench = garage(RealCar(soc=0.3, deaf=True), 60)
    bench.prices(CHEAP_AT_THREE)
    bench.run(HOUR_S)
    assert [fault.partition(",")[0] for fault in bench.faults] == ["car: does not do what it is told"]
    assert bench.offer.min_w == bench.offer.max_w


def test_an_oven_does_not_raise_the_months_peak_through_the_car():
    def load_w(seconds):
        return 400 + 2000 * (1.1 * HOUR_S < seconds < 2 * HOUR_S)

    tariff = {"peak_eur_kw": 4.5, "peak_free_w": 2500}
    car = RealCar(soc=0.55, delay=Delay(10, {"power_w": 0}))
    bench = home_with({"car": car}, load_w, EVENING, 60, car=CAR, tariff=tariff)
    bench.run(13 * HOUR_S)
    assert bench.power_w("grid").reshape(-1, 15).mean(axis=1).max() < 3000
    assert car.soc > 0.79


def test_sold_droop_stays_free_when_a_car_comes_home():
    car = RealCar(soc=0.5, away_h=(0, 17.2), here=False, delay=Delay(0))
    devices = {"battery": RealBattery(delay=Delay(0)), "car": car}
    bench = home_with(devices, 400, EVENING - 900, 5, car=CAR)
    bench.prices([0.2], [0.1])
    bench.run(900)
    offer, capacity_w = bench.offer, float(min(bench.offer.droop_w[:5]))
    bench.send("droop", offer=offer.id, capacity_w=capacity_w, start=EVENING, end=EVENING + HOUR_S)
    errors_w = []
    for turn in range(120):
        bench.plant.frequency_hz = 49.8 + 0.4 * (turn % 2)
        bench.run(30)
        errors_w.append(bench.trace[-1][2] - offer.baseline_w[turn // 30] - capacity_w * (turn % 2 * 2 - 1))
    assert capacity_w > 1000
    assert car.here
    assert np.mean(np.abs(errors_w) > 0.1 * capacity_w) < 0.03


def test_a_stratified_tank_has_hot_water_and_is_heated_in_the_cheap_hours():
    bench = home_with({"hot_water": LayeredTank()}, 300, step_s=300)
    for _ in range(5):
        bench.prices(([0.1] * 2 + [0.4] * 10) * 4)
        bench.run(DAY_S)
    power_w = bench.power_w("hot_water", START + 3 * DAY_S).reshape(4, 12, 12)
    assert np.array(bench.trace)[:, 4].min() >= 45
    assert power_w[:, :2].sum() > 0.6 * power_w.sum()
    assert bench.faults == []


def test_a_plug_that_is_silent_for_a_minute_and_returns_off_is_set_again():
    bench = home_with({"hot_water": (tank := Tank(water_c=30))})
    bench.run(600)
    tank.plug_on, bench.garble = False, lambda readings: readings | {"hot_water": {}}
    bench.step()
    bench.garble = lambda readings: readings
    bench.run(180)
    assert tank.plug_on
    assert not bench.device("hot_water").overridden


def test_a_tank_whose_element_is_broken_is_named_until_it_heats_again():
    bench = home_with({"hot_water": (tank := Tank(rated_w=0, water_c=35))}, step_s=120)
    bench.run(1.2 * HOUR_S)
    assert [fault.partition(";")[0] for fault in bench.faults] == [
        "hot_water: takes no power though it needs to"
    ]
    tank.rated_w = 2000
    bench.run(600)
    assert bench.faults == []


def test_an_element_that_is_larger_than_configured_is_no_fault():
    bench = home_with({"hot_water": Tank(rated_w=3000, water_c=30)})
    bench.run(HOUR_S)
    assert not any(status.faults for status in bench.messages["status"])


def test_a_plug_that_is_welded_shut_is_named():
    bench = home_with({"hot_water": (tank := Tank(water_c=50))})
    tank.obey, tank.readings = lambda command: None, dict
    bench.prices([0.5] * 6 + [0.1])
    bench.run(2 * HOUR_S)
    assert [fault.partition(",")[0] for fault in bench.faults] == ["hot_water: does not do what it is told"]
