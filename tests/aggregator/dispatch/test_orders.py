"""Activations, droop and caps for a group; the day-ahead position; and what homes may do wrong."""

import json

import numpy as np
import pytest

from aggregator.bidding.day_ahead import cheapest_changes_w
from aggregator.orders import ORDER, RefusedOrderError, read
from aggregator.settlement import doubts
from local_control.inbox import parse_command
from local_control.vocabulary import SLOT_S, iso, slot_of
from tests.support.pool import NOON, PaperHome, PaperPool, offer, report

pytestmark = pytest.mark.usefixtures("database")

GROUPS = {"street": ["street-*"], "nobody": []}


@pytest.fixture
def pool(tmp_path, database):
    homes = {
        "street-1": PaperHome(baseline_w=3000),
        "street-2": PaperHome(up_w=1000, down_w=1000),
        "farm": PaperHome(),
    }
    pool = PaperPool(homes, tmp_path, groups=GROUPS)
    yield pool
    assert [
        parse_command(c).refusal for home in homes.values() for c in home.heard if parse_command(c).refusal
    ] == []


def heard(pool, kind):
    pool.run(4)
    return {
        name: command
        for name, home in pool.homes.items()
        for command in home.heard
        if command["type"] == kind
    }


def test_an_activation_holds_through_slots_a_restart_and_a_failing_home_until_it_is_cancelled(pool):
    answer = pool.order("activate", 60, 3600, id="a", group="street", up_w=1500)
    assert (
        pool.order("activate", 0, 5, id="a", up_w=1)
        == answer
        == {"id": "a", "status": "accepted", "homes": 2, "remark": None}
    )
    pool.run(40)
    assert pool.delivered_w == 0
    pool.run(SLOT_S)
    assert pool.delivered_w == pytest.approx(-1500, rel=0.07)
    pool.restart()
    pool.homes["street-2"].able = 0
    pool.run(240)
    assert pool.changes_w() == {"street-1": pytest.approx(-1500, rel=0.1), "street-2": 0, "farm": 0}
    pool.order("cancel", target="a")
    pool.run(8)
    assert pool.delivered_w == 0
    pool.run(SLOT_S)
    assert pool.delivered_w == 0


def test_droop_is_shared_by_what_each_offers(pool):
    pool.order("droop", seconds=3600, group="street", capacity_w=900)
    assert {name: c["capacity_w"] for name, c in heard(pool, "droop").items()} == {
        "street-1": 600,
        "street-2": 300,
    }


@pytest.mark.parametrize(
    ("limit_w", "remark"), [(4000, None), (600, "the group can promise no less than 1000 W")]
)
def test_the_caps_of_a_group_add_up_to_its_limit(pool, limit_w, remark):
    assert pool.order("cap", seconds=3600, group="street", max_import_w=limit_w)["remark"] == remark
    caps_w = [command["max_import_w"] for command in heard(pool, "cap").values()]
    assert limit_w - 2 <= sum(caps_w) <= limit_w
    assert caps_w[0] >= min(limit_w, 1000)


