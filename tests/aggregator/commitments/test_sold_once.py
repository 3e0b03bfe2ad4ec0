"""Power and energy are sold once, whatever the product and the order of sale."""

import csv
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aggregator.orders import RefusedOrderError
from local_control.vocabulary import SLOT_S, slot_of
from tests.support.pool import NOON, PaperHome, PaperPool, offer

pytestmark = pytest.mark.usefixtures("database")
HOUR_S = 3600


def bidding(folder=None, **offered):
    """Ten homes of 2 kW each way, with a final bid of 12 kW in force."""
    pool = PaperPool({f"h{n}": PaperHome(**offered) for n in range(10)}, folder, afrr={"step_w": 100})
    pool.run(3 * SLOT_S, 60)
    return pool


def bid(pool, ahead_s=0):
    return pool.controller.bid(slot_of(pool.time + ahead_s))


def test_a_cap_over_a_final_bid_says_what_it_breaks_and_open_bids_give_way():
    pool = bidding()
    answer = pool.order("cap", seconds=2 * HOUR_S, max_import_w=7000)
    # The homes take 5 kW, so 2 kW is left of the 12 that were bid down.
    assert answer["shortfall_w"] == pytest.approx(10_000, abs=10)
    assert f"it leaves the final aFRR bid down {answer['shortfall_w']} W short" in answer["remark"]
    pool.run(4)
    assert pool.alarms()["short:bid:down"]["shortfall_w"] == answer["shortfall_w"]
    assert (bid(pool).down_w, bid(pool, 2 * HOUR_S).down_w) == (12_000, 12_000)
    assert 0 < bid(pool, HOUR_S).down_w < 2000
    pool.order("cancel", target=answer["id"])
    pool.run(4)
    assert (pool.alarms(), bid(pool, HOUR_S).down_w) == ({}, 12_000)


def test_what_a_cap_has_taken_cannot_be_ordered():
    pool = PaperPool({f"h{n}": PaperHome() for n in range(10)})
    pool.order("cap", HOUR_S, HOUR_S, max_import_w=7000)
    with pytest.raises(RefusedOrderError, match=r"offers 2000 W.*1000 W too little"):
        pool.order("activate", HOUR_S, 900, down_w=3000)
    with pytest.raises(RefusedOrderError, match="offers 2000 W of droop"):
        pool.order("droop", HOUR_S, 900, capacity_w=2500)
    assert pool.order("activate", 2 * HOUR_S, 900, id="later", down_w=3000)["remark"] is None
    answer = pool.order("cap", 2 * HOUR_S, 900, max_import_w=6000)
    assert "it leaves the order later 2000 W short" in answer["remark"]


@pytest.mark.parametrize("reflected", [False, True])
def test_droop_is_taken_out_once_whether_or_not_the_offers_show_it(tmp_path, reflected):
    pool = PaperPool({f"h{n}": PaperHome() for n in range(10)}, tmp_path)
    pool.order("droop", seconds=HOUR_S, capacity_w=6000)
    pool.run(8)
    for home in pool.homes.values() if reflected else ():
        home.offered = {"name": "o2", "up_w": 1400, "down_w": 1400, "droop_w": [400] * 160}
    pool.restart()
    with pytest.raises(RefusedOrderError, match="offers 4000 W of droop"):
        pool.order("droop", seconds=HOUR_S, capacity_w=4100)
    with pytest.raises(RefusedOrderError, match="offers 14000 W"):
        pool.order("activate", seconds=900, up_w=14_100)
    assert pool.order("activate", seconds=900, up_w=14_000)["remark"] is None


def test_tomorrow_that_is_booked_before_its_bids_exist_is_not_bid_again():
    homes = {f"h{n}": PaperHome(wh=100_000) for n in range(10)}
    pool = PaperPool(homes, time=NOON - 2 * HOUR_S - 600, afrr={"step_w": 100})
    pool.order("activate", 14 * HOUR_S + 600, 20 * HOUR_S, up_w=19_000)
    pool.run(900, 60)
    assert 0 < bid(pool, 20 * HOUR_S).up_w <= 1000
    assert bid(pool, 20 * HOUR_S).down_w == bid(pool, 2 * HOUR_S).up_w == 12_000


def test_energy_that_an_order_needs_is_not_bid_after_it_or_just_before_it():
    pool = bidding()
    assert pool.order("activate", 4 * HOUR_S, 2 * HOUR_S, up_w=19_000)["remark"] is None  # 38 of 40 kWh
    pool.run(4)
    assert bid(pool, 6 * HOUR_S).up_w == bid(pool, 4 * HOUR_S - SLOT_S).up_w == 2400
    assert bid(pool, 2 * HOUR_S).up_w == 12_000  # There is time to recharge.
    answer = pool.order("activate", 6 * HOUR_S - 4, HOUR_S, up_w=5000)
    assert (answer["remark"], answer["shortfall_w"]) == ("only 2000 W is promised for so long", 5000)


