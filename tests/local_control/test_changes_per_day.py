"""A device whose memory wears gets only so many commands in any 24 hours."""

import random

import numpy as np
import pytest

from local_control.vocabulary import RELEASE, SLOT_S
from simulator.devices import HeatPump, Tank
from simulator.forecasts import forecasts
from simulator.real_devices import Delay, ModeBattery, RealBattery, RealCar
from tests.support.bench import DAY_S, HOUR_S, START
from tests.support.real_homes import (
    CAR,
    HURRIED_CAR,
    delivered_share,
    home_with,
    hurried_car,
    longest_s,
    most_in_a_day,
    with_mode_battery,
)

ROOM = {"living_room": {}, "outside": {}}
# The name of the device, the virtual one, its settings, and what else the home needs.
DEVICES = {
    "modes": ("battery", lambda: ModeBattery(delay=Delay(0)), {"control": "mode"}, {}),
    "power": ("battery", lambda: RealBattery(delay=Delay(0)), {}, {}),
    "sg_ready": ("heat_pump", HeatPump, {"control": "sg_ready"}, ROOM),
    "tank": ("hot_water", Tank, {"solid_state": True}, {}),
    "car": ("car", lambda: RealCar(delay=Delay(0)), CAR, {}),
}


def home(kind, per_day, **options):
    name, virtual, table, others = DEVICES[kind]
    tables = others | {name: table | {"changes_per_day": per_day}}
    return home_with({name: virtual()}, **options, **tables), name


def harry(bench, chance, seconds):
    """Wild prices, activations, caps, restarts, trials and a clock that is set, at random."""
    offset_s, end, plain = 0, bench.time + seconds, bench._take

    def take(answer):
        assert not answer.failure
        return plain(answer)

    bench._take = take
    while bench.time < end:
        event, now = chance.randrange(9), bench.time + offset_s
        if event == 0:
            buy = [chance.uniform(0.05, 0.6) for _ in range(160)]
            bench.send(
                "prices",
                start=now // SLOT_S * SLOT_S,
                step_s=SLOT_S,
                buy_eur_kwh=buy,
                sell_eur_kwh=[0.0] * 160,
            )
        elif event <= 3 and bench.messages["offer"]:
            bench.activate(now, chance.uniform(300, 3000), **{chance.choice(["up", "down"]): chance.random()})
        elif event == 4:
            bench.send("cap", start=now, end=now + SLOT_S, max_import_w=chance.uniform(0, 3000))
        elif event == 5:
            bench.restart(cleanly=chance.random() < 0.5)
        elif event == 6:
            offset_s = bench.clock_ahead_s = chance.choice([0, -2 * DAY_S, -HOUR_S, HOUR_S, 2 * DAY_S])
        bench.gateway.on_trial = event == 7 and chance.random() < 0.3
        bench.run(bench.step_s * chance.randint(1, 6))


def check(kind, per_day, seed, seconds, step_s):
    bench, name = home(kind, per_day, step_s=step_s, grid={"max_import_w": 5000})
    harry(bench, random.Random(seed), seconds)
    bench.restart(cleanly=True)
    assert per_day / 3 <= most_in_a_day(bench, name) <= per_day
    assert bench.commands_to(name)[-1][1] == RELEASE


@pytest.mark.parametrize("kind", DEVICES)
def test_whatever_happens_it_gets_no_more_and_ends_released(kind):
    check(kind, 6, 1, 4 * HOUR_S, 120)


@pytest.mark.days
@pytest.mark.parametrize(("kind", "per_day"), [("modes", 12), ("sg_ready", 27), ("car", 12)])
def test_that_holds_as_changes_come_back(kind, per_day):
    check(kind, per_day, 2, 1.5 * DAY_S, 450)


def test_a_stop_costs_nothing_if_it_is_not_held():
    bench = home("power", 12)[0]
    bench.run(SLOT_S)
    assert bench.gateway.stop().commands == {}


def test_the_last_change_ends_a_charge():
    bench = with_mode_battery(battery={"changes_per_day": 2})
    bench.prices([0.1, 0.4])
    bench.run(2 * HOUR_S)
    assert [command for _, command in bench.commands_to("battery")] == [{"mode": 3}, RELEASE]
    assert bench.plant.battery.power_w < 0


def test_a_solid_state_relay_is_not_pulsed_and_offers_no_droop():
    bench = home("tank", 20, step_s=4)[0]
    bench.run(SLOT_S + 60)
    assert len(bench.commands) <= 2
    assert not any(bench.offer.droop_w + bench.offer.fast_up_w + bench.offer.fast_down_w)


@pytest.mark.parametrize("per_day", [12, 100])
def test_a_tank_is_offered_only_while_it_has_the_changes_to_deliver_and_undo(per_day):
    table = {"changes_per_day": per_day, "volume_l": 800}
    bench = home_with({"hot_water": Tank(litres=800, water_c=58)}, 400, step_s=120, hot_water=table)
    bands_w, shares = np.transpose([delivered_share(bench, side) for side in ("down", "up") * 8])
    assert (bands_w > 1500).sum() >= 3
    assert shares[bands_w > 1500] == pytest.approx(1, abs=0.15)
    assert bands_w[-2:].any() == (per_day == 100)


def test_the_fuse_wins_with_the_last_change_but_one():
    ovens = lambda seconds: 400 + 1500 * min(seconds // 600, 4)  # noqa: E731
    car = HURRIED_CAR | {"changes_per_day": 4}
    bench = home_with({"car": hurried_car()}, ovens, step_s=10, car=car, grid={"max_import_w": 8000})
    bench.run(HOUR_S)
    assert len(bench.commands) == 3
    assert longest_s(bench, lambda readings: readings["grid"]["power_w"] > 8050) <= 20


def test_a_car_is_ready_in_time_on_a_few_changes():
    bench = home("car", 8, time=START - 6 * HOUR_S, step_s=300)[0]
    bench.prices([0.3, 0.1] * 18, step_s=SLOT_S * 2)
    bench.run(9 * HOUR_S)
    assert bench.plant.others["car"].soc > 0.79
    assert len(bench.commands) <= 7
    assert bench.device("car").ready


@pytest.mark.days
def test_a_heat_pump_has_changes_left_for_the_evening_peak():
    bench = home("sg_ready", 12, step_s=300)[0]
    for _ in range(2):
        bench.inbox += forecasts(bench.plant.world, bench.time)
        bench.run(DAY_S)
    times, _, _, air_c, _ = np.array(bench.trace).T
    prices = np.array([bench.plant.world.buy_eur_kwh(time) for time in times])
    blocked_h = {
        int(time % DAY_S // HOUR_S)
        for time, told in bench.commands_to("heat_pump")
        if told == {"sg_ready": 1}
    }
    assert blocked_h & {15, 16, 17, 18}
    assert np.average(prices, weights=bench.power_w("heat_pump")) < prices.mean() - 0.005
    assert air_c.min() > 19.5
    assert air_c.mean() > 20.85
    assert most_in_a_day(bench, "heat_pump") <= 12
