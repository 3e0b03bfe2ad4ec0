"""Makes a new store file, with what can still be read of a damaged one."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

from pydantic_core import from_json

from agent.storage.reader import ALL_TABLES, BY_SLOT, VERSION
from common.private_files import sync_folder
from common.sqlite import Database
from local_control.messages import Report

# Every transaction writes each page that it touches twice, so small pages spare the card.
PAGE_BYTES = 1024
COMPANIONS = "-wal", "-shm"


def make_tables(db: Database) -> None:
    for table in ALL_TABLES:
        db.table(table).create({"key": int if table in BY_SLOT else str, "value": str}, pk="key")
    db.execute(f"PRAGMA user_version = {VERSION}")


def make_afresh(path: Path, keep: Collection[str] = ALL_TABLES) -> Path | None:
    """The file appears whole or not at all. One that was there is kept aside, and its new name is given."""
    draft, aside = path.with_name(f".{path.name}.new"), None
    draft.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft)) as new:
            new.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            new.execute("PRAGMA journal_mode = MEMORY")
            make_tables(Database(new, execute_plugins=False))
            for table in keep if path.exists() else ():
                new.executemany(f"INSERT OR IGNORE INTO {table} VALUES (?, ?)", _readable(path, table))
            new.commit()
        if path.exists():
            aside = set_aside(path, "damaged")
        for companion in COMPANIONS:
            Path(f"{path}{companion}").unlink(missing_ok=True)
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)
    return aside


def set_aside(path: Path, why: str) -> Path:
    aside = next(name for n in count(1) if not (name := Path(f"{path}.{why}-{n}")).exists())
    for companion in "", *COMPANIONS:
        with suppress(FileNotFoundError):
            Path(f"{path}{companion}").rename(f"{aside}{companion}")
    return aside


def _readable(path: Path, table: str) -> Iterator[tuple[object, str]]:
    """From the start up to the damage, and from the end back to it."""
    found = dict[int, tuple[object, str]]()
    for direction in "ASC", "DESC":
        with (
            suppress(sqlite3.Error, UnicodeError),
            closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as old,
        ):
            old.execute("PRAGMA writable_schema = ON")  # This also opens a file that was cut short.
            old.text_factory = lambda text: text.decode(errors="replace")
            for row, key, value in old.execute(f"SELECT rowid, * FROM {table} ORDER BY rowid {direction}"):
                if row in found:
                    break
                with suppress(ValueError, TypeError):
                    Report.model_validate_json(value) if table == "reports" else from_json(value)
                    found[row] = key, value
    yield from (found[row] for row in sorted(found))
