"""Keeps the store's size bounded. Ages are counted in rows, so that a wrong clock can erase nothing."""

import json

from common.sqlite import Database
from local_control.preferences.price_weather import BUY, CO2, SELL
from local_control.sensing.history import GRID
from local_control.vocabulary import SLOTS_PER_DAY

WHOLE_DAYS, KEPT_DAYS = 400, 5 * 366
# What a bill or a settlement can still be checked with.
KEPT_FIELDS = {"history": {GRID}, "slots": {BUY, SELL, CO2, "baseline_w"}}
REPORT_DAYS = 60  # after which a report no longer names more than its first commands
KEPT_COMMANDS = 3


def thin(db: Database) -> None:
    """Within the caller's transaction."""
    done = db.execute("SELECT value FROM state WHERE key = 'thinned'").fetchone()
    thinned: dict[str, int] = json.loads(done[0]) if done else {}
    for table in "history", "slots", "settled":
        if (last := _older_than(db, table, KEPT_DAYS)) is not None:
            db.execute(f"DELETE FROM {table} WHERE key <= ?", [last])
        if (last := _older_than(db, table, REPORT_DAYS if table == "settled" else WHOLE_DAYS)) is None:
            continue
        where, span = f"FROM {table} WHERE key > ? AND key <= ?", [thinned.get(table, 0), last]
        rows = [(key, _thinner(table, value)) for key, value in db.execute(f"SELECT * {where}", span)]
        # A row that shrinks in place would give no page back.
        db.execute(f"DELETE {where}", span)
        db.conn.executemany(f"INSERT INTO {table} VALUES (?, ?)", rows)
        thinned[table] = last
    db.execute("INSERT OR REPLACE INTO state VALUES ('thinned', ?)", [json.dumps(thinned)])


def _older_than(db: Database, table: str, days: int) -> int | None:
    query = f"SELECT key FROM {table} ORDER BY key DESC LIMIT 1 OFFSET ?"
    found = db.execute(query, [days * SLOTS_PER_DAY]).fetchone()
    return found[0] if found else None


def _thinner(table: str, value: str) -> str:
    row = json.loads(value)
    if table == "settled":
        row["commands"] = row["commands"][:KEPT_COMMANDS]
    else:
        row = {name: row[name] for name in row if name in KEPT_FIELDS[table]}
    return json.dumps(row, separators=(",", ":"))
