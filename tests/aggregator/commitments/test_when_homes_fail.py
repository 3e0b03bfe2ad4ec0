"""What the pool sells, and says, when homes, the broker or its own clock let it down."""

import pytest

from local_control.vocabulary import SLOT_S, slot_of
from tests.support.pool import NOON, PaperHome, PaperPool, offer, report

pytestmark = pytest.mark.usefixtures("database")
ONLINE = {"online": True, "version": "1", "participating": True, "faults": []}


@pytest.fixture
def pool(tmp_path, database):
    pool = PaperPool({f"h{n}": PaperHome() for n in range(10)}, tmp_path, afrr={"step_w": 100})
    pool.run(3 * SLOT_S, 60)
    return pool


def open_bid_w(pool):
    return pool.controller.bid(slot_of(pool.time) + 6).up_w


def vanish(pool, count, status=ONLINE | {"online": False}):
    for name in list(pool.homes)[:count]:
        pool.homes[name].silent = True
        if status:
            pool.say(name, "status", status)


def test_with_all_homes_offline_nothing_is_bid(pool):
    vanish(pool, 10)
    pool.run(4)
    assert open_bid_w(pool) == 0
    assert pool.alarms()["short:bid:up"]["shortfall_w"] == 12_000


def test_what_a_broker_has_kept_of_dead_homes_is_not_bid(pool):
    vanish(pool, 10, None)
    died, pool.time = pool.time, pool.time + 600
    pool.restart()
    for _ in range(4):  # as at each new connection
        for name in pool.homes:
            pool.say(name, "status", ONLINE, retained=True)
            pool.say(name, "offer", offer(died), retained=True)
        pool.controller.reconnected()
        pool.run(24)
    assert (open_bid_w(pool), pool.controller.state(pool.time)["available"]) == (0, 0)


def test_a_restart_alone_lowers_no_bid_and_raises_no_alarm(pool):
    vanish(pool, 10, None)
    pool.restart()
    for name, home in pool.homes.items():
        pool.say(name, "offer", offer(pool.time - 600), retained=True)
        pool.run(4)
        home.silent = False
        assert (open_bid_w(pool), pool.alarms()) == (12_000, {})


def test_homes_that_vanish_under_a_final_bid_or_an_order_are_an_alarm_with_the_shortfall(pool):
    pool.order("droop", 7200, 900, id="fcr", capacity_w=5000)
    vanish(pool, 7)
    pool.run(4, up_w=12_000)
    assert pool.answer["shortfall_w"] == 6000
    assert {kind: alarm["shortfall_w"] for kind, alarm in pool.alarms().items()} == {
        "short:bid:up": 6000,
        "short:bid:down": 6000,
        "short:order:fcr": 3500,
    }
    pool.run(140, up_w=12_000)
    assert pool.alarms()["delivery"]["text"] == "the meters show 6000 W less than is asked"
    for name, home in pool.homes.items():
        home.silent = False
        pool.say(name, "status", ONLINE)
    pool.run(20, up_w=12_000)
    assert pool.alarms() == {}
    assert [each["ended"] for each in pool.controller.alarms.news] == [False] * 4 + [True] * 4
    assert pool.books.value("SELECT max(shortfall_w) FROM alarms WHERE ended IS NOT NULL") >= 6000


@pytest.mark.parametrize("offers_kept", [True, False])
def test_homes_that_are_unreachable_at_the_gate_are_still_bought_for(tmp_path, offers_kept):
    homes = {f"h{n}": PaperHome(slots=96) for n in range(10)}
    pool = PaperPool(homes, tmp_path, yesterday := NOON - 86_400 + 3600, day_ahead={})
    pool.run(SLOT_S + 60, 60)
    vanish(pool, 5)
    for home in homes.values():
        home.offered = {}
    pool.time = NOON - 600
    pool.restart()
    for name in list(homes)[:5] if offers_kept else ():
        pool.say(name, "offer", offer(yesterday, slots=96, baseline_w=700), retained=True)
    pool.run(120, 20)
    assert set(pool.controller.day_ahead.bids_w(slot_of(NOON) + 48).values()) == {
        6000 if offers_kept else 5000
    }
    assert "an estimate for 5 homes" in pool.alarms()["day_ahead"]["text"]


def test_a_cap_counts_the_homes_that_cannot_be_reached(pool):
    vanish(pool, 5)
    pool.say("h0", "offer", b"{}")
    answer = pool.order("cap", 7200, 900, max_import_w=2000)
    assert (answer["homes"], answer["shortfall_w"]) == (10, 500)
    assert (
        sum(command["max_import_w"] for command in pool.controller.live[answer["id"]].commands.values())
        <= 2000
    )


@pytest.mark.parametrize(("ahead_s", "side"), [(75, "behind"), (-75, "ahead of")])
def test_a_pool_whose_clock_is_wrong_goes_by_the_homes_and_says_so(pool, ahead_s, side):
    for home in pool.homes.values():
        home.ahead_s = ahead_s
    pool.run(160, up_w=6000)
    assert pool.delivered_w == pytest.approx(-6000, rel=0.02)
    assert f" s {side} the homes'" in pool.alarms().pop("clock")["text"]
    assert pool.controller.now(pool.time) - pool.time == pytest.approx(ahead_s, abs=2)
    pool.time += ahead_s  # It is set.
    for home in pool.homes.values():
        home.ahead_s = 0
    pool.run(200, up_w=6000)
    assert (pool.alarms(), pool.controller.now(pool.time), open_bid_w(pool)) == ({}, pool.time, 12_000)


def test_one_home_with_a_wrong_clock_moves_only_itself_and_a_wild_clock_ends_the_bids(pool):
    pool.homes["h0"].ahead_s = 75
    pool.run(400, up_w=6000)
    assert (pool.controller.now(pool.time), pool.delivered_w) == (pool.time, pytest.approx(-6000, rel=0.02))
    assert "its clock is +74 s off" in pool.controller.pool.concerns(0, pool.time)
    assert open_bid_w(pool) == 10_700
    for home in pool.homes.values():
        home.ahead_s = 7200
    pool.run(80)
    assert (open_bid_w(pool), "nothing can be bid" in pool.alarms()["clock"]["text"]) == (0, True)


def test_homes_that_refuse_every_setpoint_are_no_longer_bid(pool):
    for home in pool.homes.values():
        home.hear = lambda command, _: [("ack", {"id": command["id"], "status": "rejected", "reason": "no"})]
    pool.run(16, up_w=12_000)
    assert (open_bid_w(pool), pool.alarms()["short:bid:up"]["shortfall_w"]) == (0, 12_000)


@pytest.mark.parametrize(
    ("count", "silent_s", "falls"), [(10, 40, False), (10, 400, False), (3, 40, False), (1, 400, True)]
)
def test_only_a_silence_that_is_a_homes_own_lowers_its_reliability(pool, count, silent_s, falls):
    pool.run(20, up_w=12_000)
    vanish(pool, count, None)
    pool.run(silent_s, up_w=12_000)
    for home in pool.homes.values():
        home.silent = False
    pool.run(200, up_w=12_000)
    assert (pool.controller.pool.reliability < 0.9).tolist() == [falls] + [False] * 9


def test_a_households_override_does_not_lower_its_reliability(pool):
    pool.say("h0", "report", report(NOON, 500, 0, overridden=True))
    pool.say("h1", "report", report(NOON, 500, 0))
    pool.say("h1", "report", report(NOON, 500, 0))
    assert pool.controller.pool.reliability[:2].tolist() == [0.9, 0.6]
