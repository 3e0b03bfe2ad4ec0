"""A report is held against the commands, the telemetry and the meter. A person decides what disagrees."""

import json

import pytest

from aggregator.settlement import doubts, upkeep
from common.errors import BadInputError
from local_control.vocabulary import SLOT_S, iso
from tests.support.pool import NOON, PaperHome, PaperPool, ReportingHome, offer, report

EAN = "871687120012345678"


@pytest.fixture
def pool(tmp_path, database):
    """A slot of `deliver(up_w=2000)` asks 500 Wh of it, and earns 0.075 EUR."""
    pool = PaperPool({"a": ReportingHome()}, tmp_path / "state", NOON - SLOT_S)
    pool.run(SLOT_S, 60)
    return pool


def waiting(pool):
    return json.loads(pool.osb("reports", "--json").stdout)


def earned(pool):
    pool.settle()
    return int(pool.books.value("SELECT sum(amount) FROM ledger") or 0) / 1e6


def meter(pool, net_wh, name="a"):
    rows = [
        f"{name};{iso(NOON + n * SLOT_S)};{max(wh, 0)};{max(-wh, 0)}"
        for n, wh in enumerate([net_wh, 125, 125])
    ]
    (path := pool.folder.with_name("meter.csv")).write_text(
        "\n".join(["EAN;start;import_wh;export_wh", *rows])
    )
    return pool.osb("meter", path)


@pytest.mark.parametrize(
    ("able", "claim", "kind", "cause"),
    [
        (1, {"commands": ["order:never"]}, "unsent", "names the command 'order:never', which was not sent"),
        (1, {"commands": []}, "unsent", "names no command"),
        (1, {"start": iso(NOON - SLOT_S)}, "unsent", "was not sent to it for that slot"),
        (1, {"start": iso(NOON - 9 * SLOT_S)}, "unrecorded", "no record of this home"),
        (1, (600, 600), "request", "600 Wh up was asked, and the commands asked at most 500"),
        (1, (100, 100), "request", "at least 500"),
        (1, (500, 500, "down"), "request", "at least 500"),
        (1, (500, 700), "telemetry", "claims 700 Wh up"),
        (0, None, "telemetry", "covers 900 s of the slot, shows at most 0"),
    ],
)
def test_a_false_report_waits_for_a_person(pool, able, claim, kind, cause):
    def falsify(true):
        if isinstance(claim, dict):
            return true | claim
        return report(NOON, *(claim or [true["requested_wh"]["up"]] * 2), commands=true["commands"])

    pool.homes["a"].able, pool.homes["a"].falsify = able, falsify
    pool.deliver(up_w=2000)
    assert earned(pool) == 0
    (doubt,) = waiting(pool)
    assert (doubt["kind"], cause in doubt["cause"]) == (kind, True), doubt["cause"]
    assert "1 reports wait for a decision" in pool.osb("settle").stdout


def test_a_command_for_another_home_a_refused_one_and_a_cancelled_one_earn_nothing(tmp_path, database):
    homes = {name: ReportingHome() for name in ("outside", "refuses", "cancelled")}
    pool = PaperPool(homes, tmp_path / "state", groups={"r": ["refuses"], "c": ["cancelled"]})
    homes["refuses"].hear = lambda command, _: [("ack", {"id": command["id"], "status": "rejected"})]
    for group in "rc":
        pool.order("activate", SLOT_S, SLOT_S, id=group, group=group, up_w=2000)
    pool.run(20, 10)
    pool.order("cancel", target="c")
    pool.run(2 * SLOT_S, 10)
    for name, command in zip(homes, "crc", strict=True):
        pool.say(name, "report", report(NOON + SLOT_S, 500, 500, commands=[f"order:{command}"]))
    assert {each["box"]: each["kind"] for each in waiting(pool)} == {
        "outside": "unsent",
        "refuses": "request",
        "cancelled": "request",
    }


def test_a_second_report_replaces_a_paid_one_only_by_a_persons_word_and_new_lines(pool):
    pool.deliver(up_w=2000)
    assert earned(pool) == 0.075
    (true,) = pool.homes["a"].reports.values()
    for moved_wh in 400, 400, 300:
        pool.say("a", "report", report(NOON, 500, moved_wh, commands=true["commands"]))
    lower, lowest = sorted(waiting(pool), key=lambda each: -each["report"]["delivered_wh"]["up"])
    assert (lower["kind"], lower["paid"], earned(pool)) == ("differs", True, 0.075)
    assert pool.osb("reports", lowest["id"], "--refuse").stdout == "Refused 1 reports.\n"
    assert pool.osb("reports", lower["id"], "--accept", "--note", "rang them").returncode == 0
    assert pool.osb("reports", lower["id"], "--accept").returncode == 2
    assert earned(pool) == 0.06
    pool.say("a", "report", true)
    assert waiting(pool) == []
    traced = json.loads(pool.osb("trace", "a", iso(NOON + 5)).stdout)
    assert sorted((each["run"], each["eur"]) for each in traced["paid"]) == [
        (1, 0.075),
        (2, -0.075),
        (2, 0.06),
    ]
    assert [traced["record"][key] for key in ("min_w", "activated_up_wh", "accepted", "below_wh")] == [
        -1500,
        500,
        2,
        500,
    ]
    assert "(terminal): accepted a report a 2026-02-10T11:00:00Z" in pool.osb("log").stdout


