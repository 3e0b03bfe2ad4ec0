"""Sums a run's lines up into statements. Whole cents are paid, and the rest is carried to the next run."""

from collections.abc import Mapping

from aggregator.database.engine import Engine
from aggregator.database.lines import CENT, DELIVERY

_SUMMED = "delivered_up", "delivered_down", "top_up", "under_cost", "amount"
STATEMENT_FIELDS = (
    *("run", "member", "first_slot", "last_slot", "reports"),
    *(*_SUMMED[:-1], "earned", "paid", "carried"),
)


def in_cents(amount: int) -> int:
    """To the nearest whole cent, with half a cent going to the member."""
    return (amount + CENT // 2) // CENT * CENT


def carried_before(engine: Engine, run: int) -> dict[str, int]:
    found = engine.execute(
        "SELECT member, CAST(sum(earned - paid) AS BIGINT) FROM statements WHERE run < ? GROUP BY member",
        [run],
    )
    return dict(found.fetchall())


def seal(engine: Engine, run: int, paid: Mapping[str, int] | None = None) -> None:
    """`paid` is for a run that was paid out before these books heard of it."""
    sums = ", ".join(f"CAST(sum({name}) AS BIGINT)" for name in _SUMMED)
    found = engine.execute(
        f"SELECT member, min(slot), max(slot), count(CASE WHEN kind = '{DELIVERY}' THEN 1 END), {sums} "
        "FROM ledger WHERE run = ? GROUP BY member",
        [run],
    )
    carried, rows = carried_before(engine, run), []
    for member, *figures, earned in found.fetchall():
        owed = carried.get(member, 0) + earned
        amount = in_cents(owed) if paid is None else paid.get(member, 0)
        rows.append((run, member, *figures, earned, amount, owed - amount))
    engine.insert("statements", STATEMENT_FIELDS, rows)
