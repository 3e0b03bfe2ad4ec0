import csv
import sqlite3
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from aggregator.settings import Pay
from aggregator.settlement import payments
from local_control.messages import Report
from local_control.vocabulary import SLOT_S
from tests.support.pool import NOON, PaperHome, PaperPool, report
from tests.support.processes import osb

EXAMPLE = Path(__file__).parents[3] / "deploy/pool.toml"
RATES = {
    "delivered_eur_kwh": {"up": 0.2, "down": 0.1},
    "not_delivered_eur_kwh": {"up": -0.5},
    "additional_eur_kwh": {"down": 0.05},
}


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
    assert payments.pay_eur(Report.model_validate(told), Pay(**RATES, **rules)) == pytest.approx(eur)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_late_and_repeated_reports_and_runs_pay_once(tmp_path):
    pool = PaperPool({"a": PaperHome(), "b": PaperHome()}, tmp_path)

    def settle():
        pool.controller.books.commit()
        return osb(
            "aggregator", "settle", "--config", EXAMPLE, "--state", tmp_path, "--before", "2026-02-11"
        ).stdout

    for moved_wh in 1000, 1000, 2000:
        pool.say("a", "report", report(NOON - SLOT_S, 2000, moved_wh))
    pool.say("a", "report", report(NOON - 2 * SLOT_S, 2000, 2000, "down", eta=0.4))
    assert settle().startswith("Run 1: 0.30 EUR to 1 members, for 2 reports")
    assert settle().startswith("Nothing")
    *slots, total = table(tmp_path / "statements/run-1/members/a.csv")
    assert [(row["start"], row["pay_eur"]) for row in slots] == [
        ("2026-02-10T11:30:00+01:00", "0.2"),
        ("2026-02-10T11:45:00+01:00", "0.1"),
    ]
    assert [
        total[name] for name in ("delivered_up_kwh", "not_delivered_up_kwh", "delivered_down_kwh", "eta")
    ] == ["1", "1", "2", "0.3162"]

    pool.say("a", "report", report(NOON - SLOT_S, 2000, 2000))
    pool.say("b", "report", report(NOON - 30 * 86_400, 1000, 1000))
    assert settle().startswith("Run 2: 0.15 EUR to 1 members, for 1 reports")
    assert [row["home"] for row in table(tmp_path / "statements/run-2/totals.csv")] == ["b"]


def test_a_run_that_was_cut_short_is_finished_at_its_own_rates(tmp_path, monkeypatch):
    pool = PaperPool({"a": PaperHome()}, tmp_path)
    pool.say("a", "report", report(NOON - SLOT_S, 1000, 1000))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(payments, "_indices", lambda _: 1 / 0)
        payments.settle_until(pool.controller.books, 2**40, Pay(**RATES), ZoneInfo("UTC"), NOON)
    done = payments.settle_until(pool.controller.books, 2**40, Pay(), ZoneInfo("UTC"), NOON)
    assert done[:4] == (1, 1, 1, 0.2)


def test_books_of_format_1_open_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "aggregator.sqlite")) as database:
        database.executescript((Path(__file__).with_name("books") / "1.sql").read_text())
    pool = PaperPool({"a": PaperHome(), "b": PaperHome()}, tmp_path, NOON + SLOT_S + 60, afrr={"step_w": 100})
    pool.run(20)
    assert pool.delivered_w == pytest.approx(-700, rel=0.1)
    assert pool.controller.pool.requested_wh[0] == 100
    assert payments.settle_until(pool.controller.books, 2**40, Pay(), ZoneInfo("UTC"), NOON).reports == 1
