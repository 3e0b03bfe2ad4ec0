"""Turns books of format 1 into today's, in one transaction."""

from collections import defaultdict
from collections.abc import Iterator

from aggregator.database.lines import LEDGER_FIELDS, PER_EUR, Line, line_of
from aggregator.database.sealing import seal
from aggregator.database.sqlite import Sqlite
from local_control.messages import Report

TABLES = "state", "slots", "orders", "reports", "runs"
NOTE = "not checked: from before records were kept"


def migrate(engine: Sqlite) -> None:
    sql = engine.execute
    sql("DROP INDEX live_orders")
    for table in TABLES:
        sql(f"ALTER TABLE {table} RENAME TO old_{table}")
    engine.create_tables()
    sql("INSERT INTO state SELECT * FROM old_state")
    sql("INSERT INTO slots SELECT * FROM old_slots")
    sql("INSERT INTO orders SELECT *, rowid, NULL FROM old_orders")
    # A run that was cut short had no last day. It is finished for the days that it had reached.
    sql(
        "INSERT INTO runs SELECT id, made, rates, (SELECT coalesce(max(slot) + 1, 0) FROM old_reports "
        "WHERE run = old_runs.id), '', '', made IS NOT NULL FROM old_runs"
    )
    unpaid = engine.stream("SELECT home, body FROM old_reports WHERE run IS NULL ORDER BY home, slot")
    engine.insert("due", Line._fields, (_line(home, body) for home, body in unpaid))
    earned_eur = defaultdict[int, defaultdict[str, float]](lambda: defaultdict(float))

    def paid_lines() -> Iterator[tuple[object, ...]]:
        for home, body, run, eur in engine.stream(
            "SELECT home, body, run, pay_eur FROM old_reports WHERE run IS NOT NULL ORDER BY run, home, slot"
        ):
            earned_eur[run][home] += eur
            yield *_line(home, body)._replace(member=home, amount=round(eur * PER_EUR)), 0, 0, run

    engine.insert("ledger", LEDGER_FIELDS, paid_lines())
    # Each statement was rounded by itself. What that dropped is now carried over, and so paid after all.
    for (run,) in sql("SELECT id FROM runs WHERE made IS NOT NULL ORDER BY id").fetchall():
        seal(engine, run, {home: round(round(eur, 2) * PER_EUR) for home, eur in earned_eur[run].items()})
    for table in TABLES:
        sql(f"DROP TABLE old_{table}")


def _line(home: str, body: str) -> Line:
    return line_of(home, Report.model_validate_json('{"commands":[],' + body[1:]), NOTE)
