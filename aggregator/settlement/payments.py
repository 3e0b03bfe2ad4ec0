"""A settlement run: it moves what is due into the ledger, once, and issues the statements."""

import secrets
import shutil
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.database.lines import CORRECTION, PER_EUR
from aggregator.database.sealing import carried_before, in_cents, seal
from aggregator.settings import Pay
from aggregator.settlement import statements, summary
from aggregator.settlement.adoption import settling
from aggregator.settlement.posting import Posting
from aggregator.settlement.upkeep import keep_up
from common.errors import BadInputError
from local_control.vocabulary import iso

RUNNING_S = 300  # A pool that runs has saved within this time.


class Run(NamedTuple):
    """The summary of one settlement run."""

    number: int
    reports: int
    members: int
    pay_eur: float
    folder: Path


class Outcome(NamedTuple):
    runs: list[Run]
    remarks: list[str]  # on what was not paid


def settle_until(books: Books, end_slot: int, pay: Pay, zone: ZoneInfo, time: float) -> Run | None:
    """Pays what no run has, before that slot, and gives the last run that this took."""
    return next(reversed(settle(books, end_slot, pay, zone, time).runs), None)


def settle(books: Books, end_slot: int, pay: Pay, zone: ZoneInfo, time: float, person: str = "") -> Outcome:
    """A run that was cut short is finished first, for its own days and at its own rates."""
    with settling(books) as adopted:
        if restored := books.get("restored"):
            raise BadInputError(
                f"these books are a backup of {restored}, and runs made since would be paid again. "
                f"Copy their folders into {books.folder}/statements, and then settle with --after-restore"
            )
        keep_up(books, zone, time)
        cut_short = books.sql(
            "SELECT id, made, rates, end_slot FROM runs WHERE filed = 0 ORDER BY id"
        ).fetchall()
        runs, running = [], abs(time - (books.get("alive") or 0)) < RUNNING_S
        for number, made, rates, own_end in cut_short:
            if not made:
                Posting(books, own_end, Pay.model_validate_json(rates), zone).post(number, running)
            runs.append(_finish(books, number, zone, time))
        last = books.value("SELECT max(slot) FROM due WHERE slot < ? AND kind != ?", [end_slot, CORRECTION])
        posting, number = Posting(books, own_end := (last or -1) + 1, pay, zone), None
        if posting.has_lines():
            number = (books.value("SELECT max(id) FROM runs") or 0) + 1
            row = number, pay.model_dump_json(), own_end, person, secrets.token_hex(8)
            books.sql("INSERT INTO runs VALUES (?, NULL, ?, ?, ?, ?, 0)", row)
            books.log(time, person, "run", f"run {number}")
        posting.post(number, running)
        runs += [_finish(books, number, zone, time)] if number else []
        return Outcome(runs, _on_adopted(adopted) + summary.left_over(books, end_slot, posting.ownerless()))


def vouch_for_restore(books: Books, person: str, time: float) -> None:
    """A person says that every run made since the backup has its folder among the statements."""
    books.put("restored", None)
    books.log(time, person, "confirmed a restore")
    books.commit()


def preview(books: Books, end_slot: int, pay: Pay, zone: ZoneInfo, time: float) -> dict[str, Any]:
    """What a run would pay, in all and to each member. It pays nothing."""
    with settling(books) as adopted:
        keep_up(books, zone, time)
        sums, carried = (
            (posting := Posting(books, end_slot, pay, zone)).sums(),
            carried_before(books.engine, 2**62),
        )
        paid = {member: in_cents(carried.get(member, 0) + own[1]) for member, own in sums.items()}
        reports, earned, top_up, under_cost = (sum(own[index] for own in sums.values()) for index in range(4))
        revenue = summary.revenue_between(books, books.value("SELECT max(end_slot) FROM runs") or 0, end_slot)
        totals = summary.totals(len(sums), reports, sum(paid.values()), earned, top_up, under_cost, revenue)
        cut_short = books.value("SELECT min(id) FROM runs WHERE filed = 0")
        totals["remarks"] += [
            *_on_adopted(adopted),
            *[f"Run {cut_short} was cut short, and is finished first, at its own rates."] * bool(cut_short),
            *summary.left_over(books, end_slot, posting.ownerless()),
        ]
        return totals | {"pay_eur_by_member": {member: amount / PER_EUR for member, amount in paid.items()}}


def reissue(books: Books, number: int, zone: ZoneInfo, time: float, person: str = "") -> Path:
    """Writes a run's statements again, and sends them again. Files that are there are left as they are."""
    with settling(books):
        head, folder = summary.run_of(books, number), statements.folder_of(books, number)
        if folder.exists():
            shutil.rmtree(folder := folder.parent / "reissued" / folder.name, ignore_errors=True)
        statements.write_files(books, number, zone, folder, head)
        statements.send(books, number, time)
        books.log(time, person, "reissued statements", f"run {number}")
        books.commit()
    return folder


def _on_adopted(runs: list[int]) -> list[str]:
    return [f"The books did not know run {run}, and have taken it in from its statements." for run in runs]


def _finish(books: Books, number: int, zone: ZoneInfo, time: float) -> Run:
    """The sums are in the books before any file is, so a statement that exists never changes."""
    if not books.value("SELECT made FROM runs WHERE id = ?", [number]):
        books.engine.analyse("ledger")
        seal(books.engine, number)
        books.sql("UPDATE runs SET made = ? WHERE id = ?", [iso(time), number])
        books.commit()
    head = summary.run_of(books, number)
    if not (folder := statements.folder_of(books, number)).is_dir():
        statements.write_files(books, number, zone, folder, head)
    statements.send(books, number, time)
    books.sql("UPDATE runs SET filed = 1 WHERE id = ?", [number])
    books.commit()
    return Run(number, head["reports"], head["members"], head["pay_eur"], folder)
