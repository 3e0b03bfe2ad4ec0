"""The store's format, and looking into one."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias

from pydantic_core import from_json

from agent.storage.report_progress import Progress
from common.errors import AgentError, BadInputError
from common.sqlite import Database
from local_control.journal import ARCHIVES, TABLES, Archive, Saved, Table
from local_control.messages import Report
from local_control.sensing.history import KEPT_SLOTS
from local_control.vocabulary import SLOT_S, slot_of

VERSION = 1
FILE_NAME = "osb.sqlite"
BY_SLOT = "history", *ARCHIVES
ALL_TABLES = *TABLES, *ARCHIVES, "reports"

# JSON texts by table and key. None deletes the key.
Rows: TypeAlias = dict[tuple[str, str], str | None]


def report_key(start: float) -> str:
    return datetime.fromtimestamp(start, UTC).isoformat()


class StoreError(AgentError):
    pass


class DamagedError(StoreError):
    pass


class TooNewError(StoreError):
    pass


class StoreReader:
    """Looks into a store, which a running agent may be writing. For one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        if not self.path.is_file():
            raise BadInputError(
                f"{folder}: holds no store; name the folder that osb run was given as --state"
            )
        self._connect(f"{self.path.resolve().as_uri()}?mode=ro")

    def _connect(self, uri: str) -> None:
        with self._errors():
            self._db = Database(
                sqlite3.connect(uri, uri=True, check_same_thread=False), execute_plugins=False
            )
            self.version: int = self._db.execute("PRAGMA user_version").fetchone()[0]
            self._db.execute("PRAGMA cache_size = -256")
        if self.version > VERSION:
            self._db.close()
            raise TooNewError(
                f"{self.path}: has format {self.version}, and this osb reads up to {VERSION}; upgrade osb"
            )

    def load(self) -> Saved:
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

    def unsent_reports(self) -> list[Report]:
        """Those that the broker has never had."""
        with self._errors():
            published = set(Progress.recall(dict(self.rows("state"))).published)
        return [report for report in self.waiting_reports() if report.start.timestamp() not in published]

    def waiting_reports(self) -> Iterator[Report]:
        """Those that have no receipt, oldest first. They may be too many to hold at once."""
        with self._errors():
            for row in self._db.table("reports").rows_where(order_by="key"):
                yield Report.model_validate_json(row["value"])

    def reports(self, starts: Iterable[int]) -> dict[int, Report]:
        """Those of them that are waiting or in the archive, and can be read."""
        found = {}
        with self._errors():
            for start in starts:
                for table, key in ("reports", report_key(start)), ("settled", slot_of(start)):
                    row = self._db.execute(f"SELECT value FROM {table} WHERE key = ?", [key]).fetchone()
                    with suppress(ValueError):
                        if row and (report := Report.model_validate_json(row[0])).start.timestamp() == start:
                            found[start] = report
                            break
        return found

    def report_starts_from(self, since: int, most: int) -> list[int]:
        """Of the next reports, whether they are waiting or in the archive."""
        query = """
            SELECT key * :slot_s AS start
            FROM (SELECT key FROM settled WHERE key >= :slot ORDER BY key LIMIT :most)
            UNION SELECT CAST(strftime('%s', key) AS INTEGER) AS start FROM reports WHERE start >= :since
            ORDER BY start LIMIT :most
        """
        given = {"slot_s": SLOT_S, "slot": slot_of(since - 1) + 1, "since": since, "most": most}
        with self._errors():
            return [start for (start,) in self._db.execute(query, given)]

    def counts(self) -> dict[str, int]:
        with self._errors():
            return {table: self._db.table(table).count for table in ALL_TABLES}

    def check(self) -> None:
        with self._errors():
            if self.version == 0 or self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise DamagedError(f"{self.path}: is damaged")

    def copy_to(self, path: Path) -> None:
        """As it is at one moment."""
        with self._errors():
            self._db.execute("VACUUM INTO ?", [str(path)])

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            # SQLITE_ERROR is a table that is missing, or text that is none.
            signs = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR
            damaged = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in signs
            cause = str(error).partition(" with text")[0]
            raise (DamagedError if damaged else StoreError)(f"{self.path}: {cause}") from None
        except (ValueError, TypeError):
            raise DamagedError(f"{self.path}: holds a record that cannot be read") from None
