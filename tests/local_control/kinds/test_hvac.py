from datetime import UTC, datetime
from itertools import groupby

import numpy as np
import pytest

from local_control.kinds.room_device import FLOOR, PREFERRED
from local_control.sensing.presence import Presence
from local_control.vocabulary import SLOT_S, slot_of
from simulator.devices import HeatPump
from simulator.forecasts import forecasts
from tests.support.bench import DAY_S, HOUR_S, START, Bench, home_of, plant_of

NIGHTS = [{"at": "23:00", "min_c": 16, "preferred_c": 17}, {"at": "7.00"}]


def heated(**settings):
    return home_of("living_room", "outside", "solar", "hot_water", heat_pump=settings)


def band(bench, first, count, presence=None):
    return bench.device("heat_pump").bands(bench.home.place, presence or Presence(), first, count)


@pytest.mark.parametrize(
    ("control", "key"),
    [("setpoint", "setpoint_c"), ("switch", "on"), ("power", "power_w"), ("sg_ready", "sg_ready")],
)
def test_each_control_keeps_the_band_and_the_rests_and_avoids_a_dear_hour(control, key):
    bench = Bench.learned(heated(control=control))
    bench.prices(prices := [0.2, 2.0, 0.2], prices)
    bench.run_until(START + 8 * HOUR_S)
    air_c, power_w = np.array(bench.trace)[:, 3], bench.power_w("heat_pump")
    assert 19.5 <= air_c.min() <= air_c.max() <= 23
    assert power_w[61:120].mean() < 0.1 * power_w.mean()
    assert min([len(list(run)) for _, run in groupby(power_w > 0)][1:-1]) >= 10
    assert {name for _, command in bench.commands_to("heat_pump") for name in command} == {key}
    assert power_w[power_w > 0].min() >= 430


def test_sg_ready_never_blocks_for_more_than_two_hours():
    home = heated(control="sg_ready")
    bench = Bench(home, plant_of(home))
    bench.plant.heat_pump.air_c = bench.plant.heat_pump.walls_c = 27
    bench.run(5 * HOUR_S)
    times, states = zip(*((time, c["sg_ready"]) for time, c in bench.commands_to("heat_pump")), strict=True)
    assert states == (1, 2, 1, 2, 1)
    assert np.diff(times).max() <= 2 * HOUR_S


def test_a_thermostat_that_rounds_and_echoes_late_is_not_taken_for_a_hand():
    bench, shown = Bench.learned(heated()), [21, 21]

    def late_and_in_fahrenheit(readings):
        shown.append((round(readings["heat_pump"]["setpoint_c"] * 1.8 + 32) - 32) / 1.8)
        readings["heat_pump"]["setpoint_c"] = shown[-2]
        return readings

    bench.restart(cleanly=True)
    bench.garble = late_and_in_fahrenheit
    for _ in range(16):
        bench.run(900)
        assert not bench.device("heat_pump").overridden
    assert len(set(shown)) > 2


def test_a_night_setback_lets_it_cool_and_has_it_warm_by_morning():
    bench = Bench.learned(heated(schedule=NIGHTS))
    bench.inbox += forecasts(bench.plant.world, START + 12 * HOUR_S)
    bench.prices([0.2])
    bench.run_until(START + 28 * HOUR_S)
    times, _, _, air_c, _ = np.array(bench.trace).T
    assert air_c[(times > START + 19 * HOUR_S) & (times < START + 26 * HOUR_S)].min() < 19.5
    assert air_c[times >= START + 27 * HOUR_S].min() >= 19.5
    assert air_c[times < START + 19 * HOUR_S].mean() > 20.6


@pytest.mark.parametrize("night", [(2026, 3, 28, 22), (2026, 10, 24, 22)])
def test_an_entry_at_half_past_two_takes_effect_once_when_the_clocks_change(night):
    bench = Bench(heated(schedule=[{"at": "02:30", "preferred_c": 22}, {"at": "12:00"}]))
    preferred = band(bench, slot_of(datetime(*night, tzinfo=UTC).timestamp()), 32)[PREFERRED]
    assert [value for value, _ in groupby(preferred)] == [21, 22]


def test_adjustments_teach_a_taste_that_stays_inside_the_band_and_survives_a_restart():
    home = heated()
    bench = Bench(home, plant_of(home), step_s=300)
    for day in range(2):
        bench.run_until(START + day * DAY_S + 900)
        bench.plant.heat_pump.setpoint_c = 28 - 13 * (bench.plant.heat_pump.setpoint_c > 27)
        bench.run(600)
    bench.restart()
    preferred = band(bench, slot_of(START), 96)[PREFERRED]
    assert 21.8 < preferred[2] <= 22.5
    assert preferred[40] == 21


def test_the_weeks_pattern_of_presence_lowers_the_band_only_while_nobody_is_home():
    bench = Bench.learned(heated(away={"min_c": 17, "preferred_c": 18}))
    household = bench.gateway.household
    floor = band(bench, slot_of(START), 96, household.presence)[FLOOR]  # a Tuesday, from 04:00
    assert set(floor[24:48]) == {17}
    assert set(floor[:16]) == set(floor[52:]) == {19.5}
    saturday = band(bench, slot_of(START + 4 * DAY_S), 96, household.presence)[FLOOR]
    assert set(saturday) == {19.5}

    bench.run_until(START + 7 * HOUR_S)
    assert bench.device("heat_pump").floor == 17
    bench.garble = lambda readings: readings | {"living_room": readings["living_room"] | {"motion": True}}
    bench.run(180)
    assert bench.device("heat_pump").floor == 19.5


def test_two_rooms_each_keep_their_own_band():
    study = {"kind": "hvac", "room": "study", "neighbour": "living_room", "rated_w": 1800}
    study["comfort"] = {"min_c": 16, "preferred_c": 17, "max_c": 19}
    home = home_of("living_room", "outside", "heat_pump", study={"kind": "room_sensor"}, second=study)
    bench = Bench(home, plant_of(home, second=(pump := HeatPump(own_setpoint_c=17))), step_s=120)
    bench.garble = lambda readings: readings | {"study": {"temperature_c": round(pump.air_c, 1)}}
    bench.run(10 * HOUR_S)
    assert 16 <= pump.air_c <= 19.3
    assert 19.5 <= bench.plant.heat_pump.air_c <= 22.8
    assert bench.failures == []
    assert len(bench.commands_to("second")) > 3


def test_a_heater_that_takes_any_power_is_raised_gradually_as_the_room_nears_the_edge():
    home = heated(control="power", min_share=0.05, min_on_s=0, min_off_s=0)
    bench = Bench(home, plant_of(home))
    bench.run(120)
    heater, least_w = bench.device("heat_pump"), []
    for above_edge_k in 0.15, 0.099, 0.05, 0:
        heater.level = heater._slow_level = heater._earned_now[0] + above_edge_k
        least_w.append(heater.power_range(SLOT_S).low_w)
    assert least_w == pytest.approx([0, 90, 900, 1800])


def test_with_no_thermostat_no_ripple_is_planned_past_the_band():
    bench = Bench.learned(heated(control="power", rated_w=1800))
    bench.prices(prices := [0.01] * 12 + [2.0], prices)
    assert 22 < bench.gateway.plan.courses["heat_pump"].max() <= 22.5
