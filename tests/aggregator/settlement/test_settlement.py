"""Runs, rates and statements."""

import csv
import shutil
import sqlite3
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from aggregator.books import Books
from aggregator.settings import Pay, load_settings
from aggregator.settlement import entries, payments, posting, statements, summary
from aggregator.settlement.rates import pay_eur
from common.errors import AgentError, BadInputError
from local_control.inbox import parse_command
from local_control.messages import Report
from local_control.vocabulary import SLOT_S
from tests.support.pool import NOON, PaperHome, PaperPool, ReportingHome, report

DAY_S = 86_400
RATES = {
    "delivered_eur_kwh": {"up": 0.2, "down": 0.1},
    "not_delivered_eur_kwh": {"up": -0.5},
    "additional_eur_kwh": {"down": 0.05},
}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def enter(pool, home, start, wh=1000):
    assert pool.books.add_report(home, Report.model_validate(report(start, wh, wh)))


@pytest.fixture
def pool(tmp_path, database):
    return PaperPool({"a": ReportingHome(), "b": ReportingHome()}, tmp_path / "state")


@pytest.mark.parametrize(
    ("told", "rules", "eur"),
    [
        (report(NOON, 1000, 600), {}, 0.12 - 0.2),
        (report(NOON, 1000, 1400, "down"), {}, 0.1 + 0.02),
        (report(NOON, 1000, -100), {}, -0.02 - 0.55),
        (report(NOON, 1000, -100, overridden=True), {}, 0),
        (report(NOON, 1000, 1000), {"for_performance": True}, 0.2 * 0.8),
        (report(NOON, 1000, 900, epsilon=0.6), {"epsilon_max": 0.5}, -0.05),
    ],
)
def test_pay_on_cases_worked_by_hand(told, rules, eur):
    assert pay_eur(Report.model_validate(told), Pay(**RATES, **rules)) == pytest.approx(eur)


def test_a_rate_that_is_left_out_stays_what_it_was(tmp_path):
    head = '[pool]\nname = "p"\ntimezone = "UTC"\n[broker]\nurl = "mqtt://127.0.0.1"\n'
    change = "[[pay.changes]]\nsince = {}\n{}\n".format
    (path := tmp_path / "pool.toml").write_text(
        f"{head}[pay]\nDelivered_eur_kwh = {{ UP = 0.3 }}\nnot_delivered_eur_kwh = {{ up = -0.1 }}\n"
        + change("2027-01-01", "delivered_eur_kwh = { down = 0.2 }")
        + change('"2027-02-01"', "for_performance = true")
    )
    pay = load_settings(path).pay
    assert [
        (*dict(each.delivered_eur_kwh).values(), each.not_delivered_eur_kwh.up)
        for each in (pay, *pay.changes)
    ] == [
        (0.3, 0.1, -0.1),
        (0.3, 0.2, -0.1),
        (0.3, 0.2, -0.1),
    ]
    for wrong, cause in [
        (change("2027-02-01", "") + change("2027-01-01", ""), "order of their dates"),
        (change("2027-02-01", "") + "[[pay.changes]]\n", r"changes\.2\.since: is missing"),
        (change('"01/02/2027"', ""), "since: must be a date such as 2027-01-31"),
        (change("0", ""), "since: must be a date such as 2027-01-31"),
        (change("2027-02-01", "delivered_eur_kw = 1"), "nearest known one is 'delivered_eur_kwh'"),
    ]:
        path.write_text(head + wrong)
        with pytest.raises(BadInputError, match=cause):
            load_settings(path)


def test_a_delivery_is_paid_once_and_each_box_gets_its_statement(pool):
    pool.homes["b"].offered["up_w"] = 1000
    pool.restart()
    pool.deliver(2, up_w=3000)
    preview = pool.osb("settle", "--preview").stdout
    assert preview.splitlines()[-1] == "A run would pay 0.23 EUR to 2 members, for 4 reports."
    assert pool.osb("settle").stdout.startswith("Run 1: 0.23 EUR to 2 members, for 4 reports")
    *slots, total = table(pool.folder / "statements/run-1/members/a.csv")
    assert [(row["start"], row["pay_eur"], row["note"]) for row in slots] == [
        ("2026-02-10T12:00:00+01:00", "0.075", "commands and telemetry"),
        ("2026-02-10T12:15:00+01:00", "0.075", "commands and telemetry"),
    ]
    assert [total[name] for name in ("start", "delivered_up_kwh", "eta", "pay_eur")] == [
        "total",
        "1",
        "0.2",
        "0.15",
    ]

    for told in pool.homes["a"].reports.values():
        pool.say("a", "report", told)
    pool.run(60)
    assert pool.osb("settle").stdout.startswith("Nothing")
    (letter,) = pool.homes["b"].statements
    assert parse_command(letter).refusal is None
    assert [
        letter[key] for key in ("member", "delivered_up_kwh", "earned_eur", "paid_eur", "carried_eur")
    ] == [*("b", 0.5, 0.075, 0.08, -0.005)]
    assert not pool.homes["a"].unconfirmed
    assert pool.books.value("SELECT count(*) FROM post") == 0


