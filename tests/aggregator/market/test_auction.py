"""The auction, against its worked example and against trying every subset."""

import itertools
import json
import random
from fractions import Fraction

import pytest

from aggregator.market import printing
from aggregator.market.auction import Auction, hold
from aggregator.market.documents import read_document
from benchmarks.market import auction_of
from common.errors import BadInputError
from tests.support.manual import ROOT
from tests.support.processes import osb

EXAMPLE = ROOT / "config/markets/auction.json"


def example(scores=(1, 1, 1, 1), **tender):
    content = json.loads(EXAMPLE.read_text())
    bids = [bid | {"score": score} for bid, score in zip(content["bids"], scores, strict=False)]
    return {"tender": content["tender"] | tender, "bids": bids}


def held(content, **others):
    return hold(Auction.model_validate(content), **others)


def response_w(bid, time_s):
    if time_s > bid["duration_s"]:
        return 0
    return bid["power_w"] * (time_s / bid["rise_s"] if time_s < bid["rise_s"] else 1)


def cost_of(tender, bids, printed):
    """None if they may not win. Times are multiples of 10 s, so those and the instants after them decide."""
    moments = (step + Fraction(after, 10**12) for step in range(0, 70, 10) for after in (0, 1))
    if (
        any(sum(response_w(bid, time) for bid in bids) < response_w(tender, time) for time in moments)
        or any(bid["score"] < tender.get("min_score", 0) for bid in bids)
        or sum(b["score"] * b["power_w"] for b in bids)
        < tender.get("min_scored_volume", 0) * tender["power_w"]
    ):
        return None
    total = 0
    for bid in bids:
        slowest, volume = max(tender["rise_s"], bid["rise_s"]), bid["power_w"] / tender["power_w"]
        kappa = 0.4 * (tender["rise_s"] / slowest if slowest else 1)
        kappa += 0.4 * min(tender["duration_s"], bid["duration_s"]) / tender["duration_s"]
        total += kappa + 0.2 * volume if printed else (kappa + 0.2 * min(volume, 1)) * bid["power_w"] / 1e6
    return total * max(bid["eur_mw"] for bid in bids)


def random_auction(seed):
    draw = random.Random(seed)

    def response(rises_s, durations_s, megawatts):
        power_w = draw.choice(megawatts) * 10**6 - draw.choice([0, 0, 0, 1])
        return {"rise_s": draw.choice(rises_s), "duration_s": draw.choice(durations_s), "power_w": power_w}

    thresholds = draw.choice([{}, {}, {"min_score": 0.75}, {"min_scored_volume": 1.25}])
    bids = [
        response([0, 10, 20, 30, 60], [10, 30, 40, 60, 60, 60], [10, 20, 30, 60, 90])
        | {"id": f"b{index}", "eur_mw": draw.randint(0, 12), "score": draw.choice([0.5, 0.75, 1])}
        for index in range(draw.choice([0, 4, 5, 6, 7]))
    ]
    return {"tender": response([0, 20, 30, 50], [40, 60], [30, 60]) | thresholds, "bids": bids}


def check_against_every_subset(content):
    tender, bids, result = content["tender"], content["bids"], held(content)
    subsets = [each for count in range(len(bids)) for each in itertools.combinations(bids, count + 1)]
    allowed = [each for each in subsets if cost_of(tender, each, False) is not None]
    assert result.covered == bool(allowed), content
    for award, printed in [(result, False), (result.printed, True)] if allowed else []:
        best = pytest.approx(min(cost_of(tender, each, printed) for each in allowed), abs=1e-8)
        winners = [bid for bid in bids if bid["id"] in award.accepted]
        assert (award.cost_eur, cost_of(tender, winners, printed), award.gap) == (best, best, 0), content
        assert award.price_eur_mw == max(bid["eur_mw"] for bid in winners)
    return result


def test_small_auctions_agree_with_trying_every_subset():
    sizes = [len(check_against_every_subset(random_auction(seed)).accepted) for seed in range(50)]
    assert min(map(sizes.count, [0, 1, 2])) > 3


def test_the_worked_example_in_both_forms():
    result = json.loads(osb("market", "auction", EXAMPLE, "--json").stdout)
    assert (result["accepted"], result["price_eur_mw"]) == (["battery", "homes", "hydro"], 12)
    assert result["cost_eur"] == pytest.approx(1381.33, abs=0.005)
    assert list(result["kappa"].values()) == pytest.approx([0.7111, 0.8889, 0.7333, 1], abs=5e-5)
    assert (result["printed"]["accepted"], result["printed"]["cost_eur"]) == (["gas"], 20)


def test_a_score_lessens_the_pay_and_not_the_cost():
    result = held(example(scores=(1, 0.9, 1, 1)))
    assert (result.pay_eur["homes"], round(result.cost_eur, 2)) == (384, 1381.33)


@pytest.mark.parametrize(
    ("threshold", "accepted", "low"),
    [
        ({"min_score": 0.5}, "battery homes hydro", ""),
        ({"min_score": 0.51}, "gas", "homes"),
        ({"min_scored_volume": 1.5}, "battery gas", ""),
    ],
)
def test_the_thresholds_on_scores(threshold, accepted, low):
    result = held(example(scores=(1, 0.5, 1, 1), **threshold))
    assert (result.accepted, result.below_min_score) == (accepted.split(), low.split())


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (example(scores=(1, 1)), "at 600 s, all bids together are 50,000 kW short"),
        (example(rise_s=0), "at 0 s, all bids together are 90,000 kW short"),
        (example(min_scored_volume=3), "are 30,000 kW short of min_scored_volume"),
    ],
)
def test_a_tender_that_cannot_be_covered_says_where_it_fails(content, reason):
    result = held(content)
    assert (result.covered, result.accepted, result.price_eur_mw, result.cost_eur) == (False, [], None, None)
    assert reason in printing.auction(result)


def test_an_auction_that_is_cut_short_is_covered_and_states_its_gap():
    content = auction_of(0)
    result = held(content, time_limit_s=0.2)
    winners = [bid for bid in content["bids"] if bid["id"] in result.accepted]
    for time_s in range(content["tender"]["duration_s"] + 1):
        assert sum(response_w(bid, time_s) for bid in winners) >= response_w(content["tender"], time_s)
    assert (result.optimal, 0 < result.gap <= 1) == (False, True)
    assert "time ran out" in printing.auction(result)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"gas"', '"homes"', r"bids\[3\].id: 'homes' is also the id of bids\[1\]"),
        ('{"rise_s', '{"minscore": 1, "rise_s', "tender.minscore: .* nearest known one is 'min_score'"),
        (": 8}", ': 8, "score": 90}', r"bids\[0\].score: must be less than or equal to 1, not 90"),
        ("600,", "0,", r"bids\[0\].duration_s: must be greater than or equal to 0.001"),
    ],
)
def test_a_malformed_auction_gets_the_place_and_the_cause(tmp_path, old, new, message):
    (path := tmp_path / "a.json").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(BadInputError, match=message):
        read_document(path, Auction)
