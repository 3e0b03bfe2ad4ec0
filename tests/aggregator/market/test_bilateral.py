"""The bilateral way, on real networks. Each answer is checked with a power flow of its own."""

import json
from datetime import datetime

import numpy as np
import pytest
from click.testing import CliRunner

from aggregator.market import printing
from aggregator.market.bilateral import relieve
from aggregator.market.cli import market
from aggregator.market.contracts import Case, Contract
from tests.support.manual import ROOT

EXAMPLE = ROOT / "config/markets/bilateral.json"


def case(feeder, powers_w, limits=None, **terms):
    """One step, in which every home has the same contract."""
    homes = [
        {"id": home.name, "power_w": [float(power_w)]} | terms
        for home, power_w in zip(feeder.homes, np.broadcast_to(powers_w, len(feeder.homes)), strict=True)
    ]
    return Case.model_validate({"start": "2030-01-15T18:00+01:00", "limits": limits or {}, "homes": homes})


def flow_after(feeder, given, result, without=()):
    changes_w = {name: change_w for name, (change_w,) in result.changes_w.items() if name not in without}
    return feeder.flow([home.power_w[0] + changes_w.get(home.id, 0) for home in given.homes])


def behind(feeder, line):
    return np.array([line in home.path_ohm for home in feeder.homes])


def names(feeder, mask):
    return {home.name for home, chosen in zip(feeder.homes, mask, strict=True) if chosen}


@pytest.mark.parametrize("sign", [1, -1], ids=["import", "export"])
def test_an_overloaded_cable_is_relieved_by_the_homes_behind_it_alone(village, sign):
    street = behind(village, "line_3_1")
    given = case(village, sign * np.where(street, 13_000, 1000), {"min_pu": 0.8}, up_w=2000, down_w=3000)
    result = relieve(village, given)
    assert {(each.kind, each.place) for each in result.problems} >= {("overload", "line_3_1")}
    assert set(result.changes_w) <= set(result.effects) == names(village, street)
    assert {change_w for (change_w,) in result.changes_w.values()} == {-2000 if sign > 0 else 3000}
    assert result.passes
    assert flow_after(village, given, result).worst_pct <= 100


@pytest.mark.parametrize(("power_w", "limits"), [(6000, {"min_pu": 0.965}), (-6000, {"max_pu": 1.03})])
def test_a_voltage_is_mended_from_the_far_end_with_no_more_clusters_than_it_needs(village, power_w, limits):
    given = case(village, power_w, limits, up_w=4000, down_w=4000)
    result = relieve(village, given)
    farthest = max(village.homes, key=lambda home: sum(home.path_ohm.values()))
    assert {each.kind for each in result.problems} == {"voltage"}
    assert farthest.name in result.clusters[0].homes

    def within(flow):
        return given.limits.min_pu <= flow.lowest_pu <= flow.highest_pu <= given.limits.max_pu

    last = [cluster for cluster in result.clusters if cluster.taken][-1]
    assert (result.passes, within(flow_after(village, given, result))) == (True, True)
    assert not within(flow_after(village, given, result, without=last.homes))
    assert len(result.changes_w) < 30
    assert relieve(village, given).clusters == [
        each.model_copy(update={"score": pytest.approx(each.score)}) for each in result.clusters
    ]


def test_unbalance_is_mended_on_the_phase_that_causes_it(european):
    on_second = np.array([home.phases[1] for home in european.homes])
    given = case(european, 500 + 4000 * on_second, {"unbalance_pct": 1}, up_w=3000)
    result = relieve(european, given, clusters=3)
    assert {each.kind for each in result.problems} == {"phase"}
    assert set(result.effects) == names(european, on_second)
    assert result.passes
    assert flow_after(european, given, result).unbalance_pct.max() <= 1


def test_too_little_flexibility_leaves_the_problem_and_says_so(village):
    given = case(village, 7500, up_w=200)
    result = relieve(village, given)
    (before,), (after,) = result.problems, result.remaining
    assert (result.passes, after.place) == (False, "trafo 1")
    assert 100 < after.value < before.value
    assert "the power flow still fails" in printing.relief(given, result)


def test_a_cluster_that_overshoots_is_passed_over(village):
    given = case(village, 7200, up_w=20_000)
    result = relieve(village, given)
    assert (result.passes, result.changes_w, result.remaining) == (False, {}, result.problems)


@pytest.mark.parametrize(("power_w", "passes"), [(1000, True), (7500, False)])
def test_no_home_is_called_without_a_problem_or_without_contracts(village, power_w, passes):
    given = case(village, power_w, up_w=1000 * passes)
    result = relieve(village, given)
    assert (result.passes, result.clusters, result.changes_w) == (passes, [], {})
    assert ("passes as it is" in printing.relief(given, result)) == passes


@pytest.mark.parametrize(
    ("hours", "start", "allowed"),
    [
        (["22:00-06:00"], "23:55", True),
        (["22:00-06:00"], "05:50", True),
        (["22:00-06:00"], "05:51", False),
        (["7:00 - 9:00", "09:00-24:00"], "08:55", True),
        ([], "12:00", False),
    ],
)
def test_a_contracts_hours_must_hold_the_whole_step(hours, start, allowed):
    starts = [datetime.fromisoformat(f"2030-01-15T{start}+01:00")]
    assert (Contract(id="a", hours=hours).refusal(starts, 600) is None) == allowed


def test_the_example_heeds_contracts_availability_and_priority():
    result = json.loads(CliRunner().invoke(market, ["bilateral", str(EXAMPLE), "--json"]).output)
    assert result["passes"]
    assert result["left_out"] == {
        "load 11": "outside its hours",
        "load 14": "longer than its contract allows",
    }
    assert result["changes_w"]["load 17"] == [0, -3500, -3500]
    assert [cluster["score"] for cluster in result["clusters"]] == pytest.approx([4 / 7, 0.5, 0.3, 2 / 7])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("load 10", "Load10", "homes[1].id: kerber-village has no load 'Load10'; the nearest is 'load 10'"),
        ('"power_w": [6500, 7200, 7100],', "", "power_w: is missing, and 'load 0' has no forecast"),
        ("22:00-06:00", "22-6", "homes[2].hours[0]: must be a span such as"),
        ('"step_s"', '"limits": {"minpu": 1}, "step_s"', "limits.minpu: unknown key; the nearest known one"),
        ("kerber-village", "own.json", "/own.json: is no file"),
    ],
)
def test_a_malformed_case_gets_the_place_and_the_cause(tmp_path, old, new, message):
    (path := tmp_path / "case.json").write_text(EXAMPLE.read_text().replace(old, new))
    error = CliRunner().invoke(market, ["bilateral", str(path)]).exception
    assert (error.exit_status, message in str(error), str(tmp_path) in str(error)) == (2, True, True)
