from itertools import groupby

import numpy as np

from local_control.vocabulary import RELEASE
from simulator.devices import Fridge
from tests.support.bench import DAY_S, HOUR_S, Bench, home_of, plant_of

FRIDGE = {"kind": "fridge", "rated_w": 120, "comfort": {"min_c": 2, "preferred_c": 5.5, "max_c": 7}}
LUKEWARM = {"min_c": 40, "preferred_c": 45, "max_c": 52}


def tank(step_s=60, **settings):
    home = home_of(hot_water=settings)
    return Bench(home, plant_of(home), step_s=step_s)


def test_a_fridge_stays_cold_keeps_its_rests_and_sits_out_a_dear_hour():
    home = home_of(fridge=FRIDGE)
    bench = Bench(home, plant_of(home, fridge=Fridge()))
    bench.prices([0.1] * 10 + [2.0] + [0.1])
    bench.run(13 * HOUR_S)
    inside_c, power_w = np.array(
        [[r["fridge"]["temperature_c"], r["fridge"]["power_w"]] for _, r in bench.readings]
    ).T
    assert 1.9 <= inside_c.min() <= inside_c.max() <= 7
    assert not power_w[601:660].any()
    spells = [(on, 60 * len(list(run))) for on, run in groupby(power_w > 0)][1:-1]
    assert len(spells) > 4
    assert all(seconds >= (300 if on else 600) for on, seconds in spells)
    assert abs(bench.device("fridge").model.k_per_kwh / (4.5 / 0.12) - 1) < 0.2


def test_hygiene_heats_a_lukewarm_tank_in_time_and_no_more_often():
    bench = tank(300, comfort=LUKEWARM, hygiene_days=1.5)
    bench.plant.hot_water.water_c = 48
    bench.run(2.2 * DAY_S)
    water_c = np.array(bench.trace)[:, 4]
    spells_s = [300 * len(list(run)) for hot, run in groupby(water_c >= 60) if hot]
    assert len(spells_s) == 1
    assert spells_s[0] >= 1200
    assert np.argmax(water_c >= 60) * 300 < 1.5 * DAY_S


def test_a_plug_that_drops_out_and_returns_off_is_set_again():
    bench = tank()
    bench.plant.hot_water.water_c = 35
    bench.run(600)
    bench.garble = lambda readings: {name: each for name, each in readings.items() if name != "hot_water"}
    bench.plant.hot_water.plug_on = False
    bench.run(600)
    bench.garble = lambda readings: readings
    bench.run(120)
    assert bench.plant.hot_water.plug_on
    assert not bench.device("hot_water").overridden


def test_a_hand_on_the_plug_wins_for_two_hours():
    bench = tank()
    bench.plant.hot_water.water_c = 35
    bench.run(600)
    bench.plant.hot_water.plug_on = False
    bench.run(1.9 * HOUR_S)
    assert not bench.plant.hot_water.plug_on
    bench.run(0.3 * HOUR_S)
    assert bench.plant.hot_water.plug_on


def test_a_constant_plan_for_a_day_repeats_no_write():
    home = home_of("battery", "hot_water")
    bench = Bench(home, plant_of(home), step_s=300)
    steady = {"grid": {"power_w": 0}, "battery": {"power_w": 0, "soc": 0.5}}
    bench.garble = lambda readings: (
        steady | {"hot_water": {"power_w": 0, "temperature_c": 69.9, "on": readings["hot_water"]["on"]}}
    )
    bench.prices([0.2], sell=[0.2])
    bench.run(DAY_S)
    for name in "battery", "hot_water":
        commands = [command for _, command in bench.commands_to(name)]
        assert commands
        assert len(commands) == len(list(groupby(commands)))
    assert len(bench.commands_to("hot_water")) <= 2


def test_outside_its_hours_it_is_released_and_not_offered():
    bench = tank(hours="22:00-05:00")  # the bench starts at 04:00
    bench.run(600)
    assert bench.offer.min_w[4:72] == bench.offer.max_w[4:72]
    bench.run(HOUR_S)
    assert bench.commands_to("hot_water")[-1][1] == RELEASE
    assert bench.commands_to("hot_water")[0][1] != RELEASE
