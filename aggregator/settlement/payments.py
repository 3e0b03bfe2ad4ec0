"""Pays each report once, and writes the members' statements."""

import math
import shutil
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.days import local
from aggregator.settings import Pay
from common.csv_text import to_csv
from local_control.flexibility.settlement import settle
from local_control.messages import Report
from local_control.vocabulary import SLOT_H, SLOT_S, iso

SIDES = "up", "down"
PAID = "delivered", "not_delivered", "additional"
COLUMNS = [f"{energy}_{side}_kwh" for energy in ("requested", *PAID) for side in SIDES]
LATEST_S = 400 * 86_400
ROUNDING_WH = 0.05
BATCH = 5000  # A running aggregator waits for each batch, so they are short.


def check(report: Report, time: float, most_w: float) -> None:
    """Raises `ValueError` for a report that cannot be true."""
    if (start := report.start.timestamp()) % SLOT_S or not time - LATEST_S < start < time:
        raise ValueError("must be for a quarter hour that has begun, within the last 400 days")
    if not (0 <= report.eta <= 1 and 0 <= report.epsilon < 1e6):
        raise ValueError("eta or epsilon is out of range")
    for side in SIDES:
        requested, delivered, _, additional = stated = _energies_wh(report, side)
        if not all(abs(wh) <= 4 * most_w * SLOT_H for wh in stated) or requested < 0:
            raise ValueError("an energy is beyond what a home can move")
        worked_out = settle(requested, delivered + additional)
        if any(abs(ours - theirs) > ROUNDING_WH for ours, theirs in zip(worked_out, stated, strict=True)):
            raise ValueError("its energies do not add up")


def _energies_wh(report: Report, side: str) -> list[float]:
    return [getattr(getattr(report, f"{energy}_wh"), side) for energy in ("requested", *PAID)]


def pay_eur(report: Report, pay: Pay) -> float:
    verified = pay.epsilon_max is None or report.epsilon <= pay.epsilon_max
    merit = verified * (1 - report.eta * pay.for_performance)
    amounts = [
        getattr(getattr(pay, f"{energy}_eur_kwh"), side) * wh / 1000
        for side in SIDES
        for energy, wh in zip(PAID, _energies_wh(report, side)[1:], strict=True)
    ]
    total = float(sum(amount * merit if amount > 0 else amount for amount in amounts))
    # The household has the last word, and is never charged for using it.
    return round(max(total, 0) if report.overridden else total, 6)


class Run(NamedTuple):
    """The summary of one settlement run."""

    number: int
    reports: int
    members: int
    pay_eur: float
    folder: Path


def settle_until(books: Books, end_slot: int, pay: Pay, zone: ZoneInfo, time: float) -> Run | None:
    """Pays what no run has, before that slot. A run that was cut short is finished, at its own rates."""
    assert books.folder
    sql = books.db.conn.execute
    unfinished = sql("SELECT id, rates FROM runs WHERE made IS NULL").fetchone()
    unpaid = "SELECT rowid, body FROM reports WHERE run IS NULL AND slot < ? LIMIT ?"
    if not (unfinished or sql(unpaid, [end_slot, 1]).fetchone()):
        return None
    number, rates = unfinished or (None, pay.model_dump_json())
    number = number or int(sql("INSERT INTO runs VALUES (NULL, NULL, ?)", [rates]).lastrowid or 0)
    pay = Pay.model_validate_json(rates)
    while batch := sql(unpaid, [end_slot, BATCH]).fetchall():
        paid = [(number, pay_eur(_stored(body), pay), row) for row, body in batch]
        books.db.conn.executemany("UPDATE reports SET run = ?, pay_eur = ? WHERE rowid = ?", paid)
        books.commit()
    run = _write_statements(books, number, books.folder / "statements" / f"run-{number}", zone)
    sql("UPDATE runs SET made = ? WHERE id = ?", [iso(time), number])
    books.commit()
    return run


def _stored(body: str) -> Report:
    return Report.model_validate_json('{"commands":[],' + body[1:])


def _write_statements(books: Books, number: int, folder: Path, zone: ZoneInfo) -> Run:
    (draft := folder.with_name(f".{folder.name}") / "members").mkdir(parents=True, exist_ok=True)
    found = books.db.conn.execute(
        "SELECT home, slot, body, pay_eur FROM reports WHERE run = ? ORDER BY home, slot", [number]
    )
    totals, reports = list[list[object]](), 0
    paid_eur = 0.0
    for home, rows in groupby(found, key=lambda row: row[0]):
        settled = [(slot, _stored(body), eur) for _, slot, body, eur in rows]
        lines = [
            [
                local(slot, zone),
                *_kwh([report]),
                report.eta,
                report.epsilon,
                "yes" if report.overridden else "no",
                eur,
            ]
            for slot, report, eur in settled
        ]
        own, eur = [report for _, report, _ in settled], round(sum(eur for *_, eur in settled), 2)
        total = [*_kwh(own), *_indices(own), sum(report.overridden for report in own), eur]
        header = ["start", *COLUMNS, "eta", "epsilon", "overridden", "pay_eur"]
        (draft / f"{home}.csv").write_text(to_csv([header, *lines, ["total", *total]]))
        totals.append([home, *total])
        reports, paid_eur = reports + len(own), paid_eur + eur
    (draft.parent / "totals.csv").write_text(
        to_csv([["home", *COLUMNS, "eta", "epsilon", "overridden", "pay_eur"], *totals])
    )
    shutil.rmtree(folder, ignore_errors=True)
    draft.parent.rename(folder)
    return Run(number, reports, len(totals), round(paid_eur, 2), folder)


def _kwh(reports: list[Report]) -> Iterator[float]:
    by_side = [zip(*(_energies_wh(report, side) for report in reports), strict=True) for side in SIDES]
    return (round(sum(wh) / 1000, 5) for both in zip(*by_side, strict=True) for wh in both)


def _indices(reports: list[Report]) -> Iterator[float]:
    """Root mean squares, weighted by the energy that was requested."""
    weights = [report.requested_wh.up + report.requested_wh.down + 1e-9 for report in reports]
    for name in "eta", "epsilon":
        squares = sum(
            weight * getattr(report, name) ** 2 for weight, report in zip(weights, reports, strict=True)
        )
        yield round(math.sqrt(squares / sum(weights)), 4)
