import json
from dataclasses import replace

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from hypothesis import given, settings
from hypothesis import strategies as st

from local_control.vocabulary import slot_of
from simulator.member import ROOM, WATER, home_of
from simulator.value import methods, money, replay
from simulator.value.example import write_example
from simulator.value.methods import Case
from simulator.value.stores import Store, stores_of
from tests.support.bench import START
from tests.support.processes import osb

ONE = np.ones(4)
PRICE = np.array([0.1, 0.1, 0.5, 0.3])
DEVICES = {
    "battery": {"kind": "battery", "capacity_wh": 5000, "max_charge_w": 2500, "max_discharge_w": 2500},
    "tank": {"kind": "water_heater", "rated_w": 2000, "volume_l": 150, "comfort": WATER},
    "pump": {"kind": "hvac", "room": "living_room", "rated_w": 2000, "comfort": ROOM},
    "car": {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400},
}


def worth(rest_kw, steps, efficiency=1):
    """Of a battery of 1 kWh and 2 kW, over four quarters."""
    battery = Store("b", "battery", "", 2 * ONE, 2 * ONE, 0 * ONE, ONE, 0 * ONE, 1, efficiency)
    case = Case(np.array(rest_kw, float), [battery], [slice(0, 4)])
    return case.savings_eur(steps, case.optimum_kw(steps)).sum()


def test_price_profile_by_hand():
    # 1 kWh is bought at 0.10. Half of it is given back at 0.50 and half at 0.30.
    assert worth([0] * 4, methods.price_profile(PRICE)) == pytest.approx(0.3)
    # Of that kWh, 0.81 comes back.
    assert worth([0] * 4, methods.price_profile(PRICE), 0.9) == pytest.approx(0.25 + 0.31 * 0.3 - 0.1)
    # The peak falls from 5 to 3 kW.
    assert worth([1, 1, 5, 1], methods.price_profile(0 * ONE, peak_eur_kw=4)) == pytest.approx(8)


def test_dual_supplier_by_hand():
    # 0.75 kWh of the surplus, which would have fetched 0.05, replaces what is bought at 0.40.
    rest_kw, own_kw, buy, sell = [-2, -2, 2, 1], np.array([2, 2, 0, 0]), 0.4 * ONE, 0.05 * ONE
    assert worth(rest_kw, methods.dual_supplier(buy, sell, own_kw, 0)) == pytest.approx(0.75 * 0.35)
    assert worth(rest_kw, methods.dual_supplier(buy, sell, own_kw, 0.15)) == pytest.approx(0.75 * 0.2)


def test_dual_imbalance_by_hand():
    short, long = np.array([-0.2, 0.6, 0.6, 0.9]), np.array([-0.3, 0, 0, 0.8])
    # Half a kWh is taken for a payment of 0.20, and given back for 0.80. More would cost 0.60, and
    # fetch nothing.
    assert worth(ONE, methods.dual_imbalance(ONE, short, long)) == pytest.approx(0.5)
    assert worth(ONE, methods.dual_imbalance(ONE, short, long, np.array([9, 0, 0, 0.4]))) == pytest.approx(
        0.1
    )


def test_capacity_by_hand():
    large, small = (
        Store("b", "battery", "", 2 * ONE, 2 * ONE, 0 * ONE, kwh * ONE, 0 * ONE) for kwh in (5, 0.5)
    )
    assert methods.reserve_kw([large, small], 4).tolist() == [4 + 2] * 4


def test_cost_and_benefit_by_hand():
    figures = money.appraisal(100, 70, 10, money.Assumptions(years=2, discount=0.1))
    assert (figures["npv_eur"], figures["payback_years"], figures["benefit_to_cost"]) == (4.13, 1.67, 1.04)
    assert figures["irr"] == pytest.approx((60 + np.sqrt(60**2 + 400 * 60)) / 200 - 1, abs=1e-4)
    losing = money.appraisal(100, 5, 10, money.Assumptions(discount=0))
    assert (losing["npv_eur"], losing["irr"], losing["payback_years"]) == (-175, None, None)


