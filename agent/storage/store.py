"""The store, for the one program that writes it. Whatever state the card is in, it opens."""

import json
import logging
import os
import secrets
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from agent.storage.lock import lock
from agent.storage.reader import (
    ALL_TABLES,
    BY_SLOT,
    FILE_NAME,
    DamagedError,
    Rows,
    StoreError,
    StoreReader,
    TooNewError,
    report_key,
)
from agent.storage.recovery import make_afresh, make_tables
from agent.storage.retention import thin
from agent.storage.spool import Spool
from local_control.journal import ARCHIVES, TABLES, Record, Routine, Saved
from local_control.messages import Report
from local_control.vocabulary import SLOTS_PER_DAY

T = TypeVar("T")

log = logging.getLogger(__name__)


class Store(StoreReader):
    """The box's SQLite database, open for writing, with the lock on its folder."""

    def __init__(self, folder: Path, briefly: bool = False) -> None:
        self.path, self._lock, self._spool = folder / FILE_NAME, lock(folder, briefly), Spool(folder)
        self.damaged = False  # it was found so, and may have lost records
        self.writable = False
        self._batch, self._spooled = "", Rows()
        self._slots_until_thinning = 1
        try:
            try:
                self._open()
            except TooNewError:
                raise
            except StoreError as error:
                log.error("%s; going on with what can be read", error)
                self._open_to_read()
        except TooNewError:
            os.close(self._lock)
            raise

    def _open(self) -> None:
        if not self.path.exists():
            self._make_afresh(())
        try:
            self._connect_to_write()
        except DamagedError:
            self._make_afresh(ALL_TABLES)
            self._connect_to_write()
        with self._errors():
            notes = dict(self._db.execute("SELECT * FROM state WHERE key IN ('batch', 'damaged')"))
        self._batch, self.damaged = notes.get("batch", ""), self.damaged or "damaged" in notes
        self._commit(
            self._spool.recover(self._batch) | {("state", "damaged"): "true" if self.damaged else None}
        )
        self.writable = True

    def _connect_to_write(self) -> None:
        self._disconnect()
        self._connect(f"{self.path.resolve().as_uri()}?mode=rw")
        self.check()
        with self._errors():
            self._db.enable_wal()

    def _make_afresh(self, keep: Collection[str]) -> None:
        self.damaged |= self.path.exists()
        try:
            if aside := make_afresh(self.path, keep):
                log.error("the store is damaged; it is kept as %s, and what could be read is in use", aside)
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"{self.path}: {getattr(error, 'strerror', error)}") from None

    def _open_to_read(self) -> None:
        for options in "mode=ro", "immutable=1":
            self._disconnect()
            with suppress(StoreError):
                self._connect(f"{self.path.resolve().as_uri()}?{options}")
                return self.check()
        return self._open_nothing()

    def _open_nothing(self) -> None:
        self._disconnect()
        self._connect("file::memory:")
        make_tables(self._db)

    def _disconnect(self) -> None:
        self.writable = False
        if hasattr(self, "_db"):
            self._db.close()

    def resume(self, start: Callable[[Saved], T]) -> T:
        """Calls `start` with the records. If it finds one of them senseless, that is damage too."""
        for keep in ALL_TABLES, ("history", *ARCHIVES, "reports"), ():
            try:
                for _ in self.waiting_reports():  # One that cannot be read is damage.
                    pass
                return start(self.load())
            except (StoreError, ValueError, LookupError, TypeError):
                start({table: {} for table in TABLES})  # If this fails too, the records are not to blame.
            try:
                self._make_afresh(keep)
                self._open()
            except StoreError:
                self._open_nothing()
        return start(self.load())

    def write(
        self,
        records: Iterable[Record],
        reports: Iterable[Report] = (),
        sent: Iterable[Report] = (),
        dropped: Iterable[float] = (),
    ) -> None:
        """All or nothing, so that a slot is never both reported and still open.

        The reports in `sent`, and those whose starts are in `dropped`, wait no longer.
        """
        rows, pressing = dict(self._spooled), set[tuple[str, str]]()
        for record in records:
            rows[record.table, record.key] = None if record.value is None else _compact(record.value)
            pressing |= set() if isinstance(record, Routine) else {(record.table, record.key)}
            self._slots_until_thinning -= record.table == "history"
        for report in reports:
            key = "reports", report_key(report.start.timestamp())
            rows[key] = report.model_dump_json()
            pressing.add(key)
        for start in (*dropped, *(report.start.timestamp() for report in sent)):
            rows["reports", report_key(start)] = None
        if not self.writable:
            self._reopen()
        # What is routine stays in the spool until a slot ends.
        slot_ends = any(table in (*BY_SLOT, "reports") for table, _ in pressing)
        staying = {} if slot_ends else {key: value for key, value in rows.items() if key not in pressing}
        batch = _new_batch() if pressing else self._batch
        try:
            if staying:
                self._spool.save(batch, staying)
        except OSError:
            staying = {}
        try:
            if len(staying) < len(rows):
                self._commit(
                    {key: rows[key] for key in rows if key not in staying}, batch if staying else None
                )
            self._spooled = staying
        except DamagedError:
            self._make_afresh(ALL_TABLES)
            self._reopen()
            self._commit(rows)
        except StoreError:
            self.writable = False
            raise

    def _reopen(self) -> None:
        try:
            self._open()
        except StoreError:
            self._open_to_read()
            raise

    def _commit(self, rows: Rows, batch: str | None = None) -> None:
        """From then on, only a spool that names `batch` is believed."""
        batch = batch or _new_batch()
        with self._errors(), self._db.atomic():
            for (table, key), value in (rows | {("state", "batch"): batch}).items():
                if value is None:
                    self._db.execute(f"DELETE FROM {table} WHERE key = ?", [key])
                else:
                    upsert = "ON CONFLICT (key) DO UPDATE SET value = excluded.value"
                    self._db.execute(f"INSERT INTO {table} VALUES (?, ?) {upsert}", [key, value])
            if self._slots_until_thinning <= 0:
                thin(self._db)
                self._slots_until_thinning = SLOTS_PER_DAY
        self._batch, self._spooled = batch, {}

    def forget_damage(self) -> None:
        """Once it has been shown for long enough. The next write stores that."""
        self.damaged, self._spooled = False, self._spooled | {("state", "damaged"): None}

    def settle(self) -> None:
        """Takes what is spooled to the card, if that can be written."""
        if self._spooled:
            with suppress(StoreError):
                self._commit(self._spooled)

    def load(self) -> Saved:
        self.settle()
        return super().load()

    def unsent_reports(self) -> list[Report]:
        self.settle()
        return super().unsent_reports()

    def waiting_reports(self) -> Iterator[Report]:
        self.settle()
        return super().waiting_reports()

    def erase_past(self) -> None:
        """All that was measured, learned and paid. Settings stay, and what the aggregator is still owed."""
        self.settle()
        self._spool.erase()
        with self._errors():
            self._db.execute("PRAGMA secure_delete = ON")
            with self._db.atomic():
                for table in ("history", "models", "offers", *ARCHIVES):
                    self._db.execute(f"DELETE FROM {table}")
                self._db.execute("DELETE FROM state WHERE key IN ('month', 'commitment', 'statements')")
            self._db.vacuum()
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        for aside in self.path.parent.glob(f"{FILE_NAME}.*"):
            aside.unlink()

    def close(self) -> None:
        self.settle()
        super().close()
        os.close(self._lock)


def _new_batch() -> str:
    return _compact(secrets.token_hex(8))


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
