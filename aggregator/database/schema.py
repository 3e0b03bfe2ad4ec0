"""The tables of the books. Energies are in hundredths of a Wh and money is in millionths of a euro."""

VERSION = 2

ENERGIES = [
    f"{energy}_{side}"
    for energy in ("requested", "delivered", "not_delivered", "additional")
    for side in ("up", "down")
]
# What is due and what has been paid are lines of one shape.
_LINE = f"""home TEXT, slot BIGINT, kind TEXT, ref TEXT, member TEXT,
    {", ".join(f"{name} BIGINT" for name in ENERGIES)}, eta FLOAT, epsilon FLOAT, overridden BIGINT,
    available_up BIGINT, available_down BIGINT, cost_up FLOAT, cost_down FLOAT, response_s FLOAT, note TEXT,
    amount BIGINT"""

TABLES = {
    "state": "key TEXT PRIMARY KEY, value TEXT",
    "slots": "kind TEXT, slot BIGINT, value TEXT, PRIMARY KEY (kind, slot)",
    "orders": "id TEXT PRIMARY KEY, until FLOAT, body TEXT, answer TEXT, commands TEXT, serial BIGINT, "
    "terms TEXT",
    "alarms": "kind TEXT, began FLOAT, ended FLOAT, text TEXT, shortfall_w FLOAT, PRIMARY KEY (began, kind)",
    # What happened. Commands are kept one by one only until their slots are summed up in `records`.
    "homes": "number BIGINT PRIMARY KEY, name TEXT UNIQUE",
    "commands": "serial BIGINT PRIMARY KEY, until BIGINT, answers BYTEA, body BYTEA",
    "tallies": "slot BIGINT PRIMARY KEY, body BYTEA",
    "records": "slot BIGINT, page BIGINT, body BYTEA, PRIMARY KEY (slot, page)",
    "metered": "home TEXT, day BIGINT, body BYTEA, PRIMARY KEY (home, day)",
    # A report's way: it waits in `reports` to be checked, is then `due` or in `doubts`, and ends in `ledger`.
    "reports": "id TEXT PRIMARY KEY, home TEXT, slot BIGINT, arrived FLOAT, body TEXT",
    "doubts": "id TEXT PRIMARY KEY, home TEXT, slot BIGINT, kind TEXT, cause TEXT, noticed FLOAT, "
    "verdict TEXT, person TEXT, decided FLOAT, body TEXT",
    "due": f"{_LINE}, PRIMARY KEY (home, slot, kind, ref)",
    "ledger": f"{_LINE}, top_up BIGINT, under_cost BIGINT, run BIGINT, "
    "PRIMARY KEY (run, member, slot, home, kind, ref), UNIQUE (home, slot, kind, ref)",
    "runs": "id BIGINT PRIMARY KEY, made TEXT, rates TEXT, end_slot BIGINT, person TEXT, token TEXT, "
    "filed BIGINT",
    "statements": "run BIGINT, member TEXT, first_slot BIGINT, last_slot BIGINT, reports BIGINT, "
    "delivered_up BIGINT, delivered_down BIGINT, top_up BIGINT, under_cost BIGINT, earned BIGINT, "
    "paid BIGINT, carried BIGINT, PRIMARY KEY (run, member)",
    "post": "home TEXT, topic TEXT, slot BIGINT, id TEXT, body TEXT, PRIMARY KEY (home, topic)",
    "revenue": "id BIGINT PRIMARY KEY, slot BIGINT, product TEXT, amount BIGINT, note TEXT, person TEXT",
    # Grid operators: each signed message, and the deals of each congestion point's day.
    "uftp_messages": "id TEXT, peer TEXT, way TEXT, kind TEXT, time FLOAT, state TEXT, remark TEXT, "
    "sealed BYTEA, until FLOAT, serial BIGINT, PRIMARY KEY (id, peer, way)",
    "uftp_days": "address TEXT, day TEXT, disputed BIGINT, body TEXT, PRIMARY KEY (address, day)",
    # Who is who.
    "members": "id TEXT PRIMARY KEY, name TEXT, contact TEXT, erased FLOAT",
    "tenancies": "box TEXT, slot BIGINT, member TEXT, connection TEXT, PRIMARY KEY (box, slot)",
    "people": "name TEXT PRIMARY KEY, access TEXT",
    "audit": "time FLOAT, person TEXT, action TEXT, detail TEXT",
}
INDEXES = [
    "live_orders ON orders (until)",
    "orders_in_turn ON orders (serial)",
    "reports_by_slot ON reports (slot, arrived)",
    "doubts_by_home ON doubts (home, slot)",
    "open_doubts ON doubts (slot) WHERE verdict IS NULL",
    "statements_by_member ON statements (member, run)",
    "audit_by_time ON audit (time)",
    "uftp_in_turn ON uftp_messages (serial)",
    "uftp_by_time ON uftp_messages (time)",
    "uftp_by_state ON uftp_messages (state, peer, serial)",
    "uftp_disputed ON uftp_days (day) WHERE disputed = 1",
]
# The database itself refuses to change or delete a row of these.
APPEND_ONLY = "ledger", "statements", "revenue", "audit"
