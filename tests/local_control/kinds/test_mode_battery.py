"""A battery that takes only the modes normal, hold and charge, in closed loop."""

import subprocess
import sys

import numpy as np
import pytest

from local_control.vocabulary import RELEASE, SLOT_S, BatteryMode
from simulator.devices import Tank
from simulator.forecasts import forecasts
from simulator.real_devices import Delay, Link, RealBattery, RealCar
from tests.support.bench import DAY_S, HOUR_S, START
from tests.support.real_homes import (
    CAR,
    HURRIED_CAR,
    bill_eur,
    home_with,
    hurried_car,
    kwh,
    longest_s,
    with_mode_battery,
)

NORMAL, HOLD, CHARGE = ({"mode": mode} for mode in BatteryMode)
# Hourly prices under which the plan begins with each mode.
PRICES = {"normal": [0.3], "hold": [0.21] * 4 + [0.225], "charge": [0.1, 0.1, 0.4]}


def planned(mode, load_w=600, **options):
    """A minute before a slot for which the plan has that mode."""
    bench = with_mode_battery(load_w, **options)
    bench.prices(PRICES[mode])
    bench.run_until(START + SLOT_S - 60)
    return bench


def modes(bench, since=0):
    return [command for _, command in bench.commands_to("battery", since)]


def delivered(bench, side, share=1.0, slots=1):
    """The band of the next slot, and the share of the request that each slot delivers."""
    starts = bench.next_slot + SLOT_S * np.arange(slots)
    fields = "baseline_w", "min_w" if side == "up" else "max_w"
    base_w, end_w = np.array([[bench.offered(field, start) for start in starts] for field in fields])
    assert bench.activate(starts[0], slots * SLOT_S, **{side: share}).status == "accepted"
    bench.run_until(starts[-1] + SLOT_S)
    held_w = np.array([bench.grid_w(start) for start in starts])
    return abs(end_w - base_w)[0], (held_w - base_w) / (share * (end_w - base_w))


@pytest.mark.parametrize(
    ("mode", "command", "grid_w"), [("normal", NORMAL, 0), ("hold", HOLD, 600), ("charge", CHARGE, 3600)]
)
def test_the_baseline_is_what_the_planned_mode_gives(mode, command, grid_w):
    bench = planned(mode)
    baseline_w = bench.offered("baseline_w", START + SLOT_S)
    assert min(bench.offer.min_w) == 0, "it cannot export"
    assert not any(bench.offer.fast_up_w + bench.offer.fast_down_w + bench.offer.droop_w)
    bench.run_until(START + 2 * SLOT_S - 1)
    assert modes(bench)[-1] == command
    assert bench.grid_w(START + SLOT_S) == pytest.approx(grid_w, abs=10)
    assert baseline_w == pytest.approx(grid_w, abs=150)


@pytest.mark.parametrize("share", [1, 0.4])
@pytest.mark.parametrize(
    ("mode", "side", "least_w"),
    [("normal", "down", 3000), ("hold", "down", 2400), ("hold", "up", 450), ("charge", "up", 3400)],
)
def test_an_activation_is_delivered_in_full_or_in_part(mode, side, least_w, share):
    bench = planned(mode, step_s=15, habits={"delay": Delay(5)})
    band_w, shares = delivered(bench, side, share)
    assert band_w > least_w
    assert shares == pytest.approx(1, abs=0.07)
    assert len(modes(bench, START + SLOT_S)) <= 3


def test_it_is_held_so_that_it_does_not_cancel_another_device():
    bench = planned("normal", others={"hot_water": Tank(water_c=58)}, grid={"max_import_w": 3400})
    band_w, shares = delivered(bench, "down")
    assert band_w > 2000
    assert modes(bench)[1] == HOLD
    assert shares == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("charges_on_hold", [False, True])
