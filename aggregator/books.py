"""The aggregator's state folder: one SQLite file, and the files that leave it."""

import fcntl
import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from common.csv_text import to_csv
from common.errors import AgentError, BadInputError
from common.private_files import write_whole
from local_control.messages import Report
from local_control.vocabulary import slot_of

VERSION = 1
FILE_NAME = "aggregator.sqlite"
_TABLES = f"""
BEGIN;
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE slots (kind TEXT, slot INTEGER, value TEXT, PRIMARY KEY (kind, slot));
CREATE TABLE orders (id TEXT PRIMARY KEY, until REAL, body TEXT, answer TEXT, commands TEXT);
CREATE INDEX live_orders ON orders (until);
CREATE TABLE reports (
    home TEXT, slot INTEGER, body TEXT, run INTEGER, pay_eur REAL, PRIMARY KEY (home, slot)
);
CREATE INDEX reports_by_run ON reports (run, home, slot);
CREATE TABLE runs (id INTEGER PRIMARY KEY, made TEXT, rates TEXT);
PRAGMA user_version = {VERSION};
COMMIT;
"""


@contextmanager
def only_one(folder: Path, job: str) -> Iterator[None]:
    with (folder / f"{job}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AgentError(f"{folder}: another osb aggregator {job} is using this state folder") from None
        yield


class Books:
    """The aggregator's database: orders, bids, reports and what was paid for them.

    Changes wait for `commit`. With no folder, as in a simulation, nothing is kept.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder, self._filed = folder, dict[str, int]()
        try:
            if folder:
                folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInputError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
        with self.errors():
            connection = sqlite3.connect(folder / FILE_NAME if folder else ":memory:", timeout=30)
            self.db = Database(connection, execute_plugins=False)
            if (version := self.db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise AgentError(
                    f"{folder}: has format {version}, and this osb reads up to {VERSION}; upgrade osb"
                )
            self.db.enable_wal()
            if version == 0:
                connection.executescript(_TABLES)
        self._sql = connection.execute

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
        except sqlite3.Error as error:
            raise AgentError(f"{self.folder}/{FILE_NAME}: {error}") from None

    def commit(self) -> None:
        self.db.conn.commit()

    def close(self) -> None:
        self.db.close()

    def get(self, key: str) -> Any:
        found = self._sql("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return found and json.loads(found[0])

    def put(self, key: str, value: object) -> None:
        self._sql("INSERT OR REPLACE INTO state VALUES (?, ?)", [key, json.dumps(value)])

    def by_slot(self, kind: str, first: int) -> Iterator[tuple[int, Any]]:
        found = self._sql(
            "SELECT slot, value FROM slots WHERE kind = ? AND slot >= ? ORDER BY slot", [kind, first]
        )
        return ((slot, json.loads(value)) for slot, value in found.fetchall())

    def put_by_slot(self, kind: str, values: Mapping[int, object]) -> None:
        for slot, value in values.items():
            self._sql("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)", [kind, slot, json.dumps(value)])

    def answer_to(self, order: str) -> Any:
        found = self._sql("SELECT answer FROM orders WHERE id = ?", [order]).fetchone()
        return found and json.loads(found[0])

    def put_order(self, order: str, until: float, body: str, answer: object, commands: object) -> None:
        self._sql(
            "INSERT INTO orders VALUES (?, ?, ?, ?, ?)",
            [order, until, body, json.dumps(answer), json.dumps(commands)],
        )

    def end_order(self, order: str) -> None:
        self._sql("UPDATE orders SET until = 0, commands = '{}' WHERE id = ?", [order])

    def live_orders(self) -> Iterator[tuple[float, str, Any, Any]]:
        found = self._sql("SELECT until, body, answer, commands FROM orders WHERE until > 0 ORDER BY rowid")
        return (
            (until, body, json.loads(answer), json.loads(commands))
            for until, body, answer, commands in found.fetchall()
        )

    def add_report(self, home: str, report: Report) -> bool:
        """False for a slot that the home has already reported."""
        row = home, slot_of(report.start.timestamp()), report.model_dump_json(exclude={"commands"})
        return self._sql("INSERT OR IGNORE INTO reports VALUES (?, ?, ?, NULL, NULL)", row).rowcount > 0

    def file(self, name: str, rows: Iterable[Iterable[object]]) -> None:
        """Writes a CSV file into the state folder, after committing all that it rests on."""
        if self.folder and self._filed.get(name) != hash(text := to_csv(rows)):
            self.commit()
            (path := self.folder / name).parent.mkdir(exist_ok=True)
            write_whole(path, text, 0o644)
            self._filed = dict([*self._filed.items(), (name, hash(text))][-10:])
