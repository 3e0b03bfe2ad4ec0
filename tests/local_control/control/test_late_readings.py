"""The loop with meters that are late and far apart, and batteries that are slow. None of it is configured."""

import numpy as np
import pytest

from local_control.sensing.trail import Trail
from simulator.real_devices import Delay
from tests.support.bench import START
from tests.support.real_homes import with_battery


@pytest.mark.parametrize(
    ("every_s", "late_s", "dead_s", "lag_s"),
    [(1, 0, 0, 0.1), (1, 6, 0, 0.1), (1, 10, 5, 1), (10, 0, 0, 5), (10, 10, 5, 1), (5, 3, 2, 3)],
)
def test_a_step_in_the_load_is_taken_up_once_with_no_swing(every_s, late_s, dead_s, lag_s):
    bench, _ = with_battery(
        lambda s: 500 + 1500 * (s // 100 % 2), 1, late_s, every_s, delay=Delay(dead_s), lag_s=lag_s, soc=0.8
    )
    bench.run(800)
    battery_w = bench.power_w("battery").reshape(8, 100)[1:]
    assert np.ptp(battery_w[:, 50:], axis=1).max() < 150
    assert np.abs(np.diff(battery_w[:, -1])) == pytest.approx(1500, abs=250)
    assert np.abs(np.diff(battery_w.ravel())).sum() < 1.4 * 7 * 1500


def test_the_delay_is_learned_and_survives_a_restart():
    bench, _ = with_battery(lambda s: 500 + 1500 * (s // 70 % 2), 1, 6, 1, delay=Delay(3), lag_s=0.2, soc=0.8)
    assert bench.device("battery").response.window_s == (0, 30)
    bench.run(500)
    bench.restart(cleanly=True)
    soonest_s, latest_s = bench.device("battery").response.window_s
    assert 0 < soonest_s < 9 < latest_s < 20


def test_an_activation_goes_straight_to_the_battery_however_late_the_meter():
    bench, _ = with_battery(500, 1, 10, 10)
    bench.run(60)
    before_w, change_w = bench.power_w("grid")[-1], bench.offer.max_w[0] - bench.offer.baseline_w[0]
    bench.activate(bench.time, 300, down=0.5)
    bench.run(6)
    assert bench.power_w("grid")[-1] - before_w == pytest.approx(change_w / 2, abs=60)


def test_droop_follows_the_frequency_through_a_late_meter_and_a_slow_battery():
    bench, _ = with_battery(lambda s: 500 + 300 * (s > 200), 1, 3, 1, delay=Delay(3))
    bench.run(30)
    bench.send("droop", offer=bench.offer.id, capacity_w=1000.0, start=bench.time, end=START + 900)
    errors_w = []
    for hz in 50 + 0.1 * np.sin(np.arange(40) ** 1.5):
        bench.plant.frequency_hz = round(hz, 3)
        bench.run(12)
        errors_w.append(
            bench.trace[-1][2] - bench.gateway.target.baseline_w - 5000 * (hz - 50) * (abs(hz - 50) > 0.01)
        )
    assert np.quantile(np.abs(errors_w), 0.8) < 50


def test_a_trail_gives_every_power_that_a_reading_may_have_caught():
    trail = Trail(0)
    for time, power_w in (10, 500), (20, -300), (20, -200), (400, 100):
        trail.add(time, power_w)
        assert trail.span_w(time, time) == (power_w, power_w)
    assert trail.span_w(390, 400) == (-200, 100)
    trail.add(50, 700)  # the clock was set back
    assert trail.span_w(60, 70) == (700, 700)