def test_a_surplus_is_offered_only_if_it_lets_that_pass_on_hold(charges_on_hold):
    bench = with_mode_battery(-1500, habits={"charges_on_hold": charges_on_hold, "soc": 0.2})
    bench.prices([0.3], sell=[-0.01])
    bench.run_until(START + 2 * HOUR_S - 60)
    if charges_on_hold:
        assert bench.offered("min_w", bench.next_slot) == bench.offered("baseline_w", bench.next_slot) == 0
    else:
        assert bench.offered("min_w", bench.next_slot) < -300


def test_a_run_of_activations_inside_the_flexgraph_holds_on_few_changes():
    bench = planned("normal", step_s=30, habits={"soc": 0.2}, battery={"changes_per_day": 14})
    assert bench.offered("energy_max_wh", START + 8 * SLOT_S) > 0.4 * 3300 * 2
    assert delivered(bench, "down", 0.4, slots=8)[1] == pytest.approx(1, abs=0.1)


def test_with_its_changes_spent_it_offers_nothing_nor_lets_others():
    bench = planned("normal", others={"hot_water": Tank(water_c=58)}, battery={"changes_per_day": 4})
    assert delivered(bench, "down", 0.3)[1] == pytest.approx(1, abs=0.15)
    bench.run(SLOT_S - 60)
    assert bench.offered("max_w", bench.next_slot) == bench.offered("baseline_w", bench.next_slot) == 0
    assert bench.device("battery").warning().code == "spent"


def test_it_charges_only_while_all_of_its_power_fits_the_fuse():
    oven = lambda seconds: 600 + 3000 * (1500 <= seconds < 2100)  # noqa: E731
    bench = planned("charge", oven, step_s=5, grid={"max_import_w": 5000}, links={"grid": Link(5, 5)})
    bench.run_until(START + 3 * SLOT_S)
    assert modes(bench) == [NORMAL, CHARGE, HOLD, CHARGE]
    assert 0 < longest_s(bench, lambda readings: readings["grid"]["power_w"] > 5000) <= 20


def test_it_is_not_planned_or_offered_to_charge_past_the_fuse_of_its_phase():
    bench = with_mode_battery(
        1000,
        grid={"max_current_a": 16},
        battery={"phases": [1]},
        others={"hot_water": Tank()},
        hot_water={"phases": [2]},
    )
    bench.plant.phases = {"battery": (1,), "hot_water": (2,)}
    bench.prices(PRICES["charge"])
    bench.run(HOUR_S)
    assert CHARGE not in modes(bench)
    assert bench.planned_w("battery").max() <= 0
    assert bench.offered("max_w", bench.next_slot) <= 3100


def test_it_relieves_a_cap_that_nothing_else_can_keep():
    bench = planned("hold", 2000, habits={"soc": 0.9})
    bench.run(300)
    assert modes(bench)[-1] == HOLD
    bench.send("cap", start=(start := bench.time), end=start + SLOT_S, max_import_w=1000)
    bench.run(SLOT_S)
    assert bench.grid_w(start) <= 1000


def test_a_car_is_slowed_for_the_fuse_before_the_battery_is_drained():
    car = {"car": RealCar(delay=Delay(0), soc=0.3)}
    bench = with_mode_battery(
        lambda s: 500 + 2000 * (s > HOUR_S),
        car,
        car=CAR,
        grid={"max_import_w": 8000},
        time=START - 5 * HOUR_S,
        step_s=30,
    )
    bench.gateway.start_response("car", 5, 1, ())
    bench.prices([0.1] * 7 + [0.4])
    bench.run(2 * HOUR_S)
    assert kwh(bench, "car") > 6
    assert bench.power_w("battery", START - 5 * HOUR_S + SLOT_S).min() >= 0
    assert longest_s(bench, lambda readings: readings["grid"]["power_w"] > 8050) <= 30


