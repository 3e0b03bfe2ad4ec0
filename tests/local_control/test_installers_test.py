"""What the core does about devices that are unproved, and while the installer's test runs."""

import numpy as np
import pytest

from local_control.vocabulary import RELEASE, SLOT_S
from simulator.devices import Tank, Washer
from simulator.real_devices import Delay, RealBattery
from tests.support.bench import HOUR_S
from tests.support.real_homes import home_with

WASHER = {"kind": "appliance", "rated_w": 1200, "duration_s": 5400}


def battery_and_tank(**others):
    return home_with({"battery": RealBattery(delay=Delay(0)), "hot_water": Tank()}, 400, **others)


def band_w(offer):
    return np.subtract(offer.max_w, offer.min_w).max()


def test_an_unproved_device_is_read_and_neither_steered_nor_offered():
    bench = battery_and_tank()
    bench.gateway.unproved = frozenset({"hot_water"})
    bench.run(HOUR_S)
    assert not bench.commands_to("hot_water")
    assert bench.commands_to("battery")
    assert "hot_water" not in bench.gateway.plan.solution.schedules
    assert [fault.code for fault in bench.gateway.faults] == ["unproved"]
    assert "hot_water" in bench.faults[0]
    assert "osb commission" in bench.faults[0]
    bench.gateway.unproved = frozenset()
    bench.step()
    assert bench.commands_to("hot_water")
    assert not bench.faults


def test_nothing_is_promised_beside_an_unproved_battery_which_would_cancel_it():
    bench = battery_and_tank()
    bench.run(SLOT_S)
    since, bench.gateway.unproved = bench.time + 1, frozenset({"battery"})
    bench.run(HOUR_S)
    assert [command for _, command in bench.commands_to("battery", since)] == [RELEASE]
    assert band_w(bench.offer) == 0
    assert not any(bench.offer.droop_w)


def test_on_trial_all_is_released_and_nothing_is_promised_until_it_ends():
    bench = battery_and_tank()
    bench.run(SLOT_S)
    since, bench.gateway.on_trial = bench.time + 1, True
    bench.step()
    learned = bench.device("battery").response
    bench.plant.obey("hot_water", {"on": not bench.plant.hot_water.plug_on})
    bench.plant.obey("battery", {"power_w": 1000})
    bench.run(2 * SLOT_S)
    assert [command for time, _, command in bench.commands if time >= since] == [RELEASE, RELEASE]
    assert band_w(bench.offer) == 0
    assert bench.activate(bench.next_slot, up=1).reason == "the installer is testing a device"
    assert bench.device("battery").response == learned
    assert not bench.device("hot_water").overridden
    bench.gateway.on_trial = False
    assert bench.step().commands.keys() == {"battery", "hot_water"}
    assert band_w(bench.offer) > 2000


def test_a_plug_that_the_test_switches_off_is_no_loaded_machine():
    bench = home_with({"washer": Washer()}, 400, washer=WASHER)
    bench.run(120)
    bench.gateway.on_trial = True
    for on in False, True:
        bench.plant.obey("washer", {"on": on})
        bench.run(120)
    memory = bench.device("washer").memory
    assert memory.done_by is None
    assert memory.started_at is None


def test_a_response_gets_its_start_before_the_first_step_and_is_stored():
    bench = battery_and_tank()
    bench.gateway.start_response("battery", 6, 0.9, (2,))
    bench.step(0)
    bench.restart()
    response = bench.device("battery").response
    assert (response.delay_s, response.gain, response.phases, response.proven) == (6, 0.9, (2,), True)
    with pytest.raises(ValueError, match="'grid' is no device that takes commands"):
        bench.gateway.start_response("grid", None, None, ())
