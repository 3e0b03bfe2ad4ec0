"""Books that were restored from a backup take in the runs made since, from their statements."""

import csv
import hashlib
import io
import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from aggregator.books import Books
from aggregator.database.lines import DELIVERY, KEY, LEDGER_FIELDS, PER_EUR, Line
from aggregator.database.sealing import seal
from aggregator.settlement.standing import REMOVE_DUE
from aggregator.settlement.statements import PER_KWH, SHOWN
from common.errors import AgentError
from local_control.vocabulary import iso, slot_of

_ADD = (
    f"INSERT INTO ledger ({', '.join(LEDGER_FIELDS)}) VALUES ({', '.join('?' * len(LEDGER_FIELDS))}) "
    "ON CONFLICT DO NOTHING"
)
RELEASED_COLUMNS = 13


@contextmanager
def settling(books: Books) -> Iterator[list[int]]:
    """For whatever changes what is due or paid. Gives the runs that the books had not known."""
    with books.engine.alone("settlement"), books.errors():
        try:
            yield _adopt_runs(books)
        except BaseException:
            books.engine.rollback()
            raise


def _adopt_runs(books: Books) -> list[int]:
    known = {run: rest for run, *rest in books.sql("SELECT id, made, token FROM runs").fetchall()}
    folders = {
        int(match[1]): path
        for path in (books.folder.glob("statements/run-*") if books.folder else ())
        if (match := re.fullmatch(r"run-([1-9]\d*)", path.name))
    }
    adopted: list[int] = []
    for run, folder in sorted(folders.items()):
        made, token = known.get(run, (None, None))
        if token and token != _token_in(folder, token):
            raise AgentError(
                f"{folder}: is of another run {run} than the one in these books; find out which was paid"
            )
        if made:
            continue
        if run > 1 and run - 1 not in known.keys() | adopted:
            raise AgentError(
                f"{folder}: these books know neither it nor run {run - 1}; copy that run's folder back"
            )
        try:
            with books.changing():
                _adopt(books, run, folder)
        except (OSError, ValueError, LookupError, ArithmeticError, TypeError, csv.Error) as error:
            raise AgentError(
                f"{folder}: these books do not know this run, and it cannot be read back ({error}). "
                "Put back the folder as it was written, or newer books; settling without it would pay twice"
            ) from None
        adopted.append(run)
    return adopted


def _token_in(folder: Path, usual: str) -> str:
    try:
        with (folder / "run.json").open() as file:
            found = re.search(r'"token": "(\w+)"', file.read(4096))
    except (OSError, ValueError):
        return usual
    return found[1] if found else usual


def _adopt(books: Books, run: int, folder: Path) -> None:
    """A released run has no `run.json`, and only the first columns."""
    head = json.loads(path.read_bytes()) if (path := folder / "run.json").exists() else {}

    def rows(name: str) -> list[dict[str, str]]:
        content = (folder / name).read_bytes()
        if head and hashlib.sha256(content).hexdigest() != head["sha256"][name]:
            raise ValueError(f"{name} has been changed")
        return list(csv.DictReader(io.StringIO(content.decode(), newline="")))

    paid, last = {row["home"]: _count(row["pay_eur"], PER_EUR) for row in rows("totals.csv")}, 0
    if not head and paid.keys() != {path.stem for path in folder.glob("members/*.csv")}:
        raise ValueError("totals.csv does not list the members that have statements")
    for member in paid:
        *listed, total = rows(f"members/{member}.csv")
        lines = [_line(row, member, run) for row in listed]
        earned = sum(line[LEDGER_FIELDS.index("amount")] for line in lines)
        if total["start"] != "total" or abs(earned - paid[member]) > PER_EUR // 50:
            raise ValueError(f"members/{member}.csv does not add up to its total")
        books.many(_ADD, lines)
        books.many(REMOVE_DUE, [line[KEY] for line in lines])
        last = max(last, *(line[1] for line in lines))
    written = iso((folder / "totals.csv").stat().st_mtime)
    books.sql("DELETE FROM runs WHERE id = ?", [run])
    books.sql(
        "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, 1)",
        [run, *head.get("run", [written, "{}", last + 1, "", ""])],
    )
    seal(books.engine, run, paid)
    books.log(time.time(), "", "took in a run", f"run {run}, from its statements")


def _line(row: dict[str, str], member: str, run: int) -> list[Any]:
    if list(row)[:RELEASED_COLUMNS] != list(SHOWN)[:RELEASED_COLUMNS]:
        raise ValueError(f"members/{member}.csv has other columns than were written")
    if (start := datetime.fromisoformat(row["start"])).tzinfo is None:
        raise ValueError(f"members/{member}.csv has times with no offset")
    line = Line(member, slot_of(start.timestamp()), DELIVERY, member=member)._asdict()
    line |= {"top_up": 0, "under_cost": 0, "run": run}
    for column, text in list(row.items())[1:]:
        if (name := SHOWN[column]) in ("eta", "epsilon", "cost_up", "cost_down"):
            line[name] = float(text)
        elif column.endswith(("_kwh", "_kw_h", "_eur")):
            line[name] = _count(text, PER_EUR if column.endswith("_eur") else PER_KWH)
        else:
            line[name] = (
                {"yes": 1, "no": 0}[text] if name == "overridden" else re.sub(r"^'(?=[=+@-])", "", text)
            )
    return [line[name] for name in LEDGER_FIELDS]


def _count(text: str, per: int) -> int:
    return round(Decimal(text) * per)