def test_a_released_box_is_sent_nothing_that_it_would_reject(tmp_path, database):
    pool = PaperPool({"old": PaperHome()}, tmp_path)
    pool.run(8)
    pool.say("old", "report", report(NOON - SLOT_S))
    enter(pool, "old", NOON - DAY_S)
    assert pool.settle().reports == 1
    pool.time += DAY_S / 2
    pool.restart()
    pool.run(120)
    assert pool.homes["old"].heard == []


def test_parts_of_a_cent_add_up_over_runs(pool):
    paid = []
    for day in range(30):
        enter(pool, "a", NOON - (30 - day) * DAY_S, 20)  # 0.003 EUR
        paid.append(pool.settle().pay_eur)
    assert (round(sum(paid), 2), set(paid)) == (0.09, {0, 0.01})
    (last,) = table(pool.folder / "statements/run-30/balances.csv")
    assert (last["earned_eur"], last["carried_in_eur"], last["carried_eur"]) == ("0.003", "-0.003", "0")


def test_each_slot_is_paid_at_the_rate_of_its_own_local_day(pool):
    midnight = NOON - 12 * 3600
    enter(pool, "a", midnight - SLOT_S)
    enter(pool, "a", midnight)
    pool.settle(changes=[{"since": date(2026, 2, 10), "delivered_eur_kwh": {"up": 0.4}}])
    assert [row["pay_eur"] for row in table(pool.folder / "statements/run-1/members/a.csv")] == [
        "0.15",
        "0.4",
        "0.55",
    ]


@pytest.mark.parametrize("fails", ["_post_batch", "seal", "write_files"])
def test_a_run_that_was_cut_short_is_finished_for_its_own_days_at_its_own_rates(pool, monkeypatch, fails):
    enter(pool, "a", NOON - DAY_S)
    enter(pool, "b", NOON - DAY_S)
    owner = {"_post_batch": posting.Posting, "seal": payments, "write_files": statements}[fails]
    calls = iter([getattr(owner, fails)] * (fails == "_post_batch"))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):  # noqa: PT012
        patch.setattr(posting, "BATCH", 1)
        patch.setattr(owner, fails, lambda *given: next(calls)(*given))
        pool.settle(delivered_eur_kwh={"up": 0.2})
    enter(pool, "a", NOON - SLOT_S)
    pool.settle(delivered_eur_kwh={"up": 0.5})
    assert [(run["number"], run["reports"], run["pay_eur"]) for run in summary.runs(pool.books)] == [
        (2, 1, 0.5),
        (1, 2, 0.4),
    ]
    assert len(table(pool.folder / "statements/run-1/totals.csv")) == 2


def test_a_folder_that_cannot_be_written_is_one_message_and_loses_nothing(pool):
    enter(pool, "a", NOON - DAY_S)
    (pool.folder / "statements").touch()
    failed = pool.osb("settle")
    assert (failed.returncode, len(failed.stderr.splitlines())) == (1, 1)
    assert "settling again writes its statements" in failed.stderr
    (pool.folder / "statements").unlink()
    assert pool.osb("settle").stdout.startswith("Run 1: 0.15 EUR")


@pytest.mark.parametrize(
    ("pay", "eur", "remark"),
    [
        ({}, 0.1, "0.03 EUR of it makes up for rates below what the homes asked"),
        ({"cost_up_to_eur_kwh": 0}, 0.08, "Members get 0.03 EUR less than it cost them"),
    ],
)
def test_a_home_is_paid_what_it_asked_or_the_run_says_so(tmp_path, database, pay, eur, remark):
    pool = PaperPool({"a": ReportingHome(price=0.2)}, tmp_path / "state", pay=pay)
    pool.order("activate", SLOT_S, SLOT_S, up_w=2000)
    pool.homes["a"].offered["price"] = 0.9  # What it asks once it knows of the order does not count.
    pool.run(2 * SLOT_S + 20, 10)
    printed = pool.osb("settle").stdout
    assert printed.startswith(f"Run 1: {eur:.2f} EUR")
    assert remark in printed


