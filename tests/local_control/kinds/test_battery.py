"""What a battery really does is learned, and the plan, the offer and the dispatcher go by that."""

import math
from dataclasses import replace

import numpy as np
import pytest

from local_control.kinds.battery_model import BatteryHorizonModel, Capability
from local_control.learning.response import Response
from simulator.devices import Solar
from simulator.forecasts import forecasts
from simulator.real_devices import Delay, RealBattery
from tests.support.bench import DAY_S, HOUR_S, START, Bench, home_of, plant_of
from tests.support.real_homes import delivered_share, home_with, kwh, with_battery

CHEAP_THEN_DEAR = [0.05] * 3 + [0.5]


def offered_w(bench):
    return bench.offer.max_w[1] - bench.offer.min_w[1]


def test_a_hidden_reserve_is_no_fault_is_not_offered_and_is_used_once_it_is_lifted():
    bench, battery = with_battery(1500, soc=0.36, reserve_soc=0.3)
    bench.prices([0.5] * 6 + [0.3])
    bench.run(HOUR_S)
    bench.restart(cleanly=True)
    bench.run(1800)
    assert bench.faults == []
    assert bench.offer.baseline_w[1] - bench.offer.min_w[1] < 1200
    assert bench.gateway.plan.courses["battery"].min() >= 0.29
    battery.reserve_soc = 0.1
    bench.run(3.5 * HOUR_S)
    assert battery.soc < 0.2


def test_a_cold_battery_is_offered_for_what_it_takes_until_it_has_warmed():
    bench, battery = with_battery(soc=0.15, cold_w=800)
    bench.prices(CHEAP_THEN_DEAR)
    bench.run(1200)
    assert bench.planned_w("battery")[1:8].max() <= 800
    assert bench.offer.max_w[1] <= 400 + 800
    battery.cold_w = np.inf
    bench.run(1800)
    bench.activate(bench.time, 300, down=1.0)
    bench.run(900)
    assert bench.offer.max_w[1] > 2800


def test_a_taper_is_in_the_offer_once_it_has_been_met():
    bench, battery = with_battery(soc=0.85, taper_from=0.8)
    bench.step()
    bench.activate(bench.time, HOUR_S, down=1.0)
    bench.run(HOUR_S)
    bench.prices([0.2], [0.2])
    battery.soc = 0.9
    asked_w, share = delivered_share(bench, "down")
    assert 700 < asked_w < 1800
    assert share > 0.95


def test_a_plan_keeps_its_share_of_the_power_free_in_a_taper_too():
    settings = home_of("battery").devices["battery"]
    can = Capability(settings, Response().fell_short(1, 0.8, 1000, 0, 80))
    model = BatteryHorizonModel(settings, 0.85, 0, np.full(3, 0.25), can)
    assert model.realise(np.array([0, 2000, 0]), np.full(3, np.inf)).tolist() == [0, 750, 0]


def test_a_taper_is_not_taken_to_hold_each_step_until_the_next():
    response = Response().fell_short(1, 0.5, 2000, 0, 80).fell_short(1, 0.51, 1000, 0, 80)
    can = Capability(home_of("battery").devices["battery"], response)
    assert can.limits_w(0.4999, 0.25)[1] == pytest.approx(1000, abs=5)


def test_a_taper_that_was_met_on_two_days_is_remembered_on_the_third():
    response = Response()
    for time, socs in (0, [0.91, 0.93, 0.95]), (DAY_S, [0.92, 0.94, 0.96]):
        for soc in socs:
            response = response.fell_short(1, soc, 34_000 * (1.02 - soc), time, 80)
    assert response.most_w(1, 0.94, 2 * DAY_S) == 2720
    assert response.most_w(1, 0.94, 4 * DAY_S) == math.inf


def test_a_battery_that_does_a_share_of_what_it_is_told_is_told_more():
    bench, _ = with_battery(1500, 10, soc=0.9, gain=0.7)
    bench.prices([0.4] * 3 + [0.1])
    bench.run(HOUR_S)
    assert bench.device("battery").response.gain == pytest.approx(0.7, abs=0.02)
    assert bench.power_w("grid")[-20:] == pytest.approx(0, abs=50)


@pytest.mark.parametrize("habit", [{"gain": 0}, {"deaf": True}], ids=["stands still", "goes its own way"])
def test_a_deaf_battery_is_named_is_not_offered_and_comes_back_by_itself(habit):
    bench, battery = with_battery(soc=0.4, **habit)
    bench.prices(CHEAP_THEN_DEAR)
    bench.run(1.5 * HOUR_S)
    assert [fault.partition(",")[0] for fault in bench.faults] == ["battery: does not do what it is told"]
    assert offered_w(bench) == 0
    bench.restart(cleanly=True)
    bench.run(HOUR_S)
    assert len(bench.faults) == 1
    assert len(bench.commands_to("battery", bench.time - HOUR_S + 1)) <= 10
    battery.gain, battery.deaf = 1, False
    bench.run(1800)
    assert bench.faults == []
    assert offered_w(bench) > 4000


def test_an_inverter_that_forgets_its_setpoint_is_told_again_and_is_no_fault():
    bench, battery = with_battery(800, soc=0.15)
    bench.prices(CHEAP_THEN_DEAR)
    for _ in range(9):
        bench.run(1200)
        battery.delay.in_force = {}
    assert battery.soc > 0.75
    assert not any(status.faults for status in bench.messages["status"])


def test_what_is_offered_passes_a_hybrid_inverter_beside_the_sun():
    class Hybrid(RealBattery):
        def step(self, world, time, seconds):
            self.limit_w = max(min(3000 + Solar().step(world, time, seconds), 3000), 1)
            return super().step(world, time, seconds)

    devices, noon = {"battery": Hybrid(soc=0.85, delay=Delay(0))}, START + 8 * HOUR_S
    bench = home_with(devices, 400, noon, solar={}, battery={"pv": "solar", "inverter_w": 3000})
    bench.inbox += forecasts(bench.plant.world, noon)
    bench.prices([0.2], [0.2])
    asked_w, share = delivered_share(bench, "up")
    assert 300 < asked_w < 2000
    assert share > 0.95
    assert bench.device("battery").response.giving == ()


@pytest.mark.parametrize(("sell_eur_kwh", "cycles"), [(0.28, False), (0.08, True)])
def test_with_nothing_promised_it_cycles_only_where_that_pays(sell_eur_kwh, cycles):
    home = home_of("battery", "solar", tariff={"buy_eur_kwh": 0.28, "sell_eur_kwh": sell_eur_kwh})
    bench = Bench(replace(home, participating=False), plant_of(home), step_s=300)
    bench.run(0.7 * DAY_S)
    charged_kwh = np.maximum(bench.power_w("battery"), 0).sum() * 300 / 3.6e6
    assert charged_kwh > 2 if cycles else charged_kwh < 0.1
    assert kwh(bench, "solar") < -5


def test_a_battery_whose_own_meter_is_a_little_off_is_no_fault_and_keeps_the_meter_at_nothing():
    bench, _ = with_battery(1500, 5, soc=0.9)
    bench.garble = lambda readings: (
        readings | {"battery": readings["battery"] | {"power_w": 1.07 * readings["battery"]["power_w"] - 40}}
    )
    bench.prices([0.5] * 2 + [0.1])
    bench.run(HOUR_S)
    assert bench.power_w("grid")[-100:] == pytest.approx(0, abs=30)
    assert not any(status.faults for status in bench.messages["status"])
