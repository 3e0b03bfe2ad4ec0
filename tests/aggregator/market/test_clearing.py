"""Clearing, against the worked examples and against trying every subset."""

import itertools
import json
import random

import pytest

from aggregator.market.bids import Market
from aggregator.market.clearing import clear
from aggregator.orders import ORDER, read
from benchmarks.market import blocks, market_of
from tests.support.manual import ROOT
from tests.support.processes import osb

EXAMPLES = ROOT / "config/markets"


def market(requests, offers, **others):
    """In kW and hours. A request is (role, profile, price), and an offer (profile, price)."""
    return {
        "step_s": 3600,
        "requests": [
            {"id": f"r{index}", "role": role, "power_w": [1000 * kw for kw in profile], "eur_kwh": price}
            for index, (role, profile, price) in enumerate(requests)
        ],
        "offers": [
            {"id": f"o{index}", "power_w": [1000 * kw for kw in profile], "eur": price}
            for index, (profile, price) in enumerate(offers)
        ],
    } | others


def cleared(content, **others):
    return clear(Market.model_validate(content), **others)


def slot_is_allowed(content, accepted, slot):
    def powers(bids, role=None):
        return [bid["power_w"][slot] for bid in bids if bid["id"] in accepted and bid.get("role") == role]

    def towards(sign, watts):
        return sum(abs(each) for each in watts if each * sign > 0)

    asking = [each for each in content["requests"] if each["role"] == "dso" and each["power_w"][slot]]
    offered, wanted = powers(content["offers"]), powers(content["requests"], "brp")
    intraday = any(each["role"] == "brp" for each in content["requests"])
    if intraday and any(towards(sign, wanted) > towards(sign, offered) for sign in (1, -1)):
        return False
    if not asking:
        return "spare_w" not in content or sum(offered) <= content["spare_w"][slot]
    sign = asking[0]["power_w"][slot]
    if intraday and towards(-sign, offered) and any(each["id"] not in accepted for each in asking):
        return False
    return abs(sum(powers(asking, "dso"))) + towards(-sign, offered) <= towards(sign, offered)


def welfare_of(content, accepted):
    """None if the rules forbid it."""
    bids = content["requests"] + content["offers"]
    if not all(slot_is_allowed(content, accepted, slot) for slot in range(len(bids and bids[0]["power_w"]))):
        return None
    kwh_per_w = content["step_s"] / 3600 / 1000
    return sum(
        -bid["eur"] if "eur" in bid else bid["eur_kwh"] * kwh_per_w * sum(map(abs, bid["power_w"]))
        for bid in bids
        if bid["id"] in accepted
    )


def random_market(seed):
    """Few distinct powers and prices, so that ties and exact fits are common. Some miss by a watt."""
    draw = random.Random(seed)
    signs, size = draw.choices([-1, -1, 1, 0], k=draw.randint(1, 4)), draw.choice([1, 1, 1000])

    def profile(kws):
        return [size * draw.choice(kws) * (sign or draw.choice([-1, 1])) for sign in signs]

    requests = [
        ("dso", [size * sign * draw.choice([0, 5, 10]) for sign in signs], draw.choice([0.1, 0.3, 1]))
        for _ in range(draw.choice([0, 1, 1, 1, 1, 2]))
    ]
    requests += [("brp", profile([-5, 0, 0, 5]), draw.choice([0.1, 0.4])) for _ in range(seed % 3)]
    offers = [
        (profile([-5, 0, 0, 5, 5, 10]), size * draw.choice([-0.25, 0, 0.25, 0.5, 0.5, 1, 2]))
        for _ in range(draw.choice([0, 3, 5, 6, 7]))
    ]
    content = market(requests, offers, step_s=draw.choice([900, 3600]))
    for offer in content["offers"]:
        offer["power_w"][0] += draw.choice([-1, 0, 0, 0, 1])
    return content | draw.choice([{}, {"spare_w": [size * draw.choice([0, 5000, 10_000]) for _ in signs]}])


def check_against_every_subset(content):
    ids = [bid["id"] for bid in content["requests"] + content["offers"]]
    subsets = (set(each) for count in range(len(ids) + 1) for each in itertools.combinations(ids, count))
    best = max(welfare for each in subsets if (welfare := welfare_of(content, each)) is not None)
    result = cleared(content)
    assert result.welfare_eur == pytest.approx(best, abs=1e-6), content
    assert welfare_of(content, set(result.accepted)) == pytest.approx(best, abs=1e-6), content
    assert (result.optimal, result.gap) == (True, 0)
    return result