def test_availability_is_paid_for_the_time_that_a_home_was_there(tmp_path, database):
    homes = {"all-day": PaperHome(), "half": PaperHome()}
    pool = PaperPool(homes, tmp_path, NOON + 10 * 3600, pay={"available_eur_kw_h": {"up": 0.05}})
    pool.run(3600, 60)
    homes["half"].silent = True
    pool.say("half", "status", {"online": False, "version": "", "participating": True, "faults": []})
    pool.run(3600 + 120, 60)
    pool.settle()
    assert {row["home"]: row["pay_eur"] for row in table(tmp_path / "statements/run-1/totals.csv")} == {
        "all-day": "0.2",  # 2 kW for two hours
        "half": "0.1",
    }
    assert pool.settle() is None


def test_a_correction_is_a_new_line_and_revenue_stands_beside_the_pay(pool):
    enter(pool, "a", NOON - DAY_S)
    pool.settle()
    first = (pool.folder / "statements/run-1/members/a.csv").read_bytes()
    assert pool.osb("correct", "a", "--eur", "-0,05", "--note", '=1+1, "twice"').returncode == 0
    assert pool.osb("revenue", "2026-02-09", "--eur", "0.10", "--product", "aFRR").returncode == 0
    assert "thousands separator" in pool.osb("revenue", "2026-02-09", "--eur", "1,234").stderr
    assert pool.settle().pay_eur == -0.05
    line, _ = table(pool.folder / "statements/run-2/members/a.csv")
    assert (line["kind"], line["note"].partition(": ")[2]) == ("correction", '=1+1, "twice"')
    assert (
        pool.osb("runs")
        .stdout.splitlines()[0]
        .endswith("The markets paid 0.10 EUR for its days. The revenue of 0.10 EUR does not cover it.")
    )
    for member, eur, note in ("nobody", 1, "x"), ("a", 0, "x"), ("a", 1, " "), ("a", "0.0000001", "x"):
        with pytest.raises(BadInputError):
            entries.correct(pool.books, member, Decimal(eur), note, "me", pool.time)

    assert "reissued" in pool.osb("reissue", "1").stdout
    assert (pool.folder / "statements/reissued/run-1/members/a.csv").read_bytes() == first
    shutil.rmtree(pool.folder / "statements/run-1")
    pool.osb("reissue", "1")
    assert (pool.folder / "statements/run-1/members/a.csv").read_bytes() == first


@pytest.mark.parametrize(
    "change", ["UPDATE ledger SET amount = 1", "DELETE FROM ledger", "DELETE FROM audit"]
)
def test_the_database_itself_refuses_to_rewrite_the_ledger(pool, change):
    enter(pool, "a", NOON - DAY_S)
    pool.settle()
    with pytest.raises(AgentError, match="append-only"), pool.books.errors():
        pool.books.sql(change)


def test_books_of_format_1_open_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "aggregator.sqlite")) as database:
        database.executescript((Path(__file__).with_name("books") / "1.sql").read_text())
    pool = PaperPool({"a": PaperHome(), "b": PaperHome()}, tmp_path, NOON + SLOT_S + 60, afrr={"step_w": 100})
    pool.run(20)
    assert pool.delivered_w == pytest.approx(-700, rel=0.1)
    assert pool.controller.pool.requested_wh[0] == 100
    assert pool.settle().reports == 1


def test_a_released_run_that_was_cut_short_and_cents_that_were_dropped_are_paid(tmp_path):
    with closing(sqlite3.connect(tmp_path / "aggregator.sqlite")) as database:
        database.executescript((Path(__file__).with_name("books") / "1.sql").read_text())
        (body,) = database.execute("SELECT body FROM reports").fetchone()
        for run, made in enumerate(["2026-01-01T00:00:00Z"] * 5 + [None], 1):
            told = body.replace("2026-02-10", f"2026-02-0{run}")
            database.execute("INSERT INTO runs VALUES (?, ?, '{}')", [run, made])
            database.execute("INSERT INTO reports VALUES ('a', ?, ?, ?, 0.004)", [run, told, run])
        database.commit()
    with closing(Books(tmp_path)) as books:
        outcome = payments.settle(books, 2**40, Pay(), ZoneInfo("UTC"), NOON)
    assert [run[:4] for run in outcome.runs] == [(6, 1, 1, 0.02), (7, 1, 1, 0.02)]
