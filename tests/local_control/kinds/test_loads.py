from itertools import groupby

import numpy as np
import pytest

from local_control.vocabulary import RELEASE, SLOT_S
from simulator.devices import Lamp, Washer
from tests.support.bench import HOUR_S, START, Bench, home_of, plant_of

WASHER = {"kind": "appliance", "rated_w": 1200, "duration_s": 5400, "ready_by": "12:00"}
LAMP = {"kind": "curtailable", "rated_w": 400, "max_off_s": 1800, "max_price_eur_kwh": 0.5}


def loaded(**settings):
    home = home_of(washer=WASHER | settings)
    bench = Bench(home, plant_of(home, washer=(washer := Washer())))
    bench.run(120)
    washer.left_s, washer.plug_on = 5400, False
    return bench, washer


def lit(lamp=None, **settings):
    home = home_of("living_room", lamp=LAMP | settings)
    bench = Bench(home, plant_of(home, START + 15 * HOUR_S, lamp=lamp or Lamp()))
    bench.run(HOUR_S)
    return bench


def spells(flags):
    return [len(list(run)) for flag, run in groupby(flags) if flag]


def test_an_appliance_runs_once_in_one_block_at_the_cheapest_time_before_its_deadline():
    bench, washer = loaded()
    bench.prices([0.3, 0.1, 0.3, 0.15, 0.15, 0.3, 0.3, 0.3, 0.01])
    bench.run(12 * HOUR_S)
    power_w = bench.power_w("washer")
    assert spells(power_w > 0) == [90]
    assert 180 <= np.argmax(power_w > 0) <= 211
    assert washer.plug_on


def test_no_activation_or_cap_interrupts_a_run_or_makes_it_late():
    bench, washer = loaded(ready_by="07:00")
    bench.step()
    bench.send("cap", start=bench.time, end=bench.time + 4 * HOUR_S, max_import_w=100.0)
    bench.activate(bench.time, 4 * HOUR_S, up=1.0)
    bench.run_until(START + 3 * HOUR_S + 60)
    assert washer.left_s <= 0
    assert spells(bench.power_w("washer") > 0) == [90]


def test_switching_its_plug_on_runs_it_now_and_a_restart_forgets_no_run():
    bench, washer = loaded()
    bench.prices([0.3] * 5 + [0.1])
    bench.run(600)
    bench.restart()
    bench.run(600)
    assert bench.planned_w("washer").sum() == 6 * 1200
    washer.plug_on = True
    bench.run(2 * HOUR_S)
    assert spells(bench.power_w("washer") > 0) == [90]
    assert not bench.planned_w("washer").any()


def test_a_load_is_shed_only_above_its_price_and_never_for_longer_than_allowed():
    bench = lit()
    bench.prices([0.49, 0.8, 0.8, 0.2])
    began = bench.time
    bench.run(4 * HOUR_S)
    off = bench.power_w("lamp", began) == 0
    assert not off[:60].any()
    assert not off[182:].any()
    assert off.sum() >= 60
    assert max(spells(off)) <= 30
    assert bench.commands_to("lamp")[-1][1] == RELEASE


def test_a_load_is_not_shed_outside_its_hours():
    bench = lit(hours=["mon-fri 09:00-17:00"])
    bench.prices([0.8])
    bench.run(2 * HOUR_S)
    assert bench.commands_to("lamp") == []


def test_what_is_off_is_never_switched_on():
    bench = lit(Lamp(own_level=0))
    bench.prices([0.8, -1.0])
    bench.activate(bench.time, HOUR_S, down=1.0)
    bench.run(2 * HOUR_S)
    assert bench.commands_to("lamp") == []


def test_a_lamp_is_dimmed_only_to_the_light_that_people_have_chosen():
    lamp = Lamp()
    bench = lit(lamp, dimmable=True, room="living_room", light={"min_lx": 100, "max_lx": 400}, max_off_s=7200)
    bench.garble = lambda readings: (
        readings | {"living_room": {"motion": True, "illuminance_lx": 500 * lamp.level}}
    )
    for lamp.own_level in 0.6, 0.62, 0.6, 0.62, 1:
        bench.run(240)
    bench.prices([0.8])
    bench.run(2 * SLOT_S)
    assert 0.55 < lamp.level < 0.8


def test_a_full_battery_and_a_negative_price_curtail_the_panels_only_where_allowed():
    for curtailable in True, False:
        home = home_of("battery", solar={"curtailable": curtailable})
        bench = Bench(home, plant_of(home, START + 8 * HOUR_S))
        bench.plant.battery.soc = 1
        bench.prices([0.2, 0.2, 0.2], sell=[-0.06, -0.06, 0.1])
        bench.run(1.9 * HOUR_S)
        assert bench.grid_w(bench.time - HOUR_S, HOUR_S) == (
            pytest.approx(0, abs=80) if curtailable else pytest.approx(-1200, abs=800)
        )
        assert bench.plant.battery.soc > 0.95
        bench.run(0.6 * HOUR_S)
        assert bench.plant.solar.limit_w == np.inf
