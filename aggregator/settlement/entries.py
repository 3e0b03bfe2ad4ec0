"""Money that is entered: a correction for a member, and what the markets have paid the pool."""

import secrets
from datetime import date
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.database.lines import CORRECTION, PER_EUR, Line
from aggregator.days import day_of, slots_of
from aggregator.members import is_member, one_line
from common.errors import BadInputError
from local_control.vocabulary import SLOT_S, slot_of

MOST_EUR = 10**9


def _amount(eur: Decimal) -> int:
    if not eur.is_finite() or not 0 < abs(eur) <= MOST_EUR or eur * PER_EUR % 1:
        raise BadInputError(
            f"the amount must not be 0 or beyond {MOST_EUR} EUR, and has at most six decimals"
        )
    return int(eur * PER_EUR)


def correct(books: Books, member: str, eur: Decimal, note: str, person: str, time: float) -> None:
    """A new line, which the next run pays, or takes off if it is negative."""
    if not is_member(books, member):
        raise BadInputError(f"{member!a:.70}: is no member, and no box that has been paid")
    if not (note := one_line(note, "note")):
        raise BadInputError("note: a correction needs its reason, which the member's statement shows")
    line = Line("", slot_of(time), CORRECTION, secrets.token_hex(8), member)
    with books.changing():
        books.make_due(line._replace(note=f"entered by {person}: {note}", amount=_amount(eur)))
        books.log(time, person, "correction", f"{member} {eur} EUR")


def add_revenue(
    books: Books, day: date, product: str, eur: Decimal, note: str, zone: ZoneInfo, person: str, time: float
) -> None:
    """For deliveries up to that day. A mistake is put right by another entry, with the other sign."""
    with books.changing():
        enter_revenue(books, day, product, eur, note, zone, person, time)


def enter_revenue(
    books: Books, day: date, product: str, eur: Decimal, note: str, zone: ZoneInfo, person: str, time: float
) -> None:
    """For a caller that holds the books' lock, and commits more along with it."""
    row = (
        slots_of(day, zone).start,
        one_line(product, "product"),
        _amount(eur),
        one_line(note, "note"),
        person,
    )
    number = (books.value("SELECT max(id) FROM revenue") or 0) + 1
    books.sql("INSERT INTO revenue VALUES (?, ?, ?, ?, ?, ?)", [number, *row])
    books.log(time, person, "revenue", f"{day} {eur} EUR")


def revenue(books: Books, zone: ZoneInfo) -> list[dict[str, Any]]:
    """Newest first."""
    found = books.sql("SELECT slot, product, amount, note, person FROM revenue ORDER BY slot DESC, id DESC")
    return [
        {
            "day": str(day_of(slot * SLOT_S, zone)),
            "product": product,
            "eur": amount / PER_EUR,
            "note": note,
            "by": by,
        }
        for slot, product, amount, note, by in found.fetchall()
    ]