def test_a_forged_report_that_comes_first_does_not_keep_the_true_one_from_being_paid(pool):
    pool.say("a", "report", report(NOON - SLOT_S, 500, 500) | {"start": iso(NOON)} | {"commands": ["x"]})
    pool.run(10, 10)
    pool.say("a", "report", report(NOON, 500, 500))
    pool.deliver(up_w=2000)
    assert (earned(pool), sorted(each["kind"] for each in waiting(pool))) == (
        pytest.approx(0.074, abs=0.001),
        ["refused", "unsent"],
    )


def test_what_cannot_be_read_is_kept_and_can_only_be_refused(pool):
    pool.say("a", "report", b'\xff\0<b>{"start"')
    (doubt,) = waiting(pool)
    assert (doubt["kind"], doubt["text"][2:]) == ("refused", '<b>{"start"')
    with pytest.raises(BadInputError, match="can only be refused"):
        doubts.decide(pool.books, [doubt["id"]], True, "me", pool.time)
    assert pool.osb("reports", "--refuse").returncode == 2
    pool.osb("reports", "--kind", "refused", "--refuse")
    assert waiting(pool) == []


def test_a_delivery_while_the_aggregator_was_down_is_paid_and_marked(pool):
    pool.order("activate", seconds=SLOT_S, up_w=2000)
    pool.run(100, 10)
    pool.homes["a"].live(pool.time, NOON + SLOT_S)
    pool.time = NOON + SLOT_S + 60
    pool.restart()
    pool.run(20, 10)
    assert earned(pool) == 0.075
    assert pool.books.value("SELECT note FROM ledger") == "commands only: the aggregator was not listening"


def test_a_report_that_never_came_is_asked_for_and_shown_with_its_telemetry(pool):
    say, pool.say = pool.say, lambda name, topic, *rest: topic == "report" or say(name, topic, *rest)
    pool.deliver(up_w=2000)
    pool.run(9 * SLOT_S + 40, 20)
    (doubt,) = waiting(pool)
    assert (doubt["kind"], doubt["report"]["delivered_wh"]["up"]) == ("missing", 500)
    pool.say = say
    pool.run(60, 20)
    assert (waiting(pool), earned(pool)) == ([], 0.075)


@pytest.mark.parametrize("paid_first", [False, True])
def test_the_meter_file_finds_a_box_whose_telemetry_lies_too(pool, paid_first):
    pool.osb("member", "add", "m-1")
    pool.osb("member", "give", "a", "m-1", "--since", "2026-01-01", "--connection", EAN)
    pool.deliver(up_w=2000)
    if paid_first:
        assert earned(pool) == 0.075
    assert "1 reports agree, 0 now wait" in meter(pool, -370, EAN).stdout
    for now_waiting in 1, 0:
        assert f"0 reports agree, {now_waiting} now wait" in meter(pool, 125, EAN).stdout
    (doubt,) = waiting(pool)
    assert (doubt["cause"], doubt["paid"]) == ("it claims 500 Wh up, and the meter file shows 0", paid_first)
    pool.osb("reports", "--box", "a", "--refuse")
    assert earned(pool) == 0
    assert "no box has any of its connections" in meter(pool, 0, "871687120087654321").stderr


def test_the_meter_file_clears_a_home_that_delivered_while_it_was_cut_off(pool):
    pool.order("activate", seconds=SLOT_S, up_w=2000)
    pool.run(20, 10)
    pool.homes["a"].silent = True
    pool.run(SLOT_S, 10)
    pool.homes["a"].silent = False
    pool.restart()
    assert [each["kind"] for each in waiting(pool)] == ["telemetry"]
    assert "1 no longer do" in meter(pool, -375).stdout
    assert earned(pool) == 0.075


def test_records_go_after_their_time_unless_a_person_still_needs_them(pool):
    pool.homes["a"].falsify = lambda true: true | {"commands": ["x"]}
    pool.deliver(up_w=2000)
    pool.time += 3 * 86_400
    for _ in range(3):
        pool.controller.step(pool.time)
        pool.controller.attend(pool.time)
    pool.settle()
    assert pool.books.value("SELECT count(*) FROM records") == 3
    upkeep.forget(pool.books, 2, pool.time)
    assert [each["record"]["activated_up_wh"] for each in waiting(pool)] == [500]
    assert [pool.books.value(f"SELECT count(*) FROM {table}") for table in ("records", "commands")] == [1, 0]


@pytest.mark.parametrize(("claimed_wh", "doubted"), [(500, []), (700, ["request"])])
def test_a_second_cap_counts_from_the_baseline_before_the_first(tmp_path, database, claimed_wh, doubted):
    """The home plans 3 kW, then 1.5 kW under a cap of 2.9, and then keeps a cap of 1."""
    pool = PaperPool(
        {"a": (home := PaperHome(baseline_w=3000, up_w=2900))}, tmp_path / "state", NOON - SLOT_S
    )
    pool.run(60, 60)
    for name, limit_w, baseline_w in ("first", 2900, 1500), ("second", 1000, 1000):
        pool.order("cap", NOON - pool.time, SLOT_S, id=name, max_import_w=limit_w)
        pool.run(60, 60)
        home.offered |= {"baseline_w": baseline_w, "up_w": 900}
        pool.say("a", "offer", offer(pool.time, **home.offered))
    pool.run(2 * SLOT_S - 180, 10)
    pool.say("a", "report", report(NOON, claimed_wh, claimed_wh, commands=["order:first", "order:second"]))
    pool.run(600, 60)
    upkeep.keep_up(pool.books, pool.settings.pool.zone, pool.time)
    assert [kind for (kind,) in pool.books.sql("SELECT kind FROM doubts").fetchall()] == doubted
    assert pool.books.value("SELECT count(*) FROM due WHERE kind = 'delivery'") == (not doubted)
