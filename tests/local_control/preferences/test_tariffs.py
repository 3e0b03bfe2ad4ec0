import numpy as np
import pytest

from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.preferences.tariff import Month, Tariff
from local_control.vocabulary import SLOT_S, slot_of
from simulator.devices import Car
from simulator.forecasts import forecasts
from tests.support.bench import CONFIG, DAY_S, HOUR_S, START, Bench, home_of, plant_of

PLACE, SLOT = CONFIG.home.place, slot_of(START)  # a Tuesday, 04:00
CAR = {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "ready_by": "12:00"}


def with_battery(soc=0.5, *others, time=START, battery=None, **tariff):
    home = home_of(*others, battery=battery or {}, tariff=tariff)
    bench = Bench(home, plant_of(home, time))
    bench.plant.battery.soc = soc
    return bench


def charging_w(**tariff):
    home = home_of(car=CAR, tariff=tariff)
    bench = Bench(home, plant_of(home, car=Car(asked_w=0, away_h=(0, 0))))
    bench.prices([0.2, 0.1, 0.1, 0.1, 0.12, 0.12, 0.12, 0.2])
    return np.array(bench.offer.baseline_w[:32])


def test_time_of_use_follows_the_local_week():
    periods = [{"days": "Mon-Fri", "at": "07:00", "buy_eur_kwh": 0.4}, {"at": "23:00"}]
    buy = (
        Tariff(buy_eur_kwh=0.2, periods=periods).rates(PriceWeatherSeries(), PLACE, SLOT, 7 * 96).buy_eur_kwh
    )
    assert buy[[11, 12, 75, 76]].tolist() == [0.2, 0.4, 0.4, 0.2]
    assert set(buy[4 * 96 : 6 * 96]) == {0.2}


def test_market_prices_get_their_levy_and_vat():
    market = np.array([0.1, -0.05])
    buy, sell = Tariff(levy_eur_kwh=0.1, vat=0.21, export_fee_eur_kwh=0.02).retail(market, PLACE, SLOT)
    assert [*buy, *sell] == pytest.approx([0.242, 0.0605, 0.08, -0.07])
    assert Tariff(export="fixed", sell_eur_kwh=0.05).retail(market, PLACE, SLOT)[1].tolist() == [0.05, 0.05]


@pytest.mark.parametrize(("billed_by", "shifts"), [("quarter", True), ("hour", False)])
def test_nothing_is_shifted_inside_an_hour_that_is_billed_at_its_mean(billed_by, shifts):
    bench, prices = with_battery(billed_by=billed_by), [0.1, 0.5] * 200
    bench.prices(prices, prices, SLOT_S)
    assert (bench.planned_w("battery")[1:96].max() > 100) == shifts


def test_a_spread_that_losses_would_eat_leaves_the_battery_idle():
    bench = with_battery(0.13, battery={"wear_eur_kwh": 0})
    bench.prices([0.165, 0.176] * 24, [0.169] * 48)
    assert np.abs(bench.planned_w("battery")).max() < 1


def test_wear_has_a_price():
    for wear, cycles in (0.01, True), (0.1, False):
        bench = with_battery(0.13, battery={"wear_eur_kwh": wear})
        bench.prices([0.2, 0.3] * 24, [0.2, 0.3] * 24)
        assert (bench.planned_w("battery").min() < -100) == cycles


def test_a_surcharge_or_a_peak_charge_flattens_the_car():
    assert charging_w().max() > 7000
    assert charging_w(contracted_w=4000, surcharge_eur_kwh=0.1).max() == pytest.approx(4000, abs=1)
    assert charging_w(peak_eur_kw=4).max() < 3000
    assert charging_w(peak_eur_kw=4, peak_free_w=5000).max() == pytest.approx(5000, abs=10)


def test_the_month_remembers_its_peak_through_a_restart_and_starts_afresh():
    home = home_of(tariff={"peak_eur_kw": 4})
    bench = Bench(home, plant_of(home, START + 18 * DAY_S + 18 * HOUR_S), step_s=900)  # 28 February, 22:00
    bench.garble = lambda readings: {
        "grid": {"power_w": 6000 if bench.time < START + 18 * DAY_S + 19 * HOUR_S else 400}
    }
    bench.run(HOUR_S + 1800)
    bench.restart()
    assert bench.saved["state"]["month"]["peak_w"] == 6000
    bench.run(HOUR_S)
    month = Month(**bench.saved["state"]["month"])
    assert (month.name, month.peak_w, home.tariff.paid_peak_w(month)) == ("2026-03", 400, 4800)


def test_export_earns_nothing_once_the_months_credit_exceeds_its_energy_cost():
    tariff = Tariff(simplified_compensation=True, levy_eur_kwh=0.05)
    rates, levies = tariff.rates(PriceWeatherSeries(), PLACE, SLOT, 1), tariff.levies(PLACE, SLOT, 1)
    assert tariff.weighed(rates, levies, Month(energy_eur=10, credit_eur=9))[1] == 0.08
    assert tariff.weighed(rates, levies, Month(energy_eur=10, credit_eur=11))[1] < 0.001


def test_favouring_own_power_stores_the_sun_that_cost_alone_would_sell():
    exported_wh = {}
    for favour in "cost", "self_consumption":
        bench = with_battery(0.13, "solar", favour=favour)
        bench.inbox += forecasts(bench.plant.world, START)
        bench.prices([0.2], [0.19])
        exported_wh[favour] = -np.minimum(bench.offer.baseline_w[:96], 0).sum() / 4
    assert exported_wh["self_consumption"] < exported_wh["cost"] - 3000


def test_favouring_co2_charges_in_the_clean_hours():
    periods = [{"at": "08:00", "co2_g_kwh": 50}, {"at": "11:00"}]
    assert charging_w(periods=periods)[4:16].mean() > 5000
    assert charging_w(periods=periods, favour="co2")[16:28].mean() > 5000


def test_a_price_that_is_no_number_is_rejected_and_the_fallback_is_used_and_shown():
    bench = with_battery()
    bench.step_s = 900
    bench.send("prices", start=START, step_s=HOUR_S, buy_eur_kwh=[0.5, 0.6], sell_eur_kwh=[0.0, 0.0])
    refused = bench.prices([0.1, float("nan")])
    assert (refused.status, refused.reason) == ("rejected", "buy_eur_kwh[1]: should be a finite number")
    assert bench.gateway.plan.rates.buy_eur_kwh[[0, 4, 8, 96, 100]].tolist() == [0.5, 0.6, 0.28, 0.5, 0.6]
    bench.run(2 * HOUR_S)
    assert bench.faults == ["prices have not arrived; the day before's are used, and then the fixed tariff"]
