import numpy as np
import pytest

from local_control.messages import Prices
from local_control.models.linear_programme import SolverError
from local_control.models.power_range import Heater
from local_control.models.thermal import Needs, ThermalDynamics, ThermalHorizonModel
from local_control.preferences.price_weather import BUY, PriceWeatherSeries
from local_control.scheduling import plan as planning
from local_control.scheduling.optimiser import Problem, cheapest
from local_control.vocabulary import RELEASE, SLOT_S, slot_of
from simulator.devices import HeatPump
from simulator.forecasts import forecasts
from simulator.home import VirtualHome
from simulator.world import World
from tests.support.bench import CONFIG, DAY_S, HOUR_S, START, Bench, home_without, iso


def test_a_day_costs_less_than_left_alone_and_nobody_gets_cold():
    steered, alone = Bench.learned(home_without("battery")), Bench.learned(home_without("battery"))
    for name in "heat_pump", "hot_water":
        alone.plant.obey(name, RELEASE)
    began, world, alone_eur = steered.time, steered.plant.world, 0

    def eur(time, power_w):
        return power_w * (world.buy_eur_kwh(time) if power_w > 0 else world.spot_eur_kwh(time)) / 60_000

    while alone.time < began + DAY_S:
        alone_eur += eur(alone.time, alone.plant.run_until(alone.time + 60)["grid"]["power_w"])
    steered.run(DAY_S)
    times, _, grid_w, air_c, water_c = np.array([row for row in steered.trace if row[0] >= began]).T
    assert sum(map(eur, times, grid_w)) < 0.95 * alone_eur
    assert air_c.min() >= 19.5
    assert air_c.mean() >= 20.7
    assert water_c.min() >= 45
    writes = steered.commands_to("heat_pump")
    assert all(18.5 <= command["setpoint_c"] <= 23.5 for _, command in writes)
    assert len(writes) <= 60
    assert steered.failures == []


def test_a_battery_buys_low_and_sells_high():
    bench = Bench(home_without("heat_pump", "hot_water", "solar"))
    buy = [0.3] * 4 + [0.05] * 2 + [0.3] * 4 + [0.9] * 2 + [0.3] * 36
    bench.send("prices", start=START, step_s=HOUR_S, buy_eur_kwh=buy, sell_eur_kwh=[p - 0.02 for p in buy])
    hourly_w = np.reshape(bench.offer.baseline_w[:48], (12, 4)).mean(axis=1)
    assert hourly_w[4:6].min() > hourly_w[7] + 2000
    assert hourly_w[10:12].max() < hourly_w[7] - 2000


def test_a_room_below_its_band_is_heated_at_once_and_the_rest_is_still_planned():
    plant = VirtualHome(START)
    plant.heat_pump.air_c = plant.heat_pump.walls_c = 17
    bench = Bench(plant=plant)
    bench.run(HOUR_S)
    assert bench.power_w("heat_pump").all()
    assert bench.offer.max_w[2] - bench.offer.min_w[2] > 3000


def test_cooling_keeps_a_hot_room_in_its_band():
    home = home_without("battery", "hot_water")
    comfort = home.devices["heat_pump"].comfort.model_copy(
        update={"min_c": 23, "preferred_c": 25, "max_c": 26.5}
    )
    home.devices["heat_pump"] = home.devices["heat_pump"].model_copy(
        update={"mode": "cool", "comfort": comfort}
    )
    plant = VirtualHome(START, World(mean_outdoor_c=31), HeatPump(sign=-1, own_setpoint_c=25))
    bench = Bench(home, plant)
    bench.inbox += forecasts(plant.world, START)
    bench.run(14 * HOUR_S)
    air_c = np.array(bench.trace)[:, 3]
    assert 22.5 < air_c.min() < air_c.max() < 26.5
    assert len(bench.commands_to("heat_pump")) > 2


def test_when_plans_fail_the_last_one_runs_and_then_the_devices_are_released(monkeypatch):
    def fail(*_):
        raise SolverError("broken")

    bench = Bench.learned()
    monkeypatch.setattr(planning, "cheapest", fail)
    bench.run(HOUR_S)
    assert bench.faults == ["no new plan could be made; the log says why"]
    assert RELEASE not in [command for *_, command in bench.commands]
    bench.run(4 * HOUR_S)
    assert all(bench.commands_to(name)[-1][1] == RELEASE for name in ("heat_pump", "hot_water", "battery"))


