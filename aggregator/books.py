"""The aggregator's books: one database, and the files that leave it by the state folder."""

import json
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggregator.database import format_1
from aggregator.database.engine import Engine, Row
from aggregator.database.lines import COLUMNS, DELIVERY, Line, line_of
from aggregator.database.schema import TABLES, VERSION
from aggregator.database.sqlite import Sqlite
from aggregator.database.sqlite import only_one as only_one
from aggregator.settings import Cooperative
from common.csv_text import to_csv
from common.errors import AgentError, BadInputError
from common.private_files import write_whole
from common.sqlite import Database
from local_control.messages import Report

FILE_NAME = "aggregator.sqlite"
MOVED_NAME = "aggregator.sqlite.moved"


def engine_of(folder: Path | None, url: str | None, pool: str) -> Engine:
    if url is None:
        return Sqlite(folder and folder / FILE_NAME)
    try:
        from aggregator.database.postgres import Postgres
    except ImportError:
        raise AgentError("[cluster] needs OSB's extra of that name; see docs/cluster.md") from None
    return Postgres(url, pool)


class Books:
    """Orders, bids, records, reports and what was paid for them.

    Changes wait for `commit`. With a `database`, they are in PostgreSQL, under the name of the `pool`.
    With neither that nor a folder, as in a simulation, nothing is kept.
    """

    def __init__(self, folder: Path | None, database: str | None = None, pool: str = "") -> None:
        self.folder, self._address, self._filed = folder, (database, pool), dict[str, int]()
        self._waiting = defaultdict[str, list[Row]](list)
        try:
            if folder:
                folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInputError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
        self.engine = engine_of(folder, database, pool)
        self.sql, self.many = self.engine.execute, self.engine.many
        with self.errors():
            if self.engine.version() != VERSION or TABLES.keys() - self.engine.tables():
                self._bring_up_to_date()

    def _bring_up_to_date(self) -> None:
        self.engine.lock()
        if (version := self.engine.version()) > VERSION:
            self.close()
            raise AgentError(
                f"{self.engine.place}: has format {version}, and this osb reads up to {VERSION}; upgrade osb"
            )
        if version == 0:
            self.engine.create_tables()
        elif version == 1:
            assert isinstance(self.engine, Sqlite)
            # A release that is still running would go on writing in its own format.
            with self.engine.alone("run"):
                format_1.migrate(self.engine)
        else:
            self.engine.add_tables()
        self.put("id", self.get("id") or secrets.token_hex(8))
        self.commit()

    def again(self) -> "Books":
        """Another connection to the same books, for another thread."""
        return Books(self.folder, *self._address)

    @property
    def db(self) -> Database:
        """For looking into books that are in SQLite."""
        assert isinstance(self.engine, Sqlite)
        return Database(self.engine.connection, execute_plugins=False)

    def __getstate__(self) -> bytes:
        """A simulation hands a copy of its books to each run."""
        self.commit()
        return self.db.conn.serialize()

    def __setstate__(self, content: bytes) -> None:
        Books.__init__(self, None)
        self.db.conn.deserialize(content)

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except self.engine.failure as error:
            raise AgentError(f"{self.engine.place}: {str(error).splitlines()[0]}") from None

    @contextmanager
    def changing(self) -> Iterator[None]:
        """All or nothing, and with nobody else changing what it has read."""
        self.engine.lock()
        try:
            yield
        except BaseException:
            self._waiting.clear()
            self.engine.rollback()
            raise
        self.commit()

    def at_commit(self, sql: str, row: Row) -> None:
        """For changes that come by the thousand. Sorted, those of two workers cannot deadlock."""
        self._waiting[sql].append(row)

    def commit(self) -> None:
        for sql in sorted(self._waiting):
            self.many(sql, sorted(self._waiting.pop(sql), key=lambda row: row[0]))
        self.engine.commit()

    def close(self) -> None:
        self.engine.close()

    def value(self, sql: str, values: Row = ()) -> Any:
        """The first value of the first row, or None."""
        found = self.sql(sql, values).fetchone()
        return found and found[0]

    def get(self, key: str) -> Any:
        return json.loads(self.value("SELECT value FROM state WHERE key = ?", [key]) or "null")

    def put(self, key: str, value: object) -> None:
        self.sql(
            "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            [key, json.dumps(value)],
        )

    def by_slot(self, kind: str, first: int) -> Iterator[tuple[int, Any]]:
        found = self.sql(
            "SELECT slot, value FROM slots WHERE kind = ? AND slot >= ? ORDER BY slot", [kind, first]
        )
        return ((slot, json.loads(value)) for slot, value in found.fetchall())

    def put_by_slot(self, kind: str, values: Mapping[int, object]) -> None:
        self.many(
            "INSERT INTO slots VALUES (?, ?, ?) ON CONFLICT (kind, slot) DO UPDATE SET value = "
            "excluded.value",
            [(kind, slot, json.dumps(value)) for slot, value in values.items()],
        )

    def answer_to(self, order: str) -> Any:
        return json.loads(self.value("SELECT answer FROM orders WHERE id = ?", [order]) or "null")

    def put_order(
        self, order: str, until: float, body: str, answer: object, commands: object, terms: object = None
    ) -> None:
        serial = (self.value("SELECT max(serial) FROM orders") or 0) + 1
        self.sql(
            "INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?, ?)",
            [order, until, body, json.dumps(answer), json.dumps(commands), serial, json.dumps(terms)],
        )

    def terms_of(self, order: str) -> Any:
        return json.loads(self.value("SELECT terms FROM orders WHERE id = ?", [order]) or "null")

    def end_order(self, order: str) -> None:
        self.sql("UPDATE orders SET until = 0, commands = '{}', terms = NULL WHERE id = ?", [order])

    def live_orders(self) -> Iterator[tuple[float, str, Any, Any]]:
        found = self.sql("SELECT until, body, answer, commands FROM orders WHERE until > 0 ORDER BY serial")
        return (
            (until, body, json.loads(answer), json.loads(commands))
            for until, body, answer, commands in found.fetchall()
        )

    def add_report(self, home: str, report: Report) -> bool:
        """Makes it due with no check, so the caller answers for it. False for a slot that has one."""
        line = line_of(home, report, "not checked: entered by a program")
        self.engine.lock()
        paid = "SELECT 1 FROM ledger WHERE home = ? AND slot = ? AND kind = ?"
        return not self.value(paid, [home, line.slot, DELIVERY]) and self.make_due(line)

    def make_due(self, line: Line) -> bool:
        marks = ", ".join("?" * len(line))
        return (
            self.sql(f"INSERT INTO due ({COLUMNS}) VALUES ({marks}) ON CONFLICT DO NOTHING", line).rowcount
            > 0
        )

    def log(self, time: float, person: str, action: str, detail: str = "") -> None:
        """Who did what. It cannot be erased, so the detail names ids and never a member's own name."""
        self.sql("INSERT INTO audit VALUES (?, ?, ?, ?)", [time, person, action, detail])

    def file(self, name: str, rows: Iterable[Iterable[object]]) -> None:
        """Writes a CSV file into the state folder, after committing all that it rests on."""
        if self.folder and self._filed.get(name) != hash(text := to_csv(rows)):
            self.commit()
            (path := self.folder / name).parent.mkdir(exist_ok=True)
            write_whole(path, text, 0o644)
            self._filed = dict([*self._filed.items(), (name, hash(text))][-10:])


def books_of(settings: Cooperative, folder: Path) -> Books:
    """The books that the configuration names. It is never empty ones, while the real ones lie elsewhere."""
    if settings.cluster and (folder / FILE_NAME).exists():
        raise BadInputError(f"{folder}: holds books that [cluster] would pass by; run osb aggregator move")
    if not settings.cluster and (folder / MOVED_NAME).exists() and not (folder / FILE_NAME).exists():
        raise BadInputError(
            f"{folder}: its books have moved to PostgreSQL; the configuration needs [cluster]"
        )
    url = settings.cluster.database.get_secret_value() if settings.cluster else None
    return Books(folder, url, settings.pool.name)
