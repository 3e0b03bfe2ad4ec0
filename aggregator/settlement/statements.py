"""A run's statements: as files, and as letters to the members' boxes."""

import hashlib
import json
import math
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.books import Books
from aggregator.database.lines import PER_EUR, PER_WH
from aggregator.database.schema import ENERGIES
from aggregator.database.sealing import STATEMENT_FIELDS
from aggregator.days import local
from aggregator.members import Tenancies
from aggregator.post import post
from common.csv_text import to_csv
from common.errors import AgentError, BadInputError
from common.private_files import sync_folder, write_whole
from local_control.vocabulary import SLOT_S, iso, slot_of

COLUMNS = [f"{name}_kwh" for name in ENERGIES]
# Each column of a member's file, and the ledger's column that it shows. The first thirteen are as released.
SHOWN = {
    "start": "slot",
    **dict(zip(COLUMNS, ENERGIES, strict=True)),
    "eta": "eta",
    "epsilon": "epsilon",
    "overridden": "overridden",
    "pay_eur": "amount",
    "top_up_eur": "top_up",
    "under_cost_eur": "under_cost",
    "own_up_eur_kwh": "cost_up",
    "own_down_eur_kwh": "cost_down",
    "available_up_kw_h": "available_up",
    "available_down_kw_h": "available_down",
    "box": "home",
    "kind": "kind",
    "ref": "ref",
    "note": "note",
}
TOTALS = "home", *list(SHOWN)[1:15], "earned_eur", "carried_in_eur", "carried_eur"
PER_KWH = 1000 * PER_WH
LETTERS_KEPT = 12  # for a box that does not take them


class _Texts(dict[Any, str]):
    """Most values come up again and again, and looking one up is much faster than writing it."""

    def __init__(self, write: Callable[[Any], str]) -> None:
        self._write = write

    def __missing__(self, value: Any) -> str:
        if len(self) > 500_000:
            self.clear()
        self[value] = text = self._write(value)
        return text


def exact(count: int, per: int = PER_EUR) -> str:
    """With no rounding, and no exponent."""
    whole, part = divmod(abs(count), per)
    return f"{'-' * (count < 0)}{whole}.{str(per + part)[1:]}".rstrip("0").rstrip(".")


class Writer:
    """Words the statements of one run from the ledger alone, so one that is issued again is the same."""

    def __init__(self, books: Books, run: int, zone: ZoneInfo) -> None:
        self._books, self._run = books, run
        found = books.sql(
            f"SELECT {', '.join(STATEMENT_FIELDS)} FROM statements WHERE run = ? ORDER BY member", [run]
        )
        self.statements = {row[1]: dict(zip(STATEMENT_FIELDS, row, strict=True)) for row in found.fetchall()}
        kwh, eur, plain = _Texts(lambda n: exact(n, PER_KWH)), _Texts(exact), _Texts("{:.10g}".format)
        text = _Texts(lambda words: to_csv([[words, ""]])[:-2])
        self._texts = [
            *(_Texts(lambda slot: local(slot, zone)), *[kwh] * 8, plain, plain, {0: "no", 1: "yes"}),
            *(eur, eur, eur, plain, plain, kwh, kwh, text, text, text, text),
        ]

    def of(self, member: str) -> tuple[str, str]:
        """A member's file, and its line among the totals."""
        if (own := self.statements.get(member)) is None:
            raise BadInputError(f"run {self._run} has no statement for {member!a:.70}")
        found = self._books.sql(
            f"SELECT {', '.join(SHOWN.values())} FROM ledger WHERE run = ? AND member = ? "
            "ORDER BY slot, home, kind, ref",
            [self._run, member],
        )
        columns = list(zip(*found.fetchall(), strict=True))
        cells = (map(texts.__getitem__, column) for texts, column in zip(self._texts, columns, strict=True))
        lines = map(",".join, zip(*cells, strict=True))
        total = [
            *(exact(sum(column), PER_KWH) for column in columns[1:9]),
            *(f"{_root_mean_square(index, columns[1:3]):.10g}" for index in columns[9:11]),
            *(str(sum(columns[11])), *(exact(own[name]) for name in ("paid", "top_up", "under_cost"))),
        ]
        carry = [
            exact(n) for n in (own["earned"], own["paid"] + own["carried"] - own["earned"], own["carried"])
        ]
        available = [exact(sum(column), PER_KWH) for column in columns[17:19]]
        note = "earned {} + carried in {} - carried on {}".format(*carry)
        last = ",".join(["total", *total, "", "", *available, "", "", "", note])
        return "\n".join([",".join(SHOWN), *lines, last, ""]), ",".join([member, *total, *carry])


def _root_mean_square(values: Sequence[float], requested: Sequence[Sequence[int]]) -> float:
    """Weighted by the energy that was requested."""
    weights = np.sum(requested, axis=0) + 1e-7
    return round(math.sqrt(weights @ np.square(values) / weights.sum()), 4)


def folder_of(books: Books, run: int) -> Path:
    assert books.folder
    return books.folder / "statements" / f"run-{run}"


def write_files(books: Books, run: int, zone: ZoneInfo, folder: Path, summary: dict[str, Any]) -> None:
    """The folder comes whole or not at all. `run.json` lets restored books take the run in again."""
    writer, totals, sums = Writer(books, run, zone), [",".join(TOTALS)], {}
    draft = folder.with_name(f".{folder.name}")

    def write(name: str, text: str) -> None:
        (draft / name).write_bytes(content := text.encode())
        sums[name] = hashlib.sha256(content).hexdigest()

    try:
        shutil.rmtree(draft, ignore_errors=True)
        (draft / "members").mkdir(parents=True)
        for member in writer.statements:
            text, total = writer.of(member)
            write(f"members/{member}.csv", text)
            totals.append(total)
        write("totals.csv", "\n".join([*totals, ""]))
        row = books.sql(
            "SELECT made, rates, end_slot, person, token FROM runs WHERE id = ?", [run]
        ).fetchone()
        write_whole(draft / "run.json", json.dumps(summary | {"run": row, "sha256": sums}, indent=1), 0o644)
        draft.rename(folder)
        sync_folder(folder.parent)
    except OSError as error:
        raise AgentError(
            f"{error.filename or folder}: cannot be written: {error.strerror}. Run {run} is in the "
            "books, and settling again writes its statements"
        ) from None


def send(books: Books, run: int, time: float) -> None:
    """Only to the boxes that a member has now: after a move, somebody else reads the old one."""
    found = books.sql(f"SELECT {', '.join(STATEMENT_FIELDS)} FROM statements WHERE run = ?", [run]).fetchall()
    tenancies, letters = Tenancies(books), []
    for own in (dict(zip(STATEMENT_FIELDS, row, strict=True)) for row in found):
        letter = {
            "type": "statement",
            "member": own["member"],
            "run": run,
            "start": iso(own["first_slot"] * SLOT_S),
            "end": iso((own["last_slot"] + 1) * SLOT_S),
            **{f"delivered_{side}_kwh": own[f"delivered_{side}"] / PER_KWH for side in ("up", "down")},
            **{f"{name}_eur": own[name] / PER_EUR for name in ("earned", "paid", "carried")},
        }
        boxes = tenancies.boxes_of(own["member"], slot_of(time))
        letters += [(box, f"statement-{run}", own["last_slot"], letter) for box in boxes]
    post(books, letters)
    books.sql("DELETE FROM post WHERE topic = ?", [f"statement-{run - LETTERS_KEPT}"])