def random_case(seed, names, count=192):
    chance, home = np.random.default_rng(seed), home_of("h", {name: DEVICES[name] for name in names})
    rest_kw, price = chance.normal(0.3, 1, count), chance.normal(0.1, 0.08, count // 4).repeat(4)
    outdoor_c, slots = (
        chance.uniform(-12, 20) + chance.normal(0, 1, count),
        range(slot_of(START), slot_of(START) + count),
    )
    case = Case(
        rest_kw, list(stores_of(home, slots, outdoor_c)), [slice(0, count // 2), slice(count // 2, count)]
    )
    return replay.Replay(home, case, slots.start, price + 0.1, price, outdoor_c)


def bounds(run):
    case, own_kw = run.case, np.maximum(-run.case.rest_kw, 0)
    objectives = (
        methods.price_profile(run.buy),
        methods.dual_supplier(run.buy, run.sell, own_kw, 0.03, 2),
        methods.dual_imbalance(case.usual_kw, run.buy, run.sell, 3),
    )
    return np.array(
        [
            *(case.savings_eur(steps, case.optimum_kw(steps)).sum() for steps in objectives),
            methods.reserve_kw(case.stores, len(own_kw)).sum(),
        ]
    )


@settings(max_examples=20)
@given(st.integers(0, 999), st.sets(st.sampled_from(sorted(DEVICES)), min_size=1), st.floats(1, 3))
def test_more_flexibility_is_never_worth_less(seed, names, factor):
    run = random_case(seed, sorted(names))
    less, same, more = (
        bounds(replace(run, case=replace(run.case, stores=[s.sized(x) for s in run.case.stores])))
        for x in (0, 1, factor)
    )
    assert (less >= -1e-5).all()
    assert (same >= less - 1e-5).all()
    assert (more >= same - 1e-5).all()
    assert (bounds(random_case(seed, {"battery", *names})) >= same - 1e-5).all()


def test_the_replay_knows_nothing_of_the_future():
    run = random_case(1, DEVICES, 192)  # from 04:00, so that tomorrow begins at 80, and is published at 36
    later = np.arange(192)
    loaded = replace(run, case=replace(run.case, rest_kw=run.case.rest_kw + 3 * (later >= 60)))
    priced = replace(run, buy=run.buy + 0.4 * (later >= 80), sell=run.sell + 0.4 * (later >= 80))
    usual_kw, loaded_kw, priced_kw = (replay._part(each, 0, 192)[0] for each in (run, loaded, priced))
    assert loaded_kw[:60].tolist() == usual_kw[:60].tolist()
    assert priced_kw[:36].tolist() == usual_kw[:36].tolist()
    assert priced_kw[36:80].tolist() != usual_kw[36:80].tolist()


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    write_example(folder := tmp_path_factory.mktemp("example"))
    return folder


def value(folder, *options, meter="meter.csv", prices="prices.csv"):
    return osb(
        "value",
        folder / meter,
        "--prices",
        folder / prices,
        "--timezone",
        "Europe/Amsterdam",
        "--battery",
        10,
        *options,
    )


def test_a_week_is_valued_and_scaled_to_a_year_only_when_asked(example, tmp_path, open_page):
    week = (
        "--from",
        "2025-03-27",
        "--to",
        "2025-04-02",
        "--levy",
        "0,12",
        "--imbalance",
        example / "imbalance.csv",
    )
    figures = json.loads(value(example, *week, "--json").stdout)
    assert (figures["days"], figures["cost_benefit"]) == (6.96, None)
    for name in "dual_supplier", "capacity":
        assert (
            0.6 < figures["methods"][name]["achieved_eur"] / figures["methods"][name]["upper_bound_eur"] <= 1
        )

    said = value(example, *week, "--as-a-year", "--html", tmp_path / "value.html").stdout
    assert "scaled up to a year, as you asked" in said
    page = open_page((tmp_path / "value.html").as_uri())
    text = page.locator("main").inner_text()
    for words in (
        "upper bound",
        "(NPV)",
        "(IRR)",
        "device size x 2",
        "A battery of 10 kWh",
        "--discount",
        "scaled up",
    ):
        assert words in text
    assert page.locator("svg").count() == 3
    assert Axe().run(page).violations_count == 0


def test_what_is_missing_or_in_the_wrong_unit_is_named_with_its_dates(example, tmp_path):
    meter, prices = ((example / name).read_text().splitlines() for name in ("meter.csv", "prices.csv"))
    files = {
        "meter.csv": meter[:961],
        "prices.csv": prices[:961],
        "short.csv": prices[:481],
        "gappy.csv": meter[:97] + meter[385:961],
        "wh.csv": [meter[0].replace("kWh", "Wh"), *meter[1:961]],
        "kwh.csv": [prices[0].replace("mwh", "kwh"), *prices[1:961]],
    }
    for name, rows in files.items():
        (tmp_path / name).write_text("\n".join(rows))
    for result, cause in [
        (value(tmp_path, prices="short.csv"), "has no prices for 2025-01-06 00:00 to 2025-01-11 00:00"),
        (
            value(tmp_path, meter="gappy.csv"),
            "lacks 30% of the period, and 10% is the limit: 2025-01-02 00:00 to 2025-01-05",
        ),
        (
            value(tmp_path, meter="wh.csv"),
            "from 2025-01-01 00:00 to 2025-01-11 00:00, which is no home's; check --unit",
        ),
        (value(tmp_path, prices="kwh.csv"), "give --price-unit"),
        (value(tmp_path, "--from", "2026-01-01"), "holds 2025-01-01 00:00 to 2025-01-11 00:00"),
    ]:
        assert result.returncode == 2
        assert cause in result.stderr


def test_two_imbalance_prices_and_the_systems_imbalance_are_used(example, tmp_path):
    rows = [line.split(",") for line in (example / "imbalance.csv").read_text().splitlines()[1:300]]

    def bound(spread, mw):
        lines = (f"{time};{float(price) + spread};{price};{mw}" for time, price in rows)
        (tmp_path / "dual.csv").write_text("\n".join(["time;Price shortage;Price surplus;Volume MW", *lines]))
        result = value(
            example, "--to", "2025-01-03", "--imbalance", tmp_path / "dual.csv", "--no-replay", "--json"
        )
        return json.loads(result.stdout)["methods"]["dual_imbalance"]["upper_bound_eur"]

    assert bound(0, 100) > bound(60, 100) > bound(60, 0.001) > 0
