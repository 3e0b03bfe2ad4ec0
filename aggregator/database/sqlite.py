"""The books in one SQLite file, which needs no setting up."""

import fcntl
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from aggregator.database.engine import Cursor, Row
from aggregator.database.schema import APPEND_ONLY, INDEXES, TABLES, VERSION
from common.errors import AgentError

CLUSTERED = "due", "ledger", "statements"  # stored in the order in which a run reads them


@contextmanager
def only_one(folder: Path, job: str) -> Iterator[None]:
    with (folder / f"{job}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AgentError(f"{folder}: another osb aggregator {job} is using this state folder") from None
        yield


class Sqlite:
    failure: type[Exception] = sqlite3.Error

    def __init__(self, path: Path | None) -> None:
        self._path, self.place = path, str(path or "the books in memory")
        try:
            self.connection = sqlite3.connect(path or ":memory:", timeout=30)
            # What is erased must be gone from the file too.
            self.connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA secure_delete = ON; PRAGMA cache_size = -32000"
            )
        except sqlite3.Error as error:
            raise AgentError(f"{self.place}: {error}") from None

    def execute(self, sql: str, values: Row = ()) -> Cursor:
        return self.connection.execute(sql, values)

    def many(self, sql: str, rows: Iterable[Row]) -> None:
        self.connection.executemany(sql, rows)

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        self.many(
            f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})", rows
        )

    def stream(self, sql: str) -> Iterator[Row]:
        return self.connection.execute(sql)

    def decimals(self, counts: Sequence[tuple[str, int]]) -> str:
        pattern = "".join(f"%s%d.%0{places}d," for _, places in counts)
        parts = (
            f"iif({n} < 0, '-', ''), abs({n}) / {10**places}, abs({n}) % {10**places}" for n, places in counts
        )
        return f"printf('{pattern}', {', '.join(parts)})"

    def columns(self, table: str) -> list[str]:
        return [each[0] for each in self.connection.execute(f"SELECT * FROM {table} LIMIT 0").description]

    def snapshot(self) -> None:
        self.connection.execute("BEGIN")
        self.version()

    def lock(self) -> None:
        if not self.connection.in_transaction:
            self.connection.execute("BEGIN IMMEDIATE")

    def alone(self, job: str) -> AbstractContextManager[None]:
        return only_one(self._path.parent, job) if self._path else nullcontext()

    def analyse(self, table: str) -> None:
        """SQLite uses the index whatever the table's size."""

    def wipe(self) -> None:
        self.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def version(self) -> int:
        return int(self.execute("PRAGMA user_version").fetchone()[0])

    def tables(self) -> set[str]:
        return {
            name for (name,) in self.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        }

    def add_tables(self) -> None:
        for table, columns in TABLES.items():
            ending = " WITHOUT ROWID" * (table in CLUSTERED)
            self.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns.replace('BYTEA', 'BLOB')}){ending}")
        for index in INDEXES:
            self.execute(f"CREATE INDEX IF NOT EXISTS {index}")

    def create_tables(self) -> None:
        self.add_tables()
        for table in APPEND_ONLY:
            for change in "UPDATE", "DELETE":
                self.execute(
                    f"CREATE TRIGGER {table}_{change} BEFORE {change} ON {table} "
                    f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
                )
        self.execute(f"PRAGMA user_version = {VERSION}")

    def commit(self) -> None:
        self.connection.commit()

    def rollback(self) -> None:
        self.connection.rollback()

    def close(self) -> None:
        self.connection.close()
