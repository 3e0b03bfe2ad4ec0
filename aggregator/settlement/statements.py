"""A run's statements: as files, and as letters to the members' boxes."""

import hashlib
import json
import math
import shutil
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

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
TOTALS = "home", *list(SHOWN)[1:13]
BALANCES = "member", "top_up_eur", "under_cost_eur", "earned_eur", "carried_in_eur", "carried_eur", "pay_eur"
PER_KWH = 1000 * PER_WH
# In a total, eta and epsilon are root mean squares, weighted by the energy that was requested.
_WEIGHT = "(requested_up + requested_down + CAST(1e-7 AS FLOAT))"
_SUMS = ", ".join(
    [f"CAST(sum({name}) AS BIGINT)" for name in (*ENERGIES, "available_up", "available_down", "overridden")]
    + [f"sum({_WEIGHT} * {name} * {name}) / sum({_WEIGHT})" for name in ("eta", "epsilon")]
)
LETTERS_KEPT = 12  # for a box that does not take them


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
        self._local = cache(lambda slot: local(slot, zone))
        self._quoted = cache(lambda words: to_csv([[words, ""]])[:-2])

    def of(self, member: str) -> tuple[str, str]:
        """A member's file, and its line among the totals."""
        if (own := self.statements.get(member)) is None:
            raise BadInputError(f"run {self._run} has no statement for {member!a:.70}")
        sql, lines = self._books.sql, "FROM ledger WHERE run = ? AND member = ?"
        found = sql(
            f"SELECT slot, {self._cells}, home || ',' || kind || ',' || ref, note {lines} "
            "ORDER BY slot, home, kind, ref",
            [self._run, member],
        ).fetchall()
        rows = [
            f"{self._local(slot)},{figures}{names},{self._quoted(note)}"
            for (slot, _, names, note), figures in zip(
                found, _trimmed([row[1] for row in found]), strict=True
            )
        ]
        *energies, up, down, overridden, eta, epsilon = sql(
            f"SELECT {_SUMS} {lines}", [self._run, member]
        ).fetchone()
        total = [
            *(exact(count, PER_KWH) for count in energies),
            *(exact(round(math.sqrt(mean_square) * 10_000), 10_000) for mean_square in (eta, epsilon)),
            *(str(overridden), *(exact(own[name]) for name in ("paid", "top_up", "under_cost"))),
        ]
        note = "earned {} + carried in {} - carried on {}".format(*_carry(own))
        last = ",".join(["total", *total, "", "", exact(up, PER_KWH), exact(down, PER_KWH), "", "", "", note])
        return "\n".join([",".join(SHOWN), *rows, last, ""]), ",".join([member, *total[:-2]])

    def balances(self) -> str:
        """How each member's pay comes about."""
        rows = (
            (member, exact(own["top_up"]), exact(own["under_cost"]), *_carry(own), exact(own["paid"]))
            for member, own in self.statements.items()
        )
        return "".join(",".join(row) + "\n" for row in (BALANCES, *rows))

    @cached_property
    def _cells(self) -> str:
        """SQL for a line's figures. The database writes it fastest."""
        decimals = self._books.engine.decimals
        kwh = [[(name, 5) for name in names] for names in (ENERGIES, ("available_up", "available_down"))]
        indices, prices = (
            [(f"CAST(round({name} * 1000000) AS BIGINT)", 6) for name in names]
            for names in (("eta", "epsilon"), ("cost_up", "cost_down"))
        )
        money = [(name, 6) for name in ("amount", "top_up", "under_cost")]
        overridden = "CASE WHEN overridden > 0 THEN 'yes,' ELSE 'no,' END"
        return " || ".join([decimals(kwh[0] + indices), overridden, decimals(money + prices + kwh[1])])


def _trimmed(rows: list[str]) -> list[str]:
    """Takes the trailing zeros off every decimal, in all rows at once."""
    text = "\n".join(rows)
    for zeros in "000,", "00,", "0,", ".,":
        text = text.replace(zeros, ",")
    return text.split("\n")


def _carry(own: dict[str, int]) -> list[str]:
    return [
        exact(each) for each in (own["earned"], own["paid"] + own["carried"] - own["earned"], own["carried"])
    ]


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
        write("balances.csv", writer.balances())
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