def test_small_markets_agree_with_trying_every_subset():
    results = [check_against_every_subset(random_market(seed)) for seed in range(150)]
    states = [slot.state for result in results for slot in result.slots]
    assert min(map(states.count, ["green", "amber", "red"])) > 30


def test_the_day_ahead_example_refuses_the_cheap_offer_whose_rebound_does_not_fit():
    result = json.loads(osb("market", "clear", EXAMPLES / "day-ahead.json", "--json").stdout)
    assert (result["accepted"], result["welfare_eur"]) == (["grid", "a", "e"], 5)
    assert result["pay_eur"] == {"a": 2, "e": 2}
    assert [slot["state"] for slot in result["slots"]] == ["amber", "amber", "green"]


@pytest.mark.parametrize(
    ("price", "accepted", "welfare_eur"), [(0.25, "r0 r1 r2 o0 o1 o2", 3.3), (0.15, "r0 r2 o1", 2.9)]
)
def test_the_intraday_example(price, accepted, welfare_eur):
    requests = [("dso", [-10], 0.3), ("brp", [5], price), ("brp", [-5], 0.18)]
    result = cleared(market(requests, [([5], 0.25), ([-10], 1.0), ([-5], 0.6)]))
    assert (result.market, result.accepted, result.welfare_eur) == ("intraday", accepted.split(), welfare_eur)


def test_nothing_trades_against_a_grid_operator_that_is_unserved():
    result = cleared(market([("dso", [-10], 0.3), ("brp", [5], 9)], [([5], 0.1), ([-5], 0.1)]))
    assert (result.accepted, result.slots[0].state, result.slots[0].unserved_w) == ([], "red", -10_000)


def test_a_balance_partys_purchase_lessens_what_is_unserved():
    result = cleared(market([("dso", [-10], 0.3), ("brp", [-4], 0.3)], [([-4], 0.1)]))
    assert (result.accepted, result.slots[0].unserved_w) == (["r1", "o0"], -6000)


@pytest.mark.parametrize("kw", [10, 1e4, 1e7])
def test_a_watt_short_is_short(kw):
    offers = [([-kw / 2, 0], 1), ([-kw / 2 + 0.001, 0], 1), ([-kw, kw + 0.001], 1), ([-kw, kw], 2.5)]
    assert cleared(market([("dso", [-kw, 0], 1)], offers, spare_w=[0, 1000 * kw])).accepted == ["r0", "o3"]


def test_decimal_fractions_that_add_up_are_enough():
    content = market([("dso", [-0.0008], 1e4)], [([-0.0001], 1), ([-0.0007], 1)])
    assert [slot.state for slot in cleared(content).slots] == ["amber"]


def test_a_tie_serves_the_grid_operator_and_takes_no_needless_offer():
    result = cleared(market([("dso", [-10, 0], 0.3)], [([-10, 0], 3), ([0, -1], 0), ([-1, 0], 0)]))
    assert (result.accepted, result.welfare_eur) == (["r0", "o0"], 0)


def test_red_slots_become_caps_that_the_aggregator_reads():
    content = market(
        [("dso", [-10, -20, 0, 30, -50], 0.3)],
        [],
        start="2030-03-31T01:00+01:00",
        group="village",
        baseline_w=[110_000, 120_000, 0, -80_000, 40_000],
    )
    printed = json.loads(cleared(content).model_dump_json())["caps"]
    caps = [read(ORDER, json.dumps(cap).encode()) for cap in printed]
    assert [(cap.start.hour, cap.end.hour, cap.max_import_w, cap.max_export_w) for cap in caps] == [
        (0, 2, 100_000, None),
        (3, 4, None, 50_000),
        (4, 5, 0, None),
    ]
    assert {cap.group for cap in caps} == {"village"}
    other_group = cleared(content | {"group": "town"}).caps
    assert len({cap.id for cap in caps + other_group}) == 6


def test_a_large_market_that_is_cut_short_keeps_the_rules_and_states_its_gap():
    content = market_of(blocks, 0, balance_parties=30)
    result = cleared(content, time_limit_s=0.5)
    assert welfare_of(content, set(result.accepted)) == pytest.approx(result.welfare_eur)
    assert not result.optimal
    assert result.bound_eur > 402.8  # an outcome that a longer search finds
    assert result.gap == pytest.approx(1 - result.welfare_eur / result.bound_eur)