def test_it_does_not_feed_a_car_that_hurries_through_cheap_hours():
    bench = with_mode_battery(400, {"car": hurried_car()}, car=HURRIED_CAR)
    bench.prices([0.2] * 3 + [0.215])
    bench.run(2 * HOUR_S)
    assert kwh(bench, "car") > 14
    assert kwh(bench, "battery") > -0.8, "one slot at most, until the plan knows of the car"


def test_charging_stops_at_its_max_soc():
    bench = planned("charge", battery={"max_soc": 0.7})
    bench.run(1.6 * HOUR_S)
    assert 0.69 < max(readings["battery"]["soc"] for _, readings in bench.readings) <= 0.71
    assert len(modes(bench)) <= 4


@pytest.mark.parametrize(("mode", "soc"), [("hold", 0.9), ("charge", 0.5), ("charge", 0.1)])
def test_one_that_ignores_its_mode_is_noticed_and_taken_back_once_it_obeys(mode, soc):
    bench = planned(mode, habits={"deaf": True, "soc": soc})
    bench.run(2 * SLOT_S)
    assert [fault.code for fault in bench.gateway.faults] == ["deaf"]
    assert bench.offer.min_w == bench.offer.max_w
    bench.run(2 * SLOT_S)
    assert bench.faults, "following the load is no proof"
    bench.plant.battery.deaf = False
    bench.run(2 * SLOT_S)
    assert not bench.faults


def test_a_hidden_reserve_is_learned_and_no_longer_offered():
    bench = planned("normal", 2000, habits={"reserve_soc": 0.4})
    bench.run(2 * SLOT_S + 60)
    assert not bench.faults
    assert bench.offered("min_w", bench.next_slot) > 1500


@pytest.mark.parametrize("cleanly", [False, True])
def test_a_restart_takes_up_the_mode_and_the_activation(cleanly):
    bench = planned("hold", step_s=15)
    start = bench.next_slot
    base_w, most_w = (bench.offered(field, start) for field in ("baseline_w", "max_w"))
    bench.activate(start, down=0.6)
    bench.run_until(start + 300)
    bench.restart(cleanly)
    bench.run_until(start + SLOT_S + 60)
    assert bench.grid_w(start) - base_w == pytest.approx(0.6 * (most_w - base_w), rel=0.1)
    assert modes(bench)[-1] == HOLD


def test_a_battery_that_takes_a_power_only_seldom_is_steered_by_the_same_modes():
    bench = home_with({"battery": RealBattery(delay=Delay(0))}, 600, battery={"changes_per_day": 12})
    bench.prices(PRICES["charge"])
    bench.run(3 * HOUR_S)
    assert {"power_w": 3000} in modes(bench)
    assert modes(bench)[-1] == RELEASE
    assert len(modes(bench)) <= 4
    assert bench.grid_w(START + 2 * HOUR_S + SLOT_S) == pytest.approx(0, abs=10)


def test_a_home_without_one_does_not_import_it():
    code = (
        "import re, sys; from tests.support.bench import Bench; Bench().step(); "
        "print(re.findall(r'local_control\\S*(mode_|modes|following|switching_plan|ration|few_)',"
        " ' '.join(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def lived(dynamic, steered, solar):
    bench = with_mode_battery(None, habits={"soc": 0.1}, step_s=300, **({"solar": {}} if solar else {}))
    bench.gateway.unproved = frozenset() if steered else frozenset({"battery"})
    for _ in range(2):
        bench.inbox += forecasts(bench.plant.world, bench.time) if dynamic else []
        bench.run(DAY_S)
    assert not bench.failures
    return bill_eur(bench, dynamic)


@pytest.mark.days
@pytest.mark.parametrize(("dynamic", "solar", "saved_eur"), [(True, False, 0.7), (False, True, -0.005)])
def test_it_saves_on_dynamic_prices_and_loses_nothing_on_flat_ones(dynamic, solar, saved_eur):
    assert lived(dynamic, False, solar) - lived(dynamic, True, solar) > saved_eur
