import csv
import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from local_control.control.dispatch import Dispatcher
from local_control.control.target import Target
from local_control.kinds.water_heater import WaterHeater
from local_control.vocabulary import RELEASE, SLOT_S
from simulator.real_devices import Delay, RealBattery
from tests.support.bench import HOUR_S, START, Bench, home_of, plant_of
from tests.support.drivers import public_data
from tests.support.real_homes import home_with


def with_battery(step_s=1):
    home = home_of("battery")
    bench = Bench(home, plant_of(home), step_s=step_s)
    bench.run(10 * step_s)
    return bench


def droop(bench, capacity_w=1000.0, seconds=HOUR_S, offer=None, **more):
    window = {"start": bench.time, "end": bench.time + seconds}
    return bench.send("droop", offer=(offer or bench.offer).id, capacity_w=capacity_w, **window, **more)


def answer_w(bench, hz, seconds=6):
    bench.plant.frequency_hz = hz
    bench.run(seconds)
    return bench.trace[-1][2] - bench.gateway.target.baseline_w


def test_a_stream_is_followed_with_no_plan_and_no_growth_of_the_store():
    bench = with_battery(2)
    offer, end, errors, sizes = bench.offer, bench.next_slot, [], []
    baseline_w, up_w, down_w = (
        bench.offered(field, bench.time) for field in ("baseline_w", "fast_up_w", "fast_down_w")
    )
    assert min(up_w, down_w) > 2000
    for turn in range(200):
        side, limit = ("up", "min_w") if (share := np.sin(turn / 7)) > 0 else ("down", "max_w")
        asked_w = -share * (up_w if share > 0 else down_w)
        level = abs(asked_w / (getattr(offer, limit)[0] - baseline_w))
        assert (
            bench.send("activate", offer=offer.id, start=bench.time, end=end, **{side: float(level)}).status
            == "accepted"
        )
        bench.run(4)
        errors.append(bench.trace[-1][2] - baseline_w - asked_w)
        sizes.append(len(bench.saved["commands"]) + len(bench.saved["state"]))
    assert np.abs(errors).mean() < 30
    assert len(set(sizes[5:])) == 1
    assert len(json.dumps(bench.saved["state"]["stream"])) < 4000
    assert len(bench.messages["offer"]) <= 4

    last = bench.messages["ack"][-1]
    bench.restart()
    assert bench.send("activate", id=last.id, offer="another", start=0, end=1, up=1.0) == last
    bench.run(6)
    assert bench.trace[-1][2] - baseline_w == pytest.approx(asked_w, abs=50)


def test_droop_is_linear_saturates_and_has_its_deadband():
    bench = with_battery()
    assert droop(bench).status == "accepted"
    for hz, wanted_w in (49.9, -500), (50.005, 0), (50.05, 250), (50.5, 1000), (49.0, -1000):
        assert answer_w(bench, hz) == pytest.approx(wanted_w, abs=15)


def test_droop_stacks_on_an_activation_and_a_cap_goes_before_both():
    bench = with_battery()
    offer = bench.offer
    droop(bench, 500.0)
    bench.send("activate", offer=offer.id, start=bench.time, end=bench.next_slot, down=0.4)
    assert answer_w(bench, 50.2) == pytest.approx(0.4 * (offer.max_w[0] - offer.baseline_w[0]) + 500, abs=15)
    bench.send("cap", start=bench.time, end=bench.next_slot, max_import_w=800.0)
    bench.run(5)
    assert bench.trace[-1][2] == pytest.approx(800, abs=15)
    bench.step_s = 30
    bench.run_until(bench.next_slot)
    assert len(bench.messages["report"][0].commands) == 3


def test_a_battery_that_is_filled_for_a_small_gain_keeps_room_to_offer_droop():
    bench = home_with({"battery": RealBattery(soc=0.8, delay=Delay(0))}, 1500, step_s=5)
    bench.prices([0.2] + [0.21] * 3 + [0.27] * 20)
    bench.run(60)
    assert min(bench.offer.droop_w[1:12]) > 600


def test_no_droop_is_sold_twice():
    bench = with_battery(60)
    offer = bench.offer
    offered_w = min(offer.droop_w[:5])
    assert "more than the" in droop(bench, offered_w + 1.0).reason
    assert droop(bench, 0.7 * offered_w).status == "accepted"
    assert bench.offer.droop_w[1] < 0.4 * offered_w
    assert bench.offer.min_w[1] > offer.min_w[1] + 0.6 * offered_w
    assert "not yet sold" in droop(bench, 0.7 * offered_w, offer=offer).reason


def test_the_charge_is_managed_under_a_lasting_deviation():
    home = home_of("battery", "hot_water")
    bench = Bench(home, plant_of(home), step_s=30)
    bench.plant.battery.soc, bench.plant.hot_water.water_c = 0.8, 50
    bench.prices([0.2], [0.2])
    assert droop(bench, 800.0, 3 * HOUR_S).status == "accepted"
    errors_w = [answer_w(bench, 50.1 + turn % 2 / 1000, 300) - 400 for turn in range(35)]
    assert np.median(np.abs(errors_w)) < 40
    assert bench.plant.battery.soc < 0.99


