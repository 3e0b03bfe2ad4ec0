"""What a treasurer reads first: each run's total beside the revenue, and what needs looking into."""

from typing import Any

from aggregator.books import Books
from aggregator.database.lines import PER_EUR
from common.errors import BadInputError
from local_control.vocabulary import SLOT_S, iso

_SUMS = ", ".join(
    f"CAST(sum({name}) AS BIGINT)" for name in ("reports", "paid", "earned", "top_up", "under_cost")
)


def runs(books: Books) -> list[dict[str, Any]]:
    """The finished ones, newest first. Each has the revenue of the days that it was the first to reach."""
    found = books.sql(
        f"SELECT run, count(*), min(first_slot), max(last_slot), {_SUMS} FROM statements GROUP BY run"
    )
    sums, listed, reached = {run: rest for run, *rest in found.fetchall()}, [], 0
    made = books.sql("SELECT id, made, end_slot, person, token FROM runs WHERE made IS NOT NULL ORDER BY id")
    for run, when, end_slot, person, token in made.fetchall():
        members, first, last, reports, paid, earned, top_up, under_cost = sums.get(run, [0] * 8)
        head = {"number": run, "token": token, "made": when, "by": person}
        period = {"start": iso(first * SLOT_S), "end": iso((last + 1) * SLOT_S)}
        revenue = revenue_between(books, reached, end_slot)
        listed.append(head | period | totals(members, reports, paid, earned, top_up, under_cost, revenue))
        reached = max(reached, end_slot)
    return listed[::-1]


def run_of(books: Books, number: int) -> dict[str, Any]:
    for run in runs(books):
        if run["number"] == number:
            return run
    raise BadInputError(f"there is no run {number}")


def revenue_between(books: Books, first: int, end: int) -> int | None:
    """None if none was entered."""
    entered = "SELECT CAST(sum(amount) AS BIGINT) FROM revenue WHERE slot >= ? AND slot < ?"
    amount: int | None = books.value(entered, [first, end])
    return amount


def totals(
    members: int, reports: int, paid: int, earned: int, top_up: int, under_cost: int, revenue: int | None
) -> dict[str, Any]:
    remarks = {
        f"{_eur(top_up)} of it makes up for rates below what the homes asked.": top_up,
        f"Members get {_eur(under_cost)} less than it cost them; see pay.cost_up_to_eur_kwh.": under_cost,
        f"The revenue of {_eur(revenue or 0)} does not cover it.": revenue is not None and revenue < paid,
    }
    amounts = {"pay": paid, "earned": earned, "top_up": top_up, "under_cost": under_cost, "revenue": revenue}
    return {
        "members": members,
        "reports": reports,
        **{f"{name}_eur": None if amount is None else amount / PER_EUR for name, amount in amounts.items()},
        "remarks": [words for words, holds in remarks.items() if holds],
    }


def _eur(amount: int) -> str:
    return f"{amount / PER_EUR:.2f} EUR" if abs(amount) >= PER_EUR // 200 or not amount else "under a cent"


def left_over(books: Books, end_slot: int, ownerless: int) -> list[str]:
    """Remarks on what a run up to that slot does not pay."""
    doubts = books.value("SELECT count(*) FROM doubts WHERE verdict IS NULL")
    unchecked = books.value("SELECT count(*) FROM reports WHERE slot < ?", [end_slot])
    remarks = {
        f"{doubts} reports wait for a decision; see osb aggregator reports.": doubts,
        f"{unchecked} reports are too new to be checked, and wait for the next run.": unchecked,
        f"{ownerless} lines are of boxes that had no member then; see osb aggregator member.": ownerless,
    }
    return [words for words, holds in remarks.items() if holds]
