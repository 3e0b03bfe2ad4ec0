"""The bookkeeping that needs no person: it checks reports, misses those that never came, and forgets."""

from collections import defaultdict
from collections.abc import Iterator
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.books import Books
from aggregator.database.lines import AVAILABILITY, PER_WH, Line
from aggregator.days import day_of, slots_of
from aggregator.post import ask_again
from aggregator.records.pages import PAGE, Page, Record, numbers_of
from aggregator.settlement.arrival import ADD_DOUBT, SIDES, id_of
from aggregator.settlement.checks import TOLERANCE_WH
from aggregator.settlement.review import MISSING, review
from aggregator.settlement.standing import lines_of
from local_control.flexibility.settlement import settle
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of

MISSED_AFTER_SLOTS = 8
POST_DAYS = ALARM_DAYS = 400


def keep_up(books: Books, zone: ZoneInfo, time: float) -> None:
    """Any number of programs may do this at once, and a crash leaves nothing half done."""
    review(books, time)
    closed = books.get("closed") or 0
    while (slot := _next_record(books, "missed_before")) is not None and slot < closed - MISSED_AFTER_SLOTS:
        _miss_reports(books, slot, time)
    while (slot := _next_record(books, "available_before")) is not None:
        if (day := slots_of(day_of(slot * SLOT_S, zone), zone)).stop > closed:
            break
        _add_availability(books, range(max(day.start, books.get("available_before") or 0), day.stop))


def _next_record(books: Books, mark: str) -> int | None:
    slot: int | None = books.value("SELECT min(slot) FROM records WHERE slot >= ?", [books.get(mark) or 0])
    return slot


def _pages(books: Books, slot: int) -> Iterator[tuple[int, Page]]:
    found = books.sql("SELECT page, body FROM records WHERE slot = ?", [slot]).fetchall()
    return ((number, Page.unpacked(body)) for number, body in found)


def _miss_reports(books: Books, slot: int, time: float) -> None:
    """The doubt holds what the telemetry shows, which a person may pay. A report that comes replaces it."""
    owing = {
        number * PAGE + index: page.record(index)
        for number, page in _pages(books, slot)
        for index in np.flatnonzero(
            (page.column("accepted") > 0)
            & (page.column("most_up_wh") + page.column("most_down_wh") > TOLERANCE_WH)
        ).tolist()
    }
    records = (
        {name: owing[number] for name, number in numbers_of(books).items() if number in owing}
        if owing
        else {}
    )
    reported = lines_of(books, slot, records)
    if missing := [home for home in records if home not in reported]:
        with books.changing():
            heard = "SELECT home FROM reports WHERE slot = ? UNION SELECT home FROM doubts WHERE slot = ?"
            known = {home for (home,) in books.sql(heard, [slot, slot]).fetchall()}
            missing = sorted(set(missing) - known - lines_of(books, slot, missing).keys())
            cause = "it accepted a command, and no report has come; the figures are from its telemetry"
            rows = (
                (
                    id_of(home, b"missing %d" % slot),
                    home,
                    slot,
                    MISSING,
                    cause,
                    time,
                    _estimate(slot, records[home]),
                )
                for home in missing
            )
            books.many(ADD_DOUBT, rows)
            ask_again(books, missing, slot)
    books.put("missed_before", slot + 1)
    books.commit()


def _estimate(slot: int, record: Record) -> str:
    sides = (
        settle(asked_wh := getattr(record, f"activated_{side}_wh"), min(seen_wh, asked_wh))
        for side, seen_wh in zip(SIDES, (record.below_wh, record.above_wh), strict=True)
    )
    counts = [round(wh * PER_WH) for both in zip(*sides, strict=True) for wh in both]
    return Line("", slot, "", "", None, *counts).report().model_dump_json()


def _add_availability(books: Books, day: range) -> None:
    sums_wh = defaultdict[int, np.ndarray](lambda: np.zeros((2, PAGE)))
    for slot in day:
        for number, page in _pages(books, slot):
            sums_wh[number] += [page.column(f"available_{side}_wh") for side in SIDES]
    lines = [
        Line(
            home,
            day.start,
            AVAILABILITY,
            available_up=round(up * PER_WH),
            available_down=round(down * PER_WH),
        )
        for home, number in numbers_of(books).items()
        for up, down in [sums_wh[number // PAGE][:, number % PAGE].tolist()]
        if up or down
    ]
    with books.changing():
        if (books.get("available_before") or 0) < day.stop:
            known = lines_of(books, day.start, [line.home for line in lines], availability=True)
            new = (line for line in lines if line.home not in known)
            books.engine.insert("due", Line._fields, new)
            books.put("available_before", day.stop)


def forget(books: Books, keep_days: int, time: float) -> None:
    """Records go after `keep_days`, unless a report of their slot still waits for a decision."""
    now = min(slot_of(time), books.get("closed") or 0)
    before = min(now - keep_days * SLOTS_PER_DAY, books.get("available_before") or 0)
    old = "slot < ? AND slot NOT IN (SELECT slot FROM doubts WHERE verdict IS NULL)"
    for (slot,) in books.sql(f"SELECT DISTINCT slot FROM records WHERE {old}", [before]).fetchall():
        books.sql("DELETE FROM records WHERE slot = ?", [slot])
        books.commit()
    books.sql("DELETE FROM metered WHERE day < ?", [before // SLOTS_PER_DAY])
    books.sql("DELETE FROM post WHERE slot < ?", [now - POST_DAYS * SLOTS_PER_DAY])
    books.sql("DELETE FROM alarms WHERE ended < ?", [now * SLOT_S - ALARM_DAYS * 86_400])
    books.commit()