@pytest.mark.parametrize("trouble", ["lost", "frozen"])
def test_a_lost_or_frozen_frequency_ends_droop_and_says_so(trouble):
    bench = with_battery(5)
    droop(bench)
    assert answer_w(bench, 49.9, 15) == pytest.approx(-500, abs=15)
    if trouble == "lost":
        bench.garble = lambda readings: readings | {"grid": {"power_w": readings["grid"]["power_w"]}}
    assert answer_w(bench, 49.9, 30 if trouble == "lost" else 400) == pytest.approx(0, abs=40)
    assert bench.faults == [f"grid: the frequency reading is {trouble}, so droop has stopped"]
    assert not any(bench.offer.droop_w)


@pytest.mark.parametrize(
    ("meter", "fast", "droops"),
    [
        (lambda time, grid: grid, True, True),
        (lambda time, grid: grid | {"frequency_hz": 50 + 0.05 * (time // 10 % 2)}, True, False),
        (lambda time, grid: grid if time % 10 == 0 else {}, True, False),
        (lambda time, grid: grid if time % 30 == 0 else {}, False, False),
    ],
)
def test_a_meter_that_is_too_coarse_or_slow_offers_no_fast_service(meter, fast, droops):
    bench = with_battery(2)
    bench.garble = lambda readings: readings | {"grid": meter(bench.time, readings["grid"])}
    bench.run(600)
    assert (any(bench.offer.fast_up_w), any(bench.offer.droop_w)) == (fast, droops)
    assert bench.offer.min_w[1] < bench.offer.baseline_w[1]


def test_relays_and_compressors_offer_no_fast_service():
    offer = Bench.learned(home_of("heat_pump", "living_room", "hot_water")).offer
    assert offer.min_w != offer.max_w
    assert not any(offer.fast_up_w + offer.fast_down_w + offer.droop_w)


def test_the_iberian_blackout_saturates_the_answer_and_breaks_nothing():
    with public_data("frequency-es-blackout-2025-04-28.csv").open() as lines:
        rows = [
            (datetime.fromisoformat(r["time"]), float(r["frequency_hz"]))
            for r in csv.DictReader(lines)
            if r["frequency_hz"]
        ]
    lowest = int(np.argmin([hz for _, hz in rows]))
    measured_hz = [hz for _, hz in rows[max(lowest - 300, 0) : lowest + 100]]
    bench = with_battery(2)
    droop(bench)
    answers_w = np.array([answer_w(bench, hz, 4) for hz in measured_hz])
    assert min(measured_hz) < 48
    assert answers_w.min() == pytest.approx(-1000, abs=30)
    assert (
        np.quantile(np.abs(answers_w - 1000 * np.clip((np.array(measured_hz) - 50) / 0.2, -1, 1)), 0.98) < 80
    )
    assert (bench.failures, bench.faults) == ([], [])


def test_a_solid_state_heater_offers_droop_and_keeps_its_baseline():
    home = home_of(hot_water={"solid_state": True})
    bench = Bench(home, plant_of(home), step_s=10)
    bench.run(SLOT_S)
    assert min(bench.offer.droop_w[1:9]) >= 50
    baseline_w = bench.offered("baseline_w", start := bench.time)
    bench.run(SLOT_S)
    assert bench.grid_w(start) == pytest.approx(baseline_w, abs=60)


def test_500_homes_with_on_off_loads_answer_linearly_and_share_the_wear():
    settings, capacity_w = home_of(hot_water={"solid_state": True}).devices["hot_water"], 800
    fleet = [(Dispatcher(f"home-{number}", 17_000), WaterHeater("tank", settings)) for number in range(500)]
    target = Target(1000, 1000, 0, ("droop",), (-17_000, 17_000), capacity_w)
    times = START + np.arange(0, 2 * SLOT_S, 15)
    shares = np.clip(1.2 * np.sin(2 * np.pi * times / 1100), -1, 1)
    on = np.zeros((len(times), len(fleet)), bool)
    for step, (time, share) in enumerate(zip(times.tolist(), shares.tolist(), strict=True)):
        target = replace(target, until=(time // SLOT_S + 1) * SLOT_S)
        for number, (dispatcher, heater) in enumerate(fleet):
            heater.time, heater.values = time, {"temperature_c": 58}
            power_w = dispatcher.share(time, target, share * capacity_w, [heater], {"tank": 1000}, 0)["tank"]
            on[step, number] = heater.command_for(power_w)["on"]
    answers = (2000 * on.mean(axis=1) - 1000) / capacity_w
    assert np.polyfit(shares, answers, 1) == pytest.approx([1, 0], abs=0.03)
    assert np.std(answers - shares) < 0.056  # what 500 fair coins would give
    switches = np.diff(on, axis=0).sum(axis=0)
    assert 0.3 * switches.mean() < switches.min() <= switches.max() < 2 * switches.mean()


def test_a_cancelled_discharge_leaves_the_battery_as_it_was():
    bench = with_battery(5)
    before_w, ack = bench.plant.battery.asked_w, bench.activate(bench.time, 600, up=1.0)
    bench.run(60)
    assert bench.plant.battery.asked_w < before_w - 2000
    bench.send("cancel", target=ack.id)
    bench.run(15)
    assert bench.plant.battery.asked_w == pytest.approx(before_w, abs=30)
    assert bench.gateway.stop().commands == {"battery": RELEASE}
