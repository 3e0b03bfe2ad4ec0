"""Takes in the grid operator's meter readings, and checks the reports of that time once more."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.books import Books
from aggregator.database.lines import COLUMNS, Line, line_of
from aggregator.members import Tenancies
from aggregator.settlement.adoption import settling
from aggregator.settlement.arrival import ADD_DOUBT, id_of
from aggregator.settlement.checks import METER, TELEMETRY, check_meters
from aggregator.settlement.evidence import Evidence, metered_day, put_metered_day
from aggregator.settlement.standing import lines_of, put_in_force, standing, withdraw
from aggregator.settlement.upkeep import keep_up
from common.errors import BadInputError
from common.files.connections import Metered, read_connections
from common.files.stamps import ReadingOptions
from local_control.messages import Report
from local_control.vocabulary import SLOTS_PER_DAY

_AMONG = "home = ? AND slot >= ? AND slot < ?"


def take_file(
    books: Books,
    file: Path,
    reading: ReadingOptions,
    box: str | None,
    zone: ZoneInfo,
    person: str,
    time: float,
) -> str:
    """Says what came of it. Times with no offset are the pool's."""
    metered = read_connections(file, replace(reading, zone=reading.zone or zone))
    if box and len(metered) > 1:
        raise BadInputError(f"{file}: has {len(metered)} connections, so it is not of one box")
    if not box and "" in metered:
        raise BadInputError(f"{file}: has no column that names the connection; say which box it is of")
    metered = {box or name: each for name, each in metered.items()}
    keep_up(books, zone, time)
    outcomes, unknown = take_readings(books, metered, person, time)
    if not outcomes["boxes"]:
        raise BadInputError(f"{file}: no box has any of its connections, such as {unknown[0]!a:.40}")
    return (
        f"Readings of {outcomes['boxes']} boxes: {outcomes['agreed']} reports agree, "
        f"{outcomes['doubted']} now wait "
        f"for a decision, {outcomes['cleared']} no longer do, and {outcomes['unchecked']} cannot be checked."
    ) + (f" No box has {len(unknown)} of its connections, such as {unknown[0]!a:.40}." if unknown else "")


def take_readings(
    books: Books, metered: Mapping[str, Metered], person: str, time: float
) -> tuple[Counter[str], list[str]]:
    """By a connection's name or a box's id. Gives counts, and the names that no box has."""
    with settling(books):
        tenancies, boxes = Tenancies(books), Evidence(books, time).numbers
        spans, unknown = list[tuple[str, range]](), []
        for name, (first, net_wh) in metered.items():
            slots = range(first, first + len(net_wh))
            found = tenancies.boxes_at(name, slots) or ([(name, slots)] if name in boxes else [])
            unknown += [] if found else [name]
            for box, own in found:
                _store(books, box, Metered(own.start, net_wh[own.start - first : own.stop - first]))
            spans += found
        evidence, outcomes = Evidence(books, time), Counter(boxes=len({box for box, _ in spans}))
        # A day and a page of homes at a time, so that each of the records is read once.
        days = [
            (
                day,
                evidence.numbers.get(box, 0),
                box,
                range(max(day, slots.start), min(day + SLOTS_PER_DAY, slots.stop)),
            )
            for box, slots in spans
            for day in range(slots.start // SLOTS_PER_DAY * SLOTS_PER_DAY, slots.stop, SLOTS_PER_DAY)
        ]
        for *_, box, slots in sorted(days, key=lambda each: each[:2]):
            outcomes += _check_lines(books, evidence, box, slots, time)
            outcomes["cleared"] += _clear_doubts(books, evidence, box, slots)
        books.log(
            time, person, "meter file", f"{outcomes['boxes']} boxes, {outcomes['doubted']} reports in doubt"
        )
        books.commit()
    return outcomes, unknown


def _store(books: Books, box: str, metered: Metered) -> None:
    slots = metered.first_slot + np.arange(len(metered.net_wh))
    days, known = slots // SLOTS_PER_DAY, np.isfinite(metered.net_wh)
    for day in np.unique(days[known]).tolist():
        net_wh, own = metered_day(books, box, day), known & (days == day)
        net_wh[slots[own] % SLOTS_PER_DAY] = metered.net_wh[own]
        put_metered_day(books, box, day, net_wh)
    books.commit()


def _check_lines(books: Books, evidence: Evidence, box: str, slots: range, time: float) -> Counter[str]:
    both = " UNION ALL ".join(f"SELECT {COLUMNS} FROM {table} WHERE {_AMONG}" for table in ("due", "ledger"))
    by_slot, outcomes = dict[int, list[Line]](), Counter[str]()
    for row in books.sql(both, [box, slots.start, slots.stop] * 2).fetchall():
        by_slot.setdefault(row[1], []).append(Line._make(row))
    for line in filter(None, map(standing, by_slot.values())):
        record, meter_wh = evidence.record(box, line.slot), evidence.meter_wh(box, line.slot)
        if record is None or np.isnan(meter_wh):
            outcomes["unchecked"] += 1
        elif (finding := check_meters(line.report(), record, meter_wh)).doubt == METER:
            outcomes["doubted"] += _doubt(books, line, finding.text, time)
        else:
            outcomes["agreed"] += 1
    return outcomes


def _doubt(books: Books, line: Line, cause: str, time: float) -> bool:
    """What has been asked about the same reading is not asked again."""
    with books.changing():
        asked = (
            "SELECT 1 FROM doubts WHERE home = ? AND slot = ? AND kind = ? AND (cause = ? OR verdict IS NULL)"
        )
        if books.value(asked, [line.home, line.slot, METER, cause]):
            return False
        name = id_of(line.home, f"{line.slot} {line.figures} {cause}".encode())
        books.sql(
            ADD_DOUBT, [name, line.home, line.slot, METER, cause, time, line.report().model_dump_json()]
        )
        if line.member is None:
            withdraw(books, line, cause)
    return True


def _clear_doubts(books: Books, evidence: Evidence, box: str, slots: range) -> int:
    held = f"SELECT id, slot, body FROM doubts WHERE {_AMONG} AND verdict IS NULL AND kind IN (?, ?)"
    cleared = 0
    for name, slot, body in books.sql(held, [box, slots.start, slots.stop, TELEMETRY, METER]).fetchall():
        report, record, meter_wh = (
            Report.model_validate_json(body),
            evidence.record(box, slot),
            evidence.meter_wh(box, slot),
        )
        if record is None or np.isnan(meter_wh) or (finding := check_meters(report, record, meter_wh)).doubt:
            continue
        line = line_of(box, report, finding.text, evidence.costs(box, slot))
        with books.changing():
            lines = lines_of(books, slot, [box])[box]
            if not lines or ((before := standing(lines)) and before.figures == line.figures):
                put_in_force(books, line, name, lines)
                cleared += books.sql("DELETE FROM doubts WHERE id = ?", [name]).rowcount
    return cleared
