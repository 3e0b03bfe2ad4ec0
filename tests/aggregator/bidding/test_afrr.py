import csv
from datetime import datetime

import pytest

from aggregator.orders import RefusedOrderError
from local_control.vocabulary import SLOT_S, slot_of
from tests.support.pool import NOON, PaperHome, PaperPool, offer, report

pytestmark = pytest.mark.usefixtures("database")


def bidding(count=10, folder=None, **homes):
    """With a bid in force."""
    pool = PaperPool({f"h{n}": PaperHome() for n in range(count)} | homes, folder, afrr={"step_w": 100})
    pool.run(3 * SLOT_S, 60)
    return pool


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_bid_is_what_is_left_after_drop_outs_and_the_hedge():
    pool = bidding(100)
    # 100 homes of 2 kW at 0.9: 180 kW, less two sigmas of 6 kW, less 15 %.
    assert pool.controller.bid(slot_of(pool.time)) == pytest.approx((142_800, 0.07, 142_800, 0.07), rel=0.001)
    short = PaperPool({f"h{n}": PaperHome(wh=500) for n in range(100)}, afrr={})
    short.run(4)
    assert short.controller.bid(slot_of(NOON) + 3).up_w == 71_000  # half an hour of 1 kW each


def test_bids_are_revised_until_their_gates_and_no_later(tmp_path):
    pool = bidding(folder=tmp_path)
    first = pool.controller.bid(slot_of(pool.time))
    pool.run(2 * 3600, 60)
    pool.homes["h0"].silent = pool.homes["h1"].silent = True
    pool.run(360, 60)
    now = slot_of(pool.time)
    assert [pool.controller.bid(now + ahead) == first for ahead in range(5)] == [
        True,
        True,
        True,
        False,
        False,
    ]
    today, tomorrow, filed = (
        rows(tmp_path / f"bids/afrr-2026-02-{name}.csv") for name in ("10", "11", "11-day-ahead")
    )
    assert float(filed[0]["up_mw"]) == pytest.approx(first.up_w / 1e6)
    assert float(tomorrow[0]["up_mw"]) < float(filed[0]["up_mw"])
    assert (filed[0]["start"], filed[0]["up_eur_mwh"]) == ("2026-02-11T00:00:00+01:00", "70")
    assert [row["final"] for row in today[60:64]] == ["yes", "yes", "no", "no"]


@pytest.mark.parametrize(
    ("before", "day", "slots"), [("2026-03-28", "2026-03-29", 92), ("2026-10-24", "2026-10-25", 100)]
)
@pytest.mark.parametrize(("market", "file"), [("afrr", "afrr"), ("day_ahead", "day-ahead")])
def test_a_day_on_which_the_clocks_change(tmp_path, before, day, slots, market, file):
    time = datetime.fromisoformat(f"{before}T09:30Z").timestamp()
    PaperPool({f"h{n}": PaperHome() for n in range(5)}, tmp_path, time, **{market: {}}).run(4)
    table = rows(tmp_path / f"bids/{file}-{day}.csv")
    assert len({row["start"] for row in table}) == int(table[-1]["period"]) == slots
    assert all(float(row.get("up_mw") or row["power_mw"]) > 0 for row in table)


def test_the_setpoint_goes_to_cheap_reliable_and_fast_homes():
    pool = bidding(dear=PaperHome(price=1.0), slow=PaperHome(fast=False), flaky=PaperHome())
    pool.say("flaky", "report", report(NOON, 5000, 500))
    pool.run(20, up_w=6000)
    changes_w = pool.changes_w()
    assert pool.delivered_w == pytest.approx(-6000, rel=0.02)
    assert changes_w["dear"] == changes_w["slow"] == changes_w["flaky"] == 0
    pool.run(8, down_w=3000)
    assert pool.delivered_w == pytest.approx(3000, rel=0.02)
    pool.run(130)
    assert pool.delivered_w == 0


def test_others_make_up_for_a_home_that_falls_short_or_silent():
    pool = bidding()
    pool.run(20, up_w=8000)
    pool.homes["h0"].able, pool.homes["h1"].silent = 0.2, True
    pool.run(4, up_w=8000)
    assert pool.delivered_w > -7000
    pool.run(28, up_w=8000)
    assert pool.delivered_w == pytest.approx(-8000, rel=0.02)
    assert pool.controller.pool.concerns(pool.controller.pool.places["h1"], pool.time) == ["is silent"]
    assert pool.controller.state(pool.time)["available"] == 9


def test_a_home_that_is_a_little_cheaper_does_not_do_all_the_work():
    pool, worked = bidding(4, cheap=PaperHome(price=0.0)), []
    for _ in range(16):
        pool.run(SLOT_S, 10, up_w=1500)
        worked.append(pool.changes_w()["cheap"] / pool.delivered_w)
    assert worked[0] > 0.4
    assert worked[-1] < 0.27


def test_a_setpoint_beyond_the_bid_is_clipped_and_flagged():
    pool = bidding()
    pool.run(20, up_w=1e6)
    bid_w = pool.controller.bid(slot_of(pool.time)).up_w
    assert pool.answer == {"up_w": bid_w, "down_w": 0, "clipped": True}
    assert pool.controller.state(pool.time)["clipped"]
    assert pool.delivered_w == pytest.approx(-bid_w, rel=0.02)


def test_what_is_bid_is_not_sold_again():
    pool = bidding()
    free_w = 20_000 - pool.controller.bid(slot_of(pool.time)).up_w
    with pytest.raises(RefusedOrderError, match="beside what is bid"):
        pool.order("activate", seconds=600, up_w=free_w + 100)
    pool.order("activate", seconds=600, up_w=free_w - 100)
    pool.run(100, up_w=1e6)
    assert pool.delivered_w == pytest.approx(-19_900, rel=0.02)


def test_a_restart_resumes_the_delivery_though_the_offers_now_show_it(tmp_path):
    pool = bidding(folder=tmp_path)
    pool.run(20, up_w=9000)
    pool.time += 70
    pool.restart()
    for name in pool.homes:
        pool.say(name, "offer", offer(pool.time, "o2", fast=False))
    pool.run(12)
    assert pool.delivered_w == pytest.approx(-9000, rel=0.02)
