"""People move, boxes are replaced, and a member who leaves is erased."""

import csv
import json
from datetime import date

import pytest

from aggregator import members
from aggregator.settlement import erasure
from aggregator.settlement.evidence import Evidence
from common.errors import BadInputError
from local_control.vocabulary import SLOT_S, slot_of
from tests.support.pool import NOON, PaperPool, ReportingHome

MIDNIGHT, BEFORE, AFTER = NOON + 12 * 3600, date(2026, 2, 10), date(2026, 2, 11)


@pytest.fixture
def pool(tmp_path, database):
    """The box has earned 0.075 EUR on each side of midnight."""
    pool = PaperPool(
        {"box": ReportingHome(), "next-door": ReportingHome()}, tmp_path / "state", MIDNIGHT - SLOT_S
    )
    pool.deliver(2, up_w=4000)
    for member in "m-1", "m-2":
        members.put_member(
            pool.books, member, f"Household {member}", f"{member}@example.org", "me", pool.time
        )
    give(pool, "m-1", BEFORE, "871687120012345678")
    return pool


def give(pool, member, since, connection="", box="box"):
    members.give_box(pool.books, box, member, since, pool.settings.pool.zone, "me", pool.time, connection)


def earned(pool):
    totals = csv.DictReader((pool.settle().folder / "balances.csv").read_text().splitlines())
    return {row["member"]: float(row["earned_eur"]) for row in totals}


def test_after_a_move_each_is_paid_for_their_own_days_and_reads_only_their_own_statement(pool):
    give(pool, "m-2", AFTER)
    assert earned(pool) == {"m-1": 0.075, "m-2": 0.075, "next-door": 0.15}
    pool.run(60, 10)
    assert [letter["member"] for letter in pool.homes["box"].statements] == ["m-2"]
    with pytest.raises(BadInputError, match="has been paid to somebody else up to 2026-02-10"):
        give(pool, "m-2", BEFORE)


def test_what_an_empty_home_earns_waits_for_its_member(pool):
    assert pool.osb("member", "vacate", "box", "--since", AFTER).returncode == 0
    assert "1 lines are of boxes that had no member" in pool.osb("settle").stdout
    give(pool, "m-2", AFTER)
    assert earned(pool) == {"m-2": 0.075}


def test_a_new_box_earns_for_the_same_member_at_the_same_connection(pool):
    members.replace_box(pool.books, "box", "next-door", pool.settings.pool.zone, "me", pool.time)
    assert earned(pool) == {"m-1": 0.225, "next-door": 0.075}
    first = json.loads(pool.osb("member", "list", "--json").stdout)[0]
    assert [(box["box"], box["since"], box["until"], box["connection"][-4:]) for box in first["boxes"]] == [
        ("box", "2026-02-10", "2026-02-12", "5678"),
        ("next-door", "2026-02-11", None, "5678"),
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["add", "../x"], "member: must be 1 to 64 letters"),
        (["add", "M-1"], "only in letter case"),
        (["add", "m-3", "--name", "a\x1b[2J"], "name: must be plain text"),
        (["give", "box", "m-9"], "there is no member m-9"),
        (["replace", "none", "new"], "must be a box that a member has now"),
        (["replace", "next-door", "box"], "is the box of the member m-1"),
        (["erase", "m-9"], "is no member"),
        (["erase", "m-1"], "still has the box box"),
    ],
)
def test_a_mistake_is_named(pool, arguments, cause):
    done = pool.osb("member", *arguments)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_an_erased_member_leaves_only_the_accounts(pool):
    give(pool, None, AFTER)
    with pytest.raises(BadInputError, match="settle first"):
        erasure.erase(pool.books, "m-1", "me", pool.time)
    pool.settle()
    erasure.erase(pool.books, "m-1", "me", pool.time)

    evidence, before = Evidence(pool.books, pool.time), slot_of(MIDNIGHT) - 1
    assert (evidence.record("box", before), evidence.commands("box", before)) == (None, set())
    assert (
        evidence.record("box", before + 1).activated_up_wh
        == evidence.record("next-door", before).activated_up_wh
        == 500
    )
    assert pool.books.value("SELECT amount FROM ledger WHERE member = 'm-1'") == 75_000
    assert pool.osb("reissue", 1).returncode == 0
    kept = pool.osb("member", "list", "--json").stdout.encode()
    kept += b"".join(path.read_bytes() for path in pool.folder.rglob("*") if path.is_file())
    assert b"Household m-2" in kept
    assert [secret for secret in (b"Household m-1", b"m-1@", b"871687120012345678") if secret in kept] == []
    assert "has been erased" in pool.osb("member", "add", "m-1").stderr
