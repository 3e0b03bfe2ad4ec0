"""The bill with no box, held against a twin of the home that really has none."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from local_control.scheduling.counterfactual import Benefit, benefit
from local_control.scheduling.plan import make_plan
from local_control.sensing.history import KEPT_SLOTS, STEERING
from simulator.devices import Battery, Car
from simulator.forecasts import forecasts
from simulator.real_devices import Delay, RealBattery
from tests.support.bench import DAY_S, HOUR_S, START, Bench, home_of, home_without, plant_of
from tests.support.real_homes import CAR, home_with

pytestmark = pytest.mark.days


def bill_eur(world, trace):
    return sum(
        grid_w * (world.buy_eur_kwh if grid_w > 0 else world.spot_eur_kwh)(time) * seconds / 3.6e6
        for time, seconds, grid_w, *_ in trace
    )


def live(bench, days):
    for _ in range(days):
        bench.inbox += forecasts(bench.plant.world, bench.time)
        bench.run(DAY_S)
    return make_plan(replace(bench.gateway.plan_request(), learn=True)).benefit


def test_the_stated_saving_is_near_that_of_a_twin_with_no_box():
    home = home_of("living_room", "outside", "heat_pump", "hot_water", "solar", "battery", car=CAR)
    devices = {"battery": RealBattery(delay=Delay(0)), "car": Car(soc=0.8, full_soc=0.8)}
    bench = Bench(home, plant_of(home, START + 5 * HOUR_S, **devices), step_s=300)
    twin, alone = deepcopy(bench.plant), []
    estimate = live(bench, 3)
    while twin.time < bench.time:
        alone.append((twin.time, 60, twin.run_until(twin.time + 60)["grid"]["power_w"]))
    # What one of them has in store at the end is worth the mean price.
    plant = bench.plant
    stored_kwh = 8 * (plant.battery.soc - twin.battery.soc) + 0.23 * (
        plant.hot_water.water_c - twin.hot_water.water_c
    )
    stored_kwh += 14 / 3.3 * (plant.heat_pump.walls_c - twin.heat_pump.walls_c)
    true_eur = bill_eur(twin.world, alone) - bill_eur(twin.world, bench.trace) + 0.24 * stored_kwh
    assert true_eur > 3
    assert estimate.no_box_eur - estimate.bill_eur == pytest.approx(true_eur, rel=0.25)
    assert estimate.unpaid == ()
    bench.restart()
    assert isinstance(bench.gateway.benefit, Benefit)


def test_a_battery_that_loses_more_than_it_gains_is_no_longer_moved_for_prices():
    class Leaky(Battery):
        """A third of what it takes is lost, and it is said to lose a twentieth."""

        def step(self, world, time, seconds):
            power_w = super().step(world, time, seconds)
            self.soc -= 0.3 * max(power_w, 0) * seconds / 3600 / self.capacity_wh
            return power_w

    bench = home_with({"battery": Leaky(soc=0.15)}, 1000, step_s=900)
    charged_kwh = []
    for day in range(6):
        bench.prices(([0.2] * 4 + [0.26] * 8) * 4)
        bench.run(DAY_S)
        charged_kwh.append(np.maximum(bench.power_w("battery", START + day * DAY_S), 0).sum() / 4000)
    assert bench.gateway.benefit.gains_eur["battery"] < -0.5
    assert bench.device("battery").warning().code == "not_paying"
    assert charged_kwh[-1] < 2 < 10 < charged_kwh[1]
    assert bench.offer.max_w[1] > bench.offer.baseline_w[1] + 2000


def test_for_a_week_on_their_own_control_the_estimate_finds_nothing_gained_or_lost():
    bench = Bench.learned(home_without("battery"))
    request = bench.gateway.plan_request()
    assert benefit(request.home, request.inputs, request.steered, ()).days < 0.1
    history = request.inputs.history
    steered = replace(history, columns={**history.columns, STEERING: np.ones(KEPT_SLOTS)})
    estimate = benefit(request.home, replace(request.inputs, history=steered), request.steered, ())
    assert estimate.no_box_eur == pytest.approx(estimate.bill_eur, rel=0.015)
    assert estimate.unpaid == ()
