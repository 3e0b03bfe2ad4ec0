import numpy as np
import pytest

from local_control.vocabulary import SLOT_S
from simulator.devices import Car
from tests.support.bench import HOUR_S, START, Bench, home_of, home_without, plant_of

CAR = {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "ready_by": "12:00"}


def charging(soc=0.5, **grid):
    home = home_of("hot_water", car=CAR, grid=grid)
    bench = Bench(home, plant_of(home, car=Car(soc=soc, asked_w=0, away_h=(0, 0))), step_s=20)
    bench.prices([0.05, 0.05, 0.3])
    return bench


def test_a_cap_that_is_known_ahead_is_prepared_for():
    prepared, surprised = (Bench.learned(home_without("battery")) for _ in "ps")
    start = START + 14 * HOUR_S
    for bench in prepared, surprised:
        bench.prices([0.4] * 14 + [0.1] * 3 + [0.4])
    prepared.send("cap", start=start, end=start + 3 * HOUR_S, max_import_w=1000.0)
    assert prepared.offered("max_w", start + HOUR_S) <= 1000 < surprised.offered("baseline_w", start + SLOT_S)
    assert (
        prepared.gateway.plan.courses["heat_pump"][53] > surprised.gateway.plan.courses["heat_pump"][53] + 0.5
    )
    prepared.run_until(start + 3 * HOUR_S)
    assert not prepared.power_w("heat_pump", start + 600).any()
    assert np.array(prepared.trace)[:, 3].min() >= 19.5


def test_an_unannounced_cap_holds_at_once_and_is_reported():
    bench = charging()
    bench.run(SLOT_S)
    baseline_w = bench.offered("baseline_w", start := bench.time)
    ack = bench.send("cap", start=start, end=start + 2 * SLOT_S, max_import_w=3000.0)
    bench.run(2 * SLOT_S)
    assert baseline_w > 7000
    assert bench.power_w("grid", start + 20).max() <= 3150
    first, second = bench.messages["report"]
    assert (first.commands, first.epsilon, second.epsilon) == ([ack.id], 0, 0)
    assert first.requested_wh.up == (baseline_w - 3000) / 4 == pytest.approx(first.delivered_wh.up, rel=0.03)


def test_a_closed_contact_is_a_cap():
    bench = charging()
    bench.run(SLOT_S + 120)
    assert bench.trace[-1][2] > 7000
    bench.garble = lambda readings: readings | {"grid": readings["grid"] | {"contact": True}}
    closed = bench.time
    bench.run(SLOT_S)
    assert 3000 < bench.power_w("grid", closed + 40).max() <= 4200 * 1.03
    assert max(bench.offer.max_w[1:6]) <= 4200


def test_the_household_goes_before_a_cap_and_the_fuse_before_the_household():
    capped, fused = charging(-0.4), charging(-0.4, max_import_w=5750)
    for bench in capped, fused:
        bench.plant.others["car"].soc, bench.plant.hot_water.water_c = 0, 30
        bench.plant.others["car"].capacity_wh = 500_000
        bench.device("car").settings = bench.device("car").settings.model_copy(
            update={"capacity_wh": 500_000}
        )
        bench.send("cap", start=START, end=START + HOUR_S, max_import_w=2000.0)
        bench.run(HOUR_S)
    assert capped.power_w("grid", START + 120).min() > 9000
    assert capped.messages["report"][-1].epsilon > 1
    assert 5000 < fused.power_w("grid", START + 120).mean() < fused.power_w("grid", START + 120).max() <= 5760


def test_an_export_cap_curtails_the_panels_and_lets_them_go_again():
    home = home_of(solar={"curtailable": True})
    bench = Bench(home, plant_of(home, START + 8 * HOUR_S), step_s=20)
    bench.run(300)
    assert bench.trace[-1][2] < -700
    bench.send("cap", start=(start := bench.time), end=start + 1500, max_export_w=300.0)
    bench.run(1500)
    assert bench.grid_w(start + 60, 1440) == pytest.approx(-280, abs=80)
    bench.run(2 * SLOT_S)
    assert bench.plant.solar.limit_w == np.inf