def test_an_order_may_not_take_the_energy_of_a_final_bid_or_of_a_later_order():
    pool = bidding(wh=1000)
    with pytest.raises(RefusedOrderError, match=r"would leave the final aFRR bid up \d+ W short"):
        pool.order("activate", seconds=HOUR_S, up_w=7000)
    pool = PaperPool({f"h{n}": PaperHome(wh=1000) for n in range(10)})
    pool.order("activate", 2 * HOUR_S, HOUR_S, id="first", up_w=9000)
    with pytest.raises(RefusedOrderError, match=r"would leave the order first \d+ W short"):
        pool.order("activate", HOUR_S, HOUR_S, up_w=5000)


def test_a_long_call_never_raises_the_bid_though_drained_homes_plan_to_recharge():
    pool, bids_w = bidding(), []
    for hour in range(12):
        bids_w.append(bid(pool).up_w)
        pool.run(SLOT_S, 60, up_w=1e6)
        for name, home in pool.homes.items():
            home.offered = {"name": f"o{hour}", "baseline_w": 2500, "up_w": 4000, "wh": 4000 - 360 * hour}
            pool.say(name, "offer", offer(pool.time, **home.offered))
    assert bids_w == sorted(bids_w, reverse=True)
    assert bids_w[-1] < bids_w[0] == 12_000
    pool.run(2 * HOUR_S, 60)
    assert bid(pool).down_w > 0 < bid(pool).up_w


def test_a_home_above_the_ceiling_is_left_out_of_the_bid_and_its_price():
    pool = PaperPool(
        {"dear": PaperHome(price=60, up_w=20_000, wh=40_000)} | {f"h{n}": PaperHome() for n in range(10)},
        afrr={},
    )
    pool.run(4)
    assert bid(pool, HOUR_S)[:2] == (12_000, 0.07)


def test_a_row_that_is_filed_as_final_never_changes(tmp_path):
    pool, final = PaperPool({f"h{n}": PaperHome() for n in range(10)}, tmp_path, NOON + 660, afrr={}), {}
    for minute in range(24):
        pool.run(60, 20)
        for row in csv.DictReader((tmp_path / "bids/afrr-2026-02-10.csv").read_text().splitlines()):
            if row["final"] == "yes" or row["start"] in final:
                assert final.setdefault(row["start"], row) == row
        for home in pool.homes.values():
            home.offered["up_w"] = 2000 + 200 * minute
        pool.time -= 15 * (minute == 10)
        pool.restart()
    assert len({row["up_mw"] for row in final.values()}) == 3


SALES = st.tuples(
    st.sampled_from([("activate", "up_w"), ("activate", "down_w"), ("droop", "capacity_w"), ("wait", "")]),
    st.integers(0, 8),
    st.integers(1, 6),
    st.integers(1, 16),
    st.sampled_from([None, "few"]),
)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(SALES, min_size=4, max_size=10))
def test_no_order_of_sales_takes_more_than_the_homes_have(sales):
    homes = {f"h{n}": PaperHome(wh=100_000) for n in range(10)}
    pool, sold = PaperPool(homes, afrr={"step_w": 100}, groups={"few": ["h[0-3]"]}), []
    for (kind, amount), first, slots, kw, group in sales:
        if kind == "wait":
            pool.run(SLOT_S, 100)
            continue
        with suppress(RefusedOrderError):
            pool.order(
                kind, first * SLOT_S, slots * SLOT_S, id=f"o{len(sold)}", group=group, **{amount: 1000 * kw}
            )
            sold.append(
                (amount, range(slot_of(pool.time) + first, slot_of(pool.time) + first + slots), kw, group)
            )
    pool.controller.step(pool.time)
    pool.controller.attend(pool.time)
    for slot in range(slot_of(pool.time), slot_of(pool.time) + 16):
        for side, bid_w in zip(("up_w", "down_w"), pool.controller.bid(slot)[::2], strict=True):
            taken = [
                (kw, group)
                for amount, slots, kw, group in sold
                if slot in slots and amount in (side, "capacity_w")
            ]
            assert 1000 * sum(kw for kw, _ in taken) + bid_w <= 20_000
            assert sum(kw for kw, group in taken if group) <= 8
    pool.books.close()
