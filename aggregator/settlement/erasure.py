"""Erases a member who has left, but for the ledger and the statements, which accounts must keep."""

import numpy as np

from aggregator.books import Books
from aggregator.members import Tenancies, Tenancy, is_member
from aggregator.records import pages
from aggregator.settlement.adoption import settling
from aggregator.settlement.evidence import metered_day, put_metered_day
from common.errors import BadInputError
from local_control.vocabulary import SLOTS_PER_DAY, slot_of

_AMONG = "home = ? AND slot >= ? AND slot < ?"


def erase(books: Books, member: str, person: str, time: float) -> None:
    """It may be done again, so one that was cut short is simply repeated."""
    with settling(books):
        if not is_member(books, member):
            raise BadInputError(f"{member!a:.70}: is no member")
        numbers = pages.numbers_of(books)
        tenancies = Tenancies(books).of(member)[member not in numbers :]
        _check_nothing_is_open(books, member, tenancies, slot_of(time))
        for each in tenancies:
            if each.box in numbers:
                pages.erase(books, numbers[each.box], each.slots)
            _erase_readings(books, each)
        with books.changing():
            for each in tenancies:
                span = each.box, each.slots.start, each.slots.stop
                # The decision stays, so that the same report is not asked about again.
                books.sql(f"UPDATE doubts SET body = '', cause = '' WHERE {_AMONG}", span)
                books.sql(f"DELETE FROM post WHERE {_AMONG}", span)
                after = "box = ? AND slot = ? AND member IS NULL"
                books.sql(f"UPDATE tenancies SET connection = '' WHERE {after}", [each.box, each.slots.stop])
            books.sql("UPDATE tenancies SET connection = '' WHERE member = ?", [member])
            books.sql("DELETE FROM members WHERE id = ?", [member])
            books.sql("INSERT INTO members VALUES (?, '', '', ?)", [member, time])
            books.log(time, person, "erased a member", member)
        books.engine.wipe()


def _check_nothing_is_open(books: Books, member: str, tenancies: list[Tenancy], now: int) -> None:
    for each in tenancies:
        span = each.box, each.slots.start, each.slots.stop
        if each.slots.stop > now:
            raise BadInputError(
                f"{member}: still has the box {each.box}; give it to somebody else or to nobody first"
            )
        if books.value(f"SELECT 1 FROM doubts WHERE {_AMONG} AND verdict IS NULL LIMIT 1", span):
            raise BadInputError(
                f"{member}: reports of the box {each.box} wait for a decision; decide them first"
            )
        if any(
            books.value(f"SELECT 1 FROM {table} WHERE {_AMONG} LIMIT 1", span) for table in ("due", "reports")
        ):
            raise BadInputError(f"{member}: has earned what is not yet paid; settle first")
    if books.value("SELECT 1 FROM due WHERE member = ? LIMIT 1", [member]):
        raise BadInputError(f"{member}: has a correction that is not yet paid; settle first")


def _erase_readings(books: Books, tenancy: Tenancy) -> None:
    for (day,) in books.sql("SELECT day FROM metered WHERE home = ?", [tenancy.box]).fetchall():
        net_wh, slots = metered_day(books, tenancy.box, day), day * SLOTS_PER_DAY + np.arange(SLOTS_PER_DAY)
        net_wh[(tenancy.slots.start <= slots) & (slots < tenancy.slots.stop)] = np.nan
        put_metered_day(books, tenancy.box, day, net_wh)
    books.commit()