def test_prices_reach_a_home_that_comes_later(pool):
    for price in 0.1, 0.2:
        series = {"start": iso(NOON), "step_s": 3600, "buy_eur_kwh": [price], "sell_eur_kwh": [0.0]}
        pool.controller.take(
            read(ORDER, json.dumps({"type": "prices", "id": f"p{price}", **series}).encode()), NOON
        )
    pool.homes["new"] = PaperHome()
    pool.say("new", "offer", offer(NOON))
    assert {name: command["buy_eur_kwh"] for name, command in heard(pool, "prices").items()} == {
        name: [0.2] for name in pool.homes
    }
    assert len(pool.homes["new"].heard) == 1


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        ("activate", {"up_w": 5001}, "the group offers 5000 W"),
        ("activate", {"up_w": 1, "down_w": 1}, "exactly one of"),
        ("activate", {"up_w": 1, "group": "stret"}, "must be one of street, nobody"),
        ("activate", {"up_w": 1, "group": "nobody"}, "no home in the group"),
        ("activate", {"up_w": 1, "start": -700}, "already passed"),
        ("activate", {"up_w": 1, "start": 1e8}, "beyond the homes' offers"),
        ("activate", {"up_w": "1"}, "up_w: should be a valid number"),
        ("droop", {"capacity_w": 2501}, "offers 2500 W of droop"),
        ("dance", {}, "does not match any of the expected tags"),
    ],
)
def test_a_bad_order_is_refused_with_its_cause_and_changes_nothing(pool, kind, fields, cause):
    with pytest.raises(RefusedOrderError, match=cause):
        pool.order(kind, seconds=600, **fields)
    assert pool.controller.step(pool.time) == []


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xff{", "Invalid JSON"),
        (b"[" * 60_000, "Invalid JSON"),
        (b" " * 70_000, "larger than the limit"),
        (offer(NOON, baseline_w=10**9), "baseline_w is beyond"),
        (
            offer(NOON, baseline_w=10**400, slots=96)
            | {k: [0] * 96 for k in ("min_w", "max_w", "baseline_p10_w", "baseline_p90_w")},
            "beyond all bounds",
        ),
        (offer(NOON, up_w=-5), "min_w <= baseline_w"),
        (offer(NOON, price=float("nan")), "up_eur_kwh is beyond"),
        (offer(NOON, max_w=[1]), "equally long"),
        (offer(NOON + 86_400), "clock is wrong"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_offer_takes_out_its_own_home_and_no_other(pool, payload, cause):
    pool.say("farm", "offer", payload)
    controller = pool.controller
    assert cause in " ".join(controller.pool.concerns(controller.pool.places["farm"], pool.time))
    assert (
        controller.pool.sums(range(slot_of(NOON), slot_of(NOON) + 1), controller.pool.available(NOON))[0, 0]
        == 3500
    )
    assert pool.order("activate", seconds=600, up_w=2000)["homes"] == 2


def test_a_flood_a_wild_meter_and_a_strange_name_affect_no_other_home(pool):
    pool.order("activate", seconds=800, group="street", up_w=1000)
    pool.say("../x", "offer", offer(NOON))
    pool.say("street-1", "telemetry", pool.homes["street-1"].telemetry(NOON) | {"power_w": 10**12})
    for _ in range(40):
        pool.say("farm", "offer", offer(NOON))
    pool.run(60)
    assert pool.delivered_w == pytest.approx(-1000, rel=0.1)
    assert "limit of 30 in a minute" in pool.controller.pool.members[2].trouble[1]
    assert len(pool.controller.pool) == 3


@pytest.mark.parametrize(
    "bad",
    [
        report(NOON + SLOT_S),
        report(NOON - 5),
        report(NOON - SLOT_S, 1e6, 1e6),
        report(NOON - SLOT_S, eta=2),
        report(NOON - SLOT_S, delivered_wh={"up": 900, "down": 0}),
    ],
)
def test_a_report_that_cannot_be_true_is_kept_for_a_person_and_not_paid(pool, bad):
    pool.say("farm", "report", bad)
    assert pool.settle() is None
    assert doubts.counts(pool.books) == {"refused": 1}
    assert "sent a bad report" in pool.controller.pool.members[2].trouble[1]


def test_balancing_on_a_case_solved_by_hand():
    """2 kW over the bid, then 2 under. 1 kW can be moved for 0.02 a kWh, which saves 0.10: so it is, once."""
    excess_w, settled = np.array([2000.0, -2000, 0]), np.array([[0.15] * 3, [0.05] * 3])
    each = np.ones((2, 3))
    assert cheapest_changes_w(excess_w, 1500 * each, 250 * each, 0.01 * each, settled) == pytest.approx(
        [-1000, 1000, 0]
    )
    assert cheapest_changes_w(excess_w, 1500 * each, 250 * each, 0.06 * each, settled) == pytest.approx(
        [0, 0, 0]
    )


def test_the_day_ahead_bid_closes_at_noon_and_is_then_kept_to_inside_each_flexgraph(tmp_path):
    homes = {
        "big": PaperHome(price=0.001),
        "small": PaperHome(price=0.0, wh=100),
        "dear": PaperHome(price=0.02),
    }
    pool = PaperPool(homes, tmp_path, NOON - 600, day_ahead={})
    pool.run(660, 60)
    pool.say("big", "offer", offer(pool.time, baseline_w=9000))
    pool.run(600, 60)
    assert (tmp_path / "bids/day-ahead-2026-02-11.csv").read_text().splitlines()[
        1
    ] == "1,2026-02-11T00:00:00+01:00,0.0015,0.000375"

    pool.time = (midnight := NOON + 12 * 3600) - 120
    pool.restart()
    baseline_w = [500, 2500, -1500, *[500] * 157]
    pool.say(
        "big",
        "offer",
        offer(pool.time, price=0.001)
        | {
            "baseline_w": baseline_w,
            "min_w": [w - 2000 for w in baseline_w],
            "max_w": [w + 2000 for w in baseline_w],
        },
    )
    cleared = {
        "type": "market",
        "id": "m",
        "start": iso(midnight),
        "step_s": 3600,
        "price_eur_kwh": [0.1] * 24,
    }
    pool.controller.take(read(ORDER, json.dumps(cleared).encode()), pool.time)
    pool.run(180, 10)
    assert pool.changes_w() == pytest.approx({"small": -400, "big": -1600, "dear": 0}, abs=5)
