"""The yardsticks of the proofs on a local grid."""

import numpy as np
import pytest

from aggregator.market.feeder import Feeder
from local_control.vocabulary import slot_of
from simulator.forecasts import forecasts
from simulator.member import ROOM
from simulator.prequalify.grid import cap, feeder
from simulator.prequalify.grid.street import History
from simulator.prequalify.grid.welfare import welfare_of

NOON = slot_of(cap.START)


@pytest.mark.parametrize(
    ("powers_kw", "count"),
    [
        ({0: 147, 1: 147, 17: 147, 18: 94.5, 33: 94.5, 34: 147, 60: -10.5}, 0),
        ({18: 95}, 0),
        ({18: 95, 33: 95}, 1),
        ({47: 148, 48: 148}, 0),  # on either side of midnight
        ({48: 148, 90: -11, 91: -11}, 2),
    ],
)
def test_a_non_delivery_is_over_5_percent_too_much_and_not_the_days_first(powers_kw, count):
    powers_w = np.array([1000 * powers_kw.get(slot, 50) for slot in range(96)])
    assert cap.non_deliveries(NOON, powers_w) == count


def test_eta_counts_only_what_lies_outside_the_band():
    assert cap.eta(np.array([21, 22, 23])) == 0
    assert cap.eta(np.array([22, 22, 20.75, 25])) == pytest.approx(np.sqrt(1.25 / 4))


def test_the_published_case_has_its_cars_and_roofs():
    homes = cap.households(3)
    cars = sorted(
        (home.commuter.car.capacity_wh, home.commuter.car.limit_w) for home in homes if home.commuter
    )
    assert cars == [(14_000, 3300)] * 10 + [(25_000, 11_000)] * 20
    assert sorted(home.solar_w for home in homes) == [0] * 35 + [6000] * 5
    leaves_h, returns_h, _ = np.array([home.commuter.habits for home in homes if home.commuter]).swapaxes(
        0, 1
    )
    assert 6 <= leaves_h.min() < leaves_h.max() <= 8
    assert 16 <= returns_h.min() < returns_h.max() <= 18


def test_the_forecast_is_as_wrong_as_is_said():
    world = cap.SteadyWinter(1)
    told_c, true_c = (
        np.array(news[1]["outdoor_c"])
        for news in (cap.wrong_forecasts(world, cap.START, 0.2), forecasts(world, cap.START))
    )
    assert np.sqrt(np.mean(((22 - told_c) / (22 - true_c) - 1) ** 2)) == pytest.approx(0.2, abs=0.005)


def test_the_home_that_fares_worst_counts():
    rooms_c, running = np.full((576, 2), 21.0), np.zeros((576, 2), bool)
    rooms_c[:24, 1] = 19.3
    running[:2, 0] = running[10:13, 0] = running[20:24, 1] = True
    welfare = welfare_of(History([], rooms_c.tolist(), running.tolist(), [False, True]), ROOM)
    assert welfare == (0.2, 0.071, 19.3, 21, 2, 1, 1)
    content = welfare._replace(discomfort_kh_day=0.1, short_trips=0, short_runs=0)
    assert content.met
    for worse in {"discomfort_kh_day": 0.2}, {"cooler_k": 0.41}, {"short_trips": 1}, {"short_runs": 1}:
        assert not content._replace(**worse).met


def test_the_operators_limit_allows_for_losses():
    assert feeder.carried_w(Feeder.open(), np.full(57, 1 / 57), 98.1) == pytest.approx(380_000, rel=0.002)
