"""The state folder: one SQLite file that holds the core's records and the reports not yet sent."""

import fcntl
import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic_core import from_json
from sqlite_utils import Database

from agent.errors import AgentError, BadInputError
from local_control.history import KEPT_SLOTS
from local_control.journal import ARCHIVES, TABLES, Archive, Record, Saved, Table
from local_control.messages import Report

VERSION = 1
FILE_NAME = "osb.sqlite"


class StoreError(AgentError):
    pass


class StoreReader:
    """Looks into a store, which a running agent may be writing. For one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        if not self.path.is_file():
            raise BadInputError(
                f"{folder}: holds no store; name the folder that osb run was given as --state"
            )
        with self._errors():
            self._connect(f"{self.path.resolve().as_uri()}?mode=ro")

    def _connect(self, uri: str) -> int:
        """Gives the store's format."""
        self._db = Database(sqlite3.connect(uri, uri=True, check_same_thread=False), execute_plugins=False)
        version: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            self._db.close()
            raise StoreError(
                f"{self.path}: has format {version}, and this osb reads up to {VERSION}; upgrade osb"
            )
        self._db.execute("PRAGMA cache_size = -256")
        return version

    def load(self) -> Saved:
        with self._errors():
            first = self.slots().stop - KEPT_SLOTS
            return {table: dict(self.rows(table, first if table == "history" else None)) for table in TABLES}

    def rows(
        self, table: Table | Archive, first: int | None = None, end: int = 2**62
    ) -> Iterator[tuple[str, Any]]:
        """Oldest first. A table that is kept by slot can be asked for a range."""
        where = None if first is None else "key >= :first AND key < :end"
        with self._errors():
            for row in self._db.table(table).rows_where(
                where, {"first": first, "end": end}, order_by="rowid"
            ):
                yield str(row["key"]), from_json(row["value"])

    def slots(self) -> range:
        """From the first to the last that has history."""
        with self._errors():
            ends = [
                self._db.execute(f"SELECT {end}(key) FROM history").fetchone()[0] for end in ("min", "max")
            ]
        return range(0) if ends[0] is None else range(ends[0], ends[1] + 1)

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError) as error:
            raise StoreError(f"{self.path}: {error}") from None


class Store(StoreReader):
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("w")
        except OSError as error:
            raise BadInputError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with self._errors():
                self._prepare(self._connect(self.path.resolve().as_uri()))
        except BlockingIOError:
            self._lock.close()
            raise StoreError(f"{folder}: another osb is using this state folder") from None
        except StoreError:
            self._lock.close()
            raise

    def _prepare(self, version: int) -> None:
        self._db.enable_wal()
        if version == 0:
            for table in (*TABLES, *ARCHIVES, "reports"):
                key = int if table in ("history", *ARCHIVES) else str
                self._db.table(table).create({"key": key, "value": str}, pk="key", if_not_exists=True)
            self._db.execute(f"PRAGMA user_version = {VERSION}")

    def write(
        self, records: Iterable[Record], reports: Iterable[Report] = (), sent: Iterable[Report] = ()
    ) -> None:
        """All or nothing, so that a slot is never both reported and still open."""
        rows: list[tuple[str, str, str | None]]
        rows = [(table, key, None if value is None else _compact(value)) for table, key, value in records]
        rows += [("reports", report.start.isoformat(), report.model_dump_json()) for report in reports]
        rows += [("reports", report.start.isoformat(), None) for report in sent]
        with self._errors(), self._db.atomic():
            for table, key, value in rows:
                if value is None:
                    self._db.execute(f"DELETE FROM {table} WHERE key = ?", [key])
                else:
                    upsert = "ON CONFLICT (key) DO UPDATE SET value = excluded.value"
                    self._db.execute(f"INSERT INTO {table} VALUES (?, ?) {upsert}", [key, value])

    def erase_past(self) -> None:
        """All that was measured and learned. Settings stay, and so does what the aggregator is still owed."""
        with self._errors():
            self._db.execute("PRAGMA secure_delete = ON")
            with self._db.atomic():
                for table in ("history", "models", "offers", *ARCHIVES):
                    self._db.execute(f"DELETE FROM {table}")
                self._db.execute("DELETE FROM state WHERE key IN ('month', 'commitment')")
            self._db.vacuum()
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def unsent_reports(self) -> list[Report]:
        with self._errors():
            rows = self._db.table("reports").rows_where(order_by="key")
            return [Report.model_validate_json(row["value"]) for row in rows]

    def close(self) -> None:
        super().close()
        self._lock.close()


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
