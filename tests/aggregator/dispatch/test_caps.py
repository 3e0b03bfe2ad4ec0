"""How a group's cap is shared over homes with different needs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.dispatch.caps import Bands, firm_w, shared_w


def bands(*homes):
    """Each home is its baseline, least and most power, and its flexgraph; a number stands for all slots."""
    return Bands(*np.array([np.broadcast_arrays(*home) for home in homes], float).transpose(1, 2, 0))


def heated(slots):
    return np.full(slots, 2000), 400, 10_000, -1600, 1600


@pytest.mark.parametrize(("slots", "cap_w"), [(1, 400), (4, 400), (8, 1200), (64, 1900)])
def test_a_home_can_stay_at_its_least_only_as_long_as_its_store_lasts(slots, cap_w):
    assert firm_w(bands(heated(slots))) == pytest.approx([cap_w], abs=1)


def test_a_home_that_is_told_in_time_can_work_ahead():
    assert firm_w(bands(heated(16)), 1600) == pytest.approx([1200], abs=1)


def test_a_quiet_day_makes_up_for_a_busy_night_only_as_far_as_the_home_can_store():
    baseline_w = np.repeat([500, 3000], [64, 32])
    assert firm_w(bands((baseline_w, 400, 10_000, -2000, 2000))) == pytest.approx([2500], abs=1)


def test_a_car_that_is_not_yet_home_does_not_starve_the_neighbours_heating():
    car_w = np.repeat([0, 11_000, 0], [20, 4, 8])
    homes = bands(heated(32), (2000 + car_w, 400 + car_w, 10_000 + car_w, -1600, 1600))
    caps_w, least_w = shared_w(8500, homes, np.array([10_000, 21_000]))
    assert least_w == pytest.approx(1800 + 11_400, abs=2)
    assert caps_w == pytest.approx([3437.5, 5062.5], abs=2)


def test_a_home_that_plans_no_heating_is_not_held_to_that_for_a_cars_peak():
    car_w = np.repeat([0, 11_000, 0], [20, 2, 10])
    homes = bands(
        (np.full(32, 300), 300, 10_000, 0, 1600), (300 + car_w, 300 + car_w, 10_000 + car_w, 0, 1600)
    )
    assert shared_w(7000, homes, np.array([10_000, 21_000]))[0] == pytest.approx([3500, 3500])


def test_no_export_is_set_aside_for_a_home_that_has_none():
    homes = bands(heated(8), (np.full(8, -1000), -1800, 0, -1000, 1000)).facing(imports=False)
    assert shared_w(5000, homes, np.array([0, 1800]))[0] == pytest.approx([0, 5000])


def test_room_to_spare_goes_first_to_the_home_whose_heat_pump_could_not_otherwise_run():
    small, large = (np.full(32, 1100), 300, 1900, -1000, 1000), (np.full(32, 9000), 300, 13_000, -8000, 0)
    caps_w, least_w = shared_w(10_500, bands(small, large), np.array([1900, 13_000]))
    assert least_w == pytest.approx(975 + 8000, abs=3)
    assert caps_w == pytest.approx([2100, 8400])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0, 60_000))
def test_the_parts_add_up_to_the_limit_and_cover_each_promise_where_they_can(seed, limit_w):
    baseline_w, up_w, down_w, less_wh, more_wh = np.random.default_rng(seed).uniform(0, 5000, (5, 40, 6))
    homes = Bands(baseline_w - 1000, baseline_w - 1000 - up_w, baseline_w + down_w, -less_wh, more_wh)
    caps_w, least_w = shared_w(limit_w, homes, homes.max_w.max(axis=0))
    assert caps_w.sum() == pytest.approx(limit_w, abs=0.01)
    assert (caps_w >= (firm_w(homes) if least_w <= limit_w else 0) - 1e-6).all()
