from datetime import datetime, timedelta

import numpy as np
import pytest

from local_control.flexibility.offer import SHORTFALL_SHARE, firm_w
from local_control.vocabulary import SLOT_S
from simulator.home import VirtualHome
from tests.support.bench import CONFIG, HOUR_S, Bench, home_without


def flexibility_w(offer):
    return np.subtract(offer.max_w, offer.min_w)


def test_the_first_answer_holds_an_offer_that_starts_with_the_slot_in_progress():
    bench = Bench()
    bench.step(200)
    assert bench.offer.start.timestamp() == bench.time - 200
    assert len(bench.offer.baseline_w) >= 96


def test_a_battery_is_offered_from_the_first_minute():
    bench = Bench(home_without("heat_pump", "hot_water"))
    bench.step()
    assert flexibility_w(bench.offer)[1] > 2500


def test_a_house_is_offered_as_far_as_its_model_has_earned():
    home = home_without("battery", "hot_water")
    new = Bench(home)
    new.run(SLOT_S)
    assert flexibility_w(new.offer).max() == 0
    assert flexibility_w(Bench.learned(home_without("battery")).offer).mean() > 1500


def test_the_band_holds_the_baseline():
    for offer in Bench.learned().messages["offer"]:
        assert np.all(
            np.less_equal(offer.min_w, offer.baseline_w) & np.less_equal(offer.baseline_w, offer.max_w)
        )
        assert np.all(np.less_equal(offer.baseline_p10_w, offer.baseline_p90_w))


def test_each_slot_starts_with_an_offer_and_no_id_is_used_twice():
    bench = Bench()
    bench.run(HOUR_S)
    bench.send("refresh")
    bench.inbox.append({"type": "refresh", "id": "in the same second"})
    bench.step(0)
    offers = bench.messages["offer"]
    assert len({offer.issued for offer in offers if offer.issued == offer.start}) == 4
    assert len({offer.id for offer in offers}) == len(offers)
    assert offers[-1].issued == offers[-2].issued


@pytest.mark.parametrize("day", ["2026-03-28", "2026-06-10", "2026-10-24"])
def test_from_ten_in_the_morning_it_reaches_the_end_of_tomorrow(day):
    ten = datetime.fromisoformat(f"{day}T10:00").replace(tzinfo=CONFIG.home.place.zone)
    bench = Bench(plant=VirtualHome(ten.timestamp()))
    bench.step()
    end = bench.offer.start.timestamp() + SLOT_S * len(bench.offer.baseline_w)
    assert end >= (ten.replace(hour=0) + timedelta(days=2)).timestamp()


@pytest.mark.parametrize("home", [home_without("grid"), home_without(participating=False)])
def test_nothing_is_offered_without_a_meter_or_consent(home):
    assert flexibility_w(Bench.learned(home).offer).max() == 0


def test_the_offer_stays_within_the_connection():
    grid = CONFIG.home.devices["grid"].model_copy(update={"max_import_w": 4500, "max_export_w": 1000})
    home = home_without()
    home.devices["grid"] = grid
    offer = Bench.learned(home).offer
    assert 4000 < max(offer.max_w[1:]) <= 4500
    assert -1000 <= min(offer.min_w[1:]) < -800


def test_the_margin_keeps_the_expected_shortfall_to_its_share():
    errors = np.sort(np.random.default_rng(1).laplace(size=2000))
    possible_w = np.array([100.0, 1000, 2000, 20_000])
    offered_w = firm_w(possible_w, np.tile(200 * errors, (4, 1)), np.full(4, SHORTFALL_SHARE))
    shortfall_w = np.maximum(200 * errors[:, None] - (possible_w - offered_w), 0).mean(axis=0)
    assert offered_w[0] == 0
    assert offered_w[3] == 20_000
    assert shortfall_w[1:3] / offered_w[1:3] == pytest.approx(SHORTFALL_SHARE, rel=0.1)
