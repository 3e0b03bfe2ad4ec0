"""A device's delay, found at a meter that also shows the household's loads."""

import numpy as np
import pytest

from local_control.learning.delay import DelayFinder
from local_control.sensing.trail import Trail
from simulator.real_devices import Delay
from tests.support.real_homes import with_battery


def verdicts(commands_w, loads_w, delay_s=3, every_s=1):
    """Both are changes, by the second in which they are made."""
    finder, trail, found = DelayFinder(), Trail(0), set()

    def sum_w(changes_w, time):
        return sum(change_w for at, change_w in changes_w.items() if at < time)

    def meter_w(time):
        return sum_w(commands_w, time - delay_s) + sum_w(loads_w, time)

    for time in range(1, 400):
        if time % every_s == 0:
            found.add(finder.hear(trail, time - every_s, time, meter_w(time) - meter_w(time - every_s)))
        trail.add(time, sum_w(commands_w, time + 1))
    return found - {None}


@pytest.mark.parametrize(("every_s", "found_s"), [(1, 3), (10, 9)])
def test_a_step_each_way_gives_the_longest_delay_that_fits(every_s, found_s):
    assert verdicts({50: -2000, 150: 2000}, {}, every_s=every_s) == {found_s}


def test_a_step_that_has_yet_to_show_says_nothing():
    assert verdicts({397: 2000}, {}) == set()


@pytest.mark.parametrize("every_s", [1, 5, 10])
def test_a_step_that_a_load_hides_says_nothing(every_s):
    assert verdicts({50: -3000, 150: 3000}, {53: 4600}, every_s=every_s) == set()


def test_a_kettle_that_goes_off_is_not_taken_for_the_battery():
    kettles_w = {49: 2000, 53: 2000, 75: -2000, 149: -2000, 249: 2000, 349: -2000}
    assert verdicts({50: -2000, 150: 2000, 250: -2000, 350: 2000}, kettles_w) == {3}


def test_a_load_that_cycles_like_the_device_says_nothing():
    assert verdicts({50: -2000, 150: 2000}, {75: -2000, 175: 2000}) <= {3}


@pytest.mark.parametrize("seed", range(6))
def test_the_learned_window_always_holds_the_true_delay_in_a_busy_home(seed):
    random, (every_s, late_s) = np.random.default_rng(seed), [(1, 2), (2, 6), (5, 2), (10, 4)][seed % 4]
    loads_w = random.normal(400, 60, 1000)
    for size_w, start, seconds in random.integers((500, 60, 10), (2000, 800, 90), (8, 3)):
        loads_w[start : start + seconds] += size_w
    bench, _ = with_battery(lambda s: loads_w[int(s)], 1, late_s, every_s, soc=0.6, delay=Delay(5))
    for _ in range(900):
        bench.step()
        soonest_s, latest_s = bench.device("battery").response.window_s
        assert soonest_s <= late_s + 6 <= latest_s
    assert bench.device("battery").response.delay_s is not None
