import numpy as np
import pytest

from local_control.learning.room import Drive, RoomModel, fit_room, look_ahead
from local_control.learning.tank import TankModel, fit_tank, reserve_k, usual_draws_k
from simulator.home import VirtualHome
from tests.support.bench import START, Bench


@pytest.fixture(scope="module")
def lived():
    """Ten days of slots in which somebody keeps changing the thermostat."""
    plant, rng, rows = VirtualHome(START), np.random.default_rng(1), []
    for slot in range(10 * 96):
        if slot % 12 == 0:
            plant.obey("heat_pump", {"setpoint_c": rng.uniform(19, 23)})
        middle, readings = plant.time + 450, plant.run_until(plant.time + 900)
        weather = plant.world.outdoor_c(middle), plant.world.irradiance_w_m2(middle)
        room = readings["living_room"]["temperature_c"], readings["heat_pump"]["power_w"] / 1800
        rows.append(
            (*room, *weather, readings["hot_water"]["temperature_c"], readings["hot_water"]["power_w"])
        )
    return np.array(rows).T


def drive_of(lived):
    return Drive(1, 0.25, *lived[1:4], np.arange(lived.shape[1]) / 4 % 24)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_room_model_predicts_a_day_that_it_has_not_seen(lived, missing):
    air_c, drive = lived[0].copy(), drive_of(lived)
    air_c[:-97][np.random.default_rng(2).random(len(air_c) - 97) < missing] = np.nan

    def error_k(model):
        room = look_ahead(model, air_c[:-96], drive[:-96], drive[-96:], 21)
        return np.sqrt(np.mean((room.idle[:, 0] - air_c[-96:]) ** 2))

    model = fit_room(RoomModel(), air_c[:-96], drive[:-96])
    assert error_k(model) < min(0.2, error_k(RoomModel()) / 2)
    assert model.earned == 1
    assert 0.02 < min(model.errors_k) < max(model.errors_k) < 0.5


def test_a_room_that_makes_no_sense_earns_nothing(lived):
    noise_c = np.random.default_rng(3).normal(21, 1.5, lived.shape[1])
    assert fit_room(RoomModel(), noise_c, drive_of(lived)).earned == 0


def test_the_tank_is_learned_though_its_volume_was_given_wrong(lived):
    assert fit_tank(
        TankModel(k_per_kwh=1000 / (150 * 1.163), loss_per_slot=0.002, around=18), *lived[4:]
    ).k_per_kwh == pytest.approx(1000 / (200 * 1.163), rel=0.03)


def test_load_and_sun_are_forecast_from_the_homes_own_history():
    bench = Bench.learned()
    world, plan = bench.plant.world, bench.gateway.plan
    times = (plan.promise.slot + np.arange(96 * 5) / 5) * 900
    true_w = (
        np.array([world.load_w(t) - 3.4 * world.irradiance_w_m2(t) for t in times])
        .reshape(96, 5)
        .mean(axis=1)
    )
    assert np.abs(plan.rest.mean_w[:96] - true_w).mean() < 0.25 * true_w.std()


def test_a_load_that_is_far_above_the_usual_may_stay_for_hours():
    bench = Bench.learned()

    class Party(type(bench.plant.world)):
        def load_w(self, now):
            return 3500

    bench.plant.world = Party()
    bench.run(1800)
    rest = bench.gateway.plan.rest
    assert rest.mean_w[10] < 2500
    assert rest.mean_w[10] + rest.error_w(0.9)[10] > 2700


def test_no_reserve_is_held_for_a_shower_that_has_been_had():
    quarters, draws = np.arange(7 * 96 + 30) % 96, np.zeros(7 * 96 + 30)
    draws[96 * np.arange(8) + [26, 32, 28, 31, 27, 29, 30, 26]] = 10
    ahead = np.arange(30, 190) % 96
    usual = usual_draws_k(draws, quarters, ahead, 0)
    held = reserve_k(draws, quarters, 0, usual, ahead)
    assert held[: 96 + 20 - 30].max() < 1
    assert held[96 + 26 - 30] + usual[96 + 26 - 30 - 7 : 96 + 26 - 30 + 1].sum() > 9
    assert held[96 + 42 - 30 :].max() < 1