def test_equal_input_gives_equal_output():
    first, second = Bench.learned(), Bench.learned()
    assert (first.messages, first.commands) == (second.messages, second.commands)


def test_a_plan_that_is_being_made_does_not_hold_up_an_activation():
    bench = Bench.learned()
    gateway, time = bench.gateway, bench.time + 1
    assert gateway.react(time, {}, [{"type": "refresh", "id": "r"}]).request
    window = {"start": iso(time), "end": iso(time + 600)}
    answer = gateway.react(
        time, {}, [{"type": "activate", "id": "a", "offer": bench.offer.id, "up": 1, **window}]
    )
    assert answer.commands["battery"]["power_w"] < -1000


def test_prices_of_different_steps_are_each_used_at_their_own():
    def prices(start, step_s, values):
        series = {"buy_eur_kwh": values, "sell_eur_kwh": values}
        return Prices(type="prices", id="p", start=iso(start), step_s=step_s, **series)

    price_weather = PriceWeatherSeries().told(prices(START, HOUR_S, [0.1, 0.2]), START)
    price_weather = price_weather.told(prices(START + HOUR_S, SLOT_S, [0.3, 0.4]), START)
    today = [0.1] * 4 + [0.3, 0.4, 0.2, 0.2]
    ahead = price_weather.ahead(BUY, slot_of(START), 104)
    assert ahead[:8].tolist() == ahead[96:].tolist() == today
    assert np.isnan(ahead[8:96]).all()


def test_an_unknown_price_lies_between_the_day_befores_and_the_weeks():
    week = [0.3] * 6 + [0.02]
    series = {"buy_eur_kwh": week, "sell_eur_kwh": week}
    news = Prices(type="prices", id="p", start=iso(START - 7 * DAY_S), step_s=DAY_S, **series)
    ahead = PriceWeatherSeries().told(news, START).ahead(BUY, slot_of(START), 160)
    assert ahead[[0, 95, 96, 159]] == pytest.approx([0.14, 0.14, 0.2, 0.2])


@pytest.mark.parametrize(("day", "slots"), [(1774738800, 92), (1792879200, 100)])
def test_a_day_with_a_clock_change_has_its_own_number_of_slots(day, slots):
    assert np.flatnonzero(CONFIG.home.place.week_quarters(slot_of(day), 120) % 96 == 0).tolist() == [0, slots]


def test_the_battery_does_not_give_to_a_heater_that_has_just_been_told_to_stop():
    bench = Bench.learned(home_without("solar"))
    bench.run(DAY_S)
    times, _, grid_w, *_ = np.array(bench.trace).T
    heat_w = bench.power_w("heat_pump")
    stops = np.flatnonzero((heat_w[:-1] > 1000) & (heat_w[1:] == 0) & (times[1:] % SLOT_S == 0)) + 1
    assert len(stops) > 3
    assert (grid_w[stops + 2] - grid_w[stops]).max() < 1000


def test_heat_for_the_mean_temperature_is_not_bought_early_at_a_higher_price():
    """A heavy house that a third of its heater's power would keep at its aim."""
    transition, heating = np.array([[0.88, 0.11], [0.02, 0.978]]), np.array([0.6, 0])
    states, idle = np.linalg.solve(np.eye(2) - transition, heating / 3), []
    aim, at_rest = states
    for _ in range(160):
        idle.append(states := transition @ states)
    band, none = (np.full(160, aim - 5), np.full(160, aim + 5)), np.zeros(160)
    room = ThermalHorizonModel(
        Heater(2000, False, 900, 0, 0),
        0,
        900,
        ThermalDynamics(1, np.array(idle), transition, heating, np.ones(160)),
        Needs(band, band, (1, at_rest), none + aim),
        least_duty=0,
    )
    buy = np.where(np.arange(160) < 32, 0.31, 0.3)
    power_w = cheapest({"room": room}, Problem(none, buy, none, none + 9000, none)).schedules["room"]
    assert power_w[:32].mean() < 300
