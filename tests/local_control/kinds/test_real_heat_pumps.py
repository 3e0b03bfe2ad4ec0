"""A setpoint is a nudge to a machine that runs by itself."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest

from local_control.learning.heat_pump import HeatPumpHabits, HeatPumpWatcher, Sample
from local_control.learning.room import RoomModel
from simulator.devices import HeatPump
from simulator.forecasts import forecasts
from simulator.real_devices import BlownAirHeatPump, Delay, InverterHeatPump, RealBattery
from simulator.world import World
from tests.support.bench import DAY_S, HOUR_S, START, Bench, home_of, plant_of
from tests.support.real_homes import delivered_share, home_with, starts

pytestmark = pytest.mark.days

PUMPS = {"inverter": InverterHeatPump, "blown air": BlownAirHeatPump}


def heated(pump, time=START, outdoor_c=2, **settings):
    home = home_of("living_room", "outside", heat_pump={"rated_w": pump.rated_w} | settings)
    plant = plant_of(home, time, heat_pump=pump)
    plant.world = World(mean_outdoor_c=outdoor_c)
    return home, plant


@cache
def _lived(kind):
    home, plant = heated(PUMPS[kind](), START - 4.5 * DAY_S, min_on_s=240, min_off_s=240)
    bench = Bench(home, plant, step_s=60)
    while plant.time < START - DAY_S / 2:
        plant.obey("heat_pump", {"setpoint_c": 20.5 + plant.time // (5 * HOUR_S) % 3 / 2})
        now = plant.time + 60
        inbox = forecasts(plant.world, now) if now % DAY_S == 0 else []
        bench._keep(bench.gateway.react(now, plant.run_until(now), inbox).records)
    bench.restart()
    bench.inbox += forecasts(plant.world, plant.time)
    bench.run_until(START)
    bench.restart(cleanly=True)
    return bench


def lived(kind):
    """After four days of watching, and half a day of steering."""
    old = _lived(kind)
    records = [(table, key, value) for table, rows in old.saved.items() for key, value in rows.items()]
    bench = Bench(old.home, deepcopy(old.plant), records)
    bench.inbox += forecasts(bench.plant.world, START)
    return bench


def test_what_a_kelvin_does_to_an_inverter_is_learned_and_survives_a_restart():
    habits = lived("inverter").device("heat_pump").memory.habits
    assert habits.modulates
    assert habits.per_k == pytest.approx(0.37, abs=0.1)
    assert habits.pause_s == pytest.approx(200, abs=70)
    assert not habits.has_backup


@pytest.mark.parametrize("kind", PUMPS)
def test_it_avoids_dear_hours_with_few_starts_few_writes_and_no_backup_heater(kind):
    bench = lived(kind)
    alone, began = deepcopy(bench.plant), bench.plant.heat_pump.starts
    backup_wh = getattr(alone.heat_pump, "backup_wh", 0)
    bench.prices(([0.15] * 4 + [0.6] * 2) * 5)
    bench.run(12 * HOUR_S)
    alone.run_until(bench.time)
    power_w, air_c = bench.power_w("heat_pump").reshape(2, 6, 60), np.array(bench.trace)[:, 3]
    assert power_w[:, 4:].mean() < {"inverter": 0.45, "blown air": 0.75}[kind] * power_w[:, :4].mean()
    assert 19.3 <= air_c.min() <= air_c.max() <= 23
    assert bench.plant.heat_pump.starts - began <= alone.heat_pump.starts - began + 2
    assert len(bench.commands_to("heat_pump")) <= 30
    assert getattr(bench.plant.heat_pump, "backup_wh", 0) == backup_wh
    assert (bench.failures, bench.faults) == ([], [])


@pytest.mark.parametrize("kind", PUMPS)
def test_what_it_offers_is_delivered(kind):
    bench, events = lived(kind), []
    bench.prices([0.2])
    for side in ("up", "down") * 3:
        bench.run(HOUR_S)
        events.append(delivered_share(bench, side))
    asked_w, shares = np.array(events).T
    assert asked_w.mean() > 0.15 * bench.plant.heat_pump.rated_w
    assert np.average(np.minimum(shares, 1), weights=asked_w) > 0.9


def test_an_inverter_that_starts_weaker_than_it_stopped_is_offered_for_less():
    habits, watcher = HeatPumpHabits(ramps=2, start_miss=0), HeatPumpWatcher()
    for minute, (share, setpoint) in enumerate([(0.65, 22)] * 5 + [(0, 18)] * 60 + [(0.45, 22)] * 5):
        watcher.hear(habits, Sample(60 * minute, share, setpoint, 21))
    assert habits.start_miss == pytest.approx(0.05)

    def offered_w(start_miss):
        bench = lived("inverter")
        bench.device("heat_pump").memory.habits.start_miss = start_miss
        bench.prices([0.9] * 2 + [0.1] * 30)
        bench.run(1300)
        return bench.offer.max_w[1] - bench.offer.baseline_w[1]

    assert offered_w(0.2) < offered_w(0) - 200


def test_a_battery_takes_the_room_under_the_fuse_that_an_inverter_has_not_reached_yet():
    slow, battery = InverterHeatPump(rated_w=4000, lag_s=400), RealBattery(soc=0.3, delay=Delay(0))
    tables = {"living_room": {}, "heat_pump": {"rated_w": 4000}, "grid": {"max_import_w": 5500}}
    bench = home_with({"heat_pump": slow, "battery": battery}, 400, step_s=20, **tables)
    pump = bench.device("heat_pump")
    pump.memory.habits = HeatPumpHabits(ramps=2, most_need_k=3, up_per_s=0.0008)
    pump.model = RoomModel(earned=1)
    bench.prices([0.5] * 2 + [0.1] * 30)
    asked_w, share = delivered_share(bench, "down")
    assert asked_w == 5500
    assert share > 0.95
    assert bench.power_w("grid").max() < 1.02 * 5500


def test_a_backup_heater_that_comes_in_early_is_noticed_and_then_left_out():
    pump = BlownAirHeatPump(backup_from_k=0.9)
    bench = Bench(*heated(pump, min_on_s=240, min_off_s=240))
    bench.prices([0.1, 0.5] * 8)
    bench.run(5 * HOUR_S)
    first_wh = pump.backup_wh
    bench.run(7 * HOUR_S)
    assert bench.device("heat_pump").memory.habits.has_backup
    assert 0 < first_wh < 2500
    assert pump.backup_wh - first_wh < 300


def test_a_thermostat_that_would_stop_the_compressor_too_soon_is_held_up():
    bench = lived("blown air")
    bench.plant.world, bench.plant.heat_pump.air_j_k = World(mean_outdoor_c=9), 2.2e6
    bench.inbox += forecasts(bench.plant.world, START)
    bench.device("heat_pump").settings = bench.device("heat_pump").settings.changed({"min_on_s": 300})
    bench.run(8 * HOUR_S)
    edges = np.flatnonzero(
        np.diff((bench.power_w("heat_pump", START + 2 * HOUR_S) > 0) * 1, prepend=1, append=1)
    )
    runs_min = np.diff(edges)[1::2]
    assert len(runs_min) >= 3
    assert runs_min.min() >= 5


@pytest.mark.parametrize("kind", [HeatPump, InverterHeatPump])
def test_making_hot_water_is_no_fault(kind):
    class Combined(kind):
        def drive(self, world, time, seconds):
            hot_water = time % (4 * HOUR_S) < 3000
            return (1.3 * self.rated_w, 0) if hot_water else super().drive(world, time, seconds)

    bench = Bench(*heated(Combined(), outdoor_c=6), step_s=120)
    bench.prices([0.1, 0.4] * 10)
    bench.run(16 * HOUR_S)
    assert not any(status.faults for status in bench.messages["status"])
    assert np.array(bench.trace)[:, 3].min() > 19.4
    assert starts(bench.power_w("heat_pump")) >= 4


@pytest.mark.parametrize("kind", PUMPS)
def test_one_that_is_switched_off_is_named_and_not_offered(kind):
    bench = lived(kind)
    bench.plant.heat_pump.drive = lambda *_: (0, 0)
    bench.run(5 * HOUR_S)
    assert [fault.partition(";")[0] for fault in bench.faults] == ["heat_pump: does not follow its commands"]
    assert bench.offer.min_w == bench.offer.max_w
