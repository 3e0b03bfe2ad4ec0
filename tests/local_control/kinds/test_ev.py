from datetime import UTC, datetime

import numpy as np
import pytest

from local_control.learning.car import usual_stays
from simulator.devices import Car
from tests.support.bench import DAY_S, HOUR_S, START, Bench, home_of, plant_of

CAR = {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "ready_by": "07:00"}
EVENING = START + 17 * HOUR_S  # 21:00 in Amsterdam
CHEAP_AT_TWO = [0.3] * 5 + [0.1] * 3 + [0.3]


def garage(car, time=EVENING, step_s=60, **settings):
    home = home_of(car=CAR | settings)
    return Bench(home, plant_of(home, time, car=car), step_s=step_s)


def test_it_charges_in_the_cheap_hours_to_its_target_and_never_under_its_least_power():
    bench = garage(car := Car(soc=0.5, asked_w=0))
    bench.prices(CHEAP_AT_TWO)
    bench.run(5 * HOUR_S - 60)
    assert car.soc < 0.51
    bench.run(3 * HOUR_S + 60)
    assert car.soc == pytest.approx(0.8, abs=0.01)
    assert all(
        command["power_w"] == 0 or command["power_w"] >= 1400 for _, command in bench.commands_to("car")
    )


def test_a_car_that_cannot_be_ready_charges_flat_out_and_says_so():
    bench = garage(Car(soc=0.8 - 2.5 * 7400 * 0.9 / 50_000), EVENING + 8.5 * HOUR_S)
    bench.prices([0.9, 0.9, 0.1])
    bench.run(HOUR_S)
    assert set(bench.power_w("car")) == {7400}
    assert bench.device("car").warning() == "charges flat out, and will fall short: 67% by 07:00"
    assert bench.offer.min_w[1] == bench.offer.baseline_w[1]


def test_up_regulation_all_night_does_not_leave_it_short():
    bench = garage(car := Car(soc=0.5))
    bench.prices([0.1] * 3 + [0.3])
    bench.activate(bench.time, 10 * HOUR_S, up=1.0)
    bench.run(10 * HOUR_S)
    assert car.soc >= 0.79


@pytest.mark.parametrize(("night", "hours"), [((2026, 3, 28, 23), 6), ((2026, 10, 24, 22), 8)])
def test_its_deadline_keeps_its_wall_clock_time_through_a_clock_change(night, hours):
    bench = garage(Car(soc=0.7), datetime(*night, tzinfo=UTC).timestamp())
    bench.prices(list(np.linspace(0.4, 0.1, 12)))
    assert np.flatnonzero(bench.planned_w("car")).max() == 4 * hours - 2


def test_it_gives_power_back_only_where_allowed_and_not_below_its_floor():
    prices = [0.9] * 3 + [0.1]
    for most_w, lowest in (0, 0.5), (7000, 0.3):
        bench, socs = garage(car := Car(soc=0.5, asked_w=0), max_discharge_w=most_w), []
        bench.prices(prices, sell=prices)
        for _ in range(40):
            bench.run(900)
            socs.append(car.soc)
        assert min(socs) == pytest.approx(lowest, abs=0.015)
        assert car.soc >= 0.79


def test_with_no_reading_of_its_charge_it_is_charged_until_it_stops_by_itself():
    bench = garage(car := Car(soc=0.55, full_soc=0.8))
    bench.garble = lambda readings: (
        readings | {"car": {k: v for k, v in readings["car"].items() if k != "soc"}}
    )
    bench.prices(CHEAP_AT_TWO)
    bench.run(10 * HOUR_S)
    assert car.soc >= 0.8
    assert not bench.planned_w("car").any()


def test_a_car_that_takes_less_than_its_charger_gives_is_still_ready():
    bench = garage(car := Car(soc=0.5, limit_w=3600))
    bench.prices([0.3] * 2 + [0.1] * 3 + [0.3])
    bench.run(10 * HOUR_S)
    assert car.soc >= 0.79


def test_a_new_offer_goes_out_the_moment_that_it_leaves():
    bench = garage(car := Car(soc=0.4))
    bench.prices([0.1, 0.1, 0.3])
    bench.run(1080)
    assert bench.offer.baseline_w[1] - bench.offer.min_w[1] > 5000
    car.away_h = 0, 24
    bench.step()
    assert bench.offer.issued.timestamp() == bench.time
    assert bench.offer.baseline_w[1] == bench.offer.min_w[1] < 1000


def test_its_usual_hours_and_need_are_learned_across_midnight():
    quarters = np.arange(14 * 96) % 96
    late = np.repeat(np.arange(14) % 4, 96)
    connected = 1.0 * ((quarters >= 94 - late) | (quarters < 30))
    stays = usual_stays(connected, 4000.0 * (quarters < 8), quarters)
    assert (stays.arrives, stays.leaves, stays.daily_wh, stays.heavy_wh) == (94, 30, 8000, 8000)
    assert usual_stays(connected[:150], np.zeros(150), quarters[:150]) is None


def test_a_car_that_is_expected_is_in_the_baseline_but_is_not_offered():
    bench = garage(Car(soc=0.8), START + 7 * HOUR_S, step_s=900, ready_by=None)
    bench.run(4 * DAY_S)
    assert bench.device("car").model.leaves == 29
    assert bench.planned_w("car")[:96].sum() / 4 > 8000
    assert bench.offer.min_w[1:] == bench.offer.baseline_w[1:]


def test_what_a_low_cap_keeps_out_of_the_cheap_hours_is_charged_beside_them_and_not_at_once():
    bench = garage(Car(soc=0.5, asked_w=0, least_w=4140), min_charge_w=4140)
    bench.prices([0.5] * 2 + [0.3] * 3 + [0.1] * 3 + [0.3])
    bench.send("cap", start=EVENING + 5 * HOUR_S, end=EVENING + 8 * HOUR_S, max_import_w=4000)
    bench.run(11 * HOUR_S)
    assert bench.power_w("car")[:120].max() == 0
    assert bench.plant.others["car"].soc >= 0.79
