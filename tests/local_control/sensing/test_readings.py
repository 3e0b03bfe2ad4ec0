import numpy as np
import pytest

from local_control.journal import Journal
from local_control.sensing.history import History, Recorder
from local_control.sensing.screen import Quantity, Screen
from local_control.vocabulary import RELEASE, SLOT_S
from tests.support.bench import HOUR_S, Bench, home_without

PROBE = {"temperature_c": Quantity("level", 1, 99, jump=8)}


def without(device):
    return lambda readings: {name: values for name, values in readings.items() if name != device}


@pytest.mark.parametrize("absurd", [-127, 85, float("nan"), float("inf"), 10**400, True, "55", None, [55]])
def test_an_absurd_reading_is_dropped(absurd):
    screen = Screen(PROBE)
    screen.admit(0, {"temperature_c": 55})
    assert screen.admit(10, {"temperature_c": absurd}) == {}
    assert screen.valid(10) == {"temperature_c": 55}


def test_a_jump_is_believed_when_a_second_reading_agrees():
    screen = Screen(PROBE)
    admitted = [screen.admit(time, {"temperature_c": c}) for time, c in enumerate([60, 40, 39])]
    assert admitted == [{"temperature_c": 60}, {}, {"temperature_c": 39}]


def test_garbage_never_reaches_the_history_or_stops_the_loop():
    bench, rng = Bench.learned(), np.random.default_rng(1)
    junk = [None, "n/a", float("nan"), 1e12, -1e12, {}]
    bench.garble = lambda readings: {
        name: {key: junk[rng.integers(6)] if rng.random() < 0.2 else value for key, value in values.items()}
        for name, values in readings.items()
    }
    bench.run(2 * HOUR_S)
    assert bench.failures == bench.faults == []
    assert max(abs(value) for row in bench.saved["history"].values() for value in row.values()) < 10_000


def test_a_dead_room_sensor_gives_the_thermostat_its_control_back():
    bench = Bench.learned(home_without("battery", "hot_water"))
    bench.garble, died = without("living_room"), bench.time
    bench.run(2.5 * HOUR_S)
    assert bench.commands_to("heat_pump")[-1][1] == RELEASE
    assert bench.offer.min_w == bench.offer.max_w
    assert "heat_pump: no usable temperature from living_room" in bench.faults[0]
    learned = [row for slot, row in bench.saved["history"].items() if int(slot) * SLOT_S > died]
    assert learned
    assert not any("living_room.temperature_c" in row for row in learned)

    bench.garble = lambda readings: readings
    bench.run(SLOT_S)
    assert bench.faults == []
    assert bench.commands_to("heat_pump")[-1][1] != RELEASE


def test_a_sensor_that_reports_once_in_seventy_minutes_is_not_dead():
    bench = Bench.learned()
    bench.garble = without("living_room")
    bench.run(70 * 60)
    assert bench.faults == []


def test_a_silent_meter_withdraws_the_offer_and_claims_nothing():
    bench = Bench.learned()
    start = bench.next_slot
    bench.activate(start, up=1.0)
    bench.garble = without("grid")
    bench.run_until(start + SLOT_S)
    assert bench.offer.min_w == bench.offer.max_w
    assert bench.messages["report"][0].delivered_wh.up == 0
    assert bench.messages["telemetry"][-1].power_w is None


def test_steps_of_any_length_fold_into_slot_means():
    recorder = Recorder(Journal({}))
    for start, end, power_w in (900, 1200, 300), (1200, 2100, 600), (2100, 2700, 0):
        recorder.add(start, end, {"grid_w": power_w}, {})
    assert recorder.history.window("grid_w", 3, 2).tolist() == [500, 200]


def test_a_gap_in_history_stays_a_gap():
    window = History.of({10: {"grid_w": 1}, 12: {"grid_w": 3}}).window("grid_w", 14, 4)
    np.testing.assert_array_equal(window, [1, np.nan, 3, np.nan])
