"""Who is paid for which box, and from when. A box that was never given to anybody stands for itself."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.days import day_of, slots_of
from common.enrolment import GATEWAY_ID
from common.errors import BadInputError
from local_control.vocabulary import SLOT_S, slot_of

MAX_TEXT = 200
FOR_EVER = 2**40
# `Tenancies.member_of`, for a row of the table `due`.
MEMBER_OF_LINE = (
    "coalesce(member, nullif(coalesce((SELECT coalesce(t.member, '') FROM tenancies t WHERE t.box = due.home "
    "AND t.slot <= due.slot ORDER BY t.slot DESC LIMIT 1), home), ''))"
)


class Tenancy(NamedTuple):
    """A box in a member's home, at a connection to the grid."""

    box: str
    slots: range
    member: str | None
    connection: str


class Tenancies:
    """Of all boxes, or of one."""

    def __init__(self, books: Books, box: str | None = None) -> None:
        only, values = ("WHERE box = ?", [box]) if box else ("", [])
        found = books.sql(
            f"SELECT box, slot, member, connection FROM tenancies {only} ORDER BY box, slot", values
        )
        rows = found.fetchall()
        self._by_box, self._by_member, self._by_connection = (
            defaultdict[str, list[Tenancy]](list) for _ in range(3)
        )
        for (box, slot, member, connection), after in zip(rows, [*rows[1:], None], strict=False):
            tenancy = Tenancy(
                box, range(slot, after[1] if after and after[0] == box else FOR_EVER), member, connection
            )
            self._by_box[box].append(tenancy)
            self._by_member[member].append(tenancy)
            self._by_connection[_bare(connection)].append(tenancy)

    def at(self, box: str, slot: int) -> Tenancy | None:
        own = self._by_box.get(box)
        return (
            own[after - 1]
            if own and (after := bisect_right(own, slot, key=lambda t: t.slots.start))
            else None
        )

    def member_of(self, box: str, slot: int) -> str | None:
        return tenancy.member if box in self._by_box and (tenancy := self.at(box, slot)) else box

    def of(self, member: str) -> list[Tenancy]:
        """With the time in which a box of that name stood for itself."""
        end = self._by_box[member][0].slots.start if member in self._by_box else FOR_EVER
        return [Tenancy(member, range(end), member, ""), *self._by_member.get(member, ())]

    def boxes_of(self, member: str, slot: int) -> list[str]:
        given = [each.box for each in self._by_member.get(member, ()) if slot in each.slots]
        return given or [member] * (self.member_of(member, slot) == member)

    def boxes_at(self, connection: str, slots: range) -> list[tuple[str, range]]:
        return [
            (each.box, both)
            for each in (self._by_connection.get(_bare(connection), ()) if connection else ())
            if (both := range(max(each.slots.start, slots.start), min(each.slots.stop, slots.stop)))
        ]


def _bare(connection: str) -> str:
    return "".join(connection.split()).upper()


def checked_id(name: str, what: str) -> str:
    if not re.fullmatch(GATEWAY_ID, name):
        raise BadInputError(f"{what}: must be 1 to 64 letters, digits, '.', '-' or '_', not {name!a:.70}")
    return name


def one_line(text: str, what: str) -> str:
    if len(text := " ".join(text.split())) > MAX_TEXT or not text.isprintable():
        raise BadInputError(f"{what}: must be plain text of at most {MAX_TEXT} characters")
    return text


def is_member(books: Books, member: str) -> bool:
    """Also a box that stands for itself."""
    places = "members WHERE id", "statements WHERE member", "homes WHERE name"
    return bool(re.fullmatch(GATEWAY_ID, member)) and any(
        books.value(f"SELECT 1 FROM {place} = ? LIMIT 1", [member]) for place in places
    )


def put_member(books: Books, member: str, name: str, contact: str, person: str, time: float) -> None:
    """Adds a member, or changes their name and contact. The id stands in the accounts for good."""
    row = checked_id(member, "member"), one_line(name, "name"), one_line(contact, "contact")
    with books.changing():
        _refuse_erased(books, member)
        if other := books.value(
            "SELECT id FROM members WHERE lower(id) = lower(?) AND id != ?", [member, member]
        ):
            raise BadInputError(f"member: {member} differs from the member {other} only in letter case")
        books.sql(
            "INSERT INTO members VALUES (?, ?, ?, NULL) "
            "ON CONFLICT (id) DO UPDATE SET name = excluded.name, contact = excluded.contact",
            row,
        )
        books.log(time, person, "member", member)


def _refuse_erased(books: Books, member: str) -> None:
    if books.value("SELECT erased FROM members WHERE id = ?", [member]):
        raise BadInputError(f"member: {member} has been erased, and its id is not used again")


def give_box(
    books: Books,
    box: str,
    member: str | None,
    since: date,
    zone: ZoneInfo,
    person: str,
    time: float,
    connection: str = "",
) -> None:
    """From the start of that day, the box earns for that member, or for nobody.

    It stays at its connection unless another is named.
    """
    with books.changing():
        _give(
            books,
            checked_id(box, "box"),
            member,
            slots_of(since, zone).start,
            one_line(connection, "connection"),
            zone,
        )
        books.log(time, person, "box", f"{box} is {member or 'nobody'}'s from {since}")


def replace_box(books: Books, old: str, new: str, zone: ZoneInfo, person: str, time: float) -> None:
    """Today both earn for the member, and from tomorrow only the new one."""
    today = slots_of(day_of(time, zone), zone)
    with books.changing():
        tenancies = Tenancies(books, checked_id(old, "box"))
        member, before = (
            tenancies.member_of(old, today.start),
            tenancies.at(old, today.start),
        )
        if member is None or not is_member(books, member) or old == checked_id(new, "new box"):
            raise BadInputError(f"{old}: must be a box that a member has now, and not the new one")
        if (other := Tenancies(books, new).at(new, today.start)) and other.member not in (None, member):
            raise BadInputError(f"{new}: is the box of the member {other.member}")
        books.sql("INSERT INTO members VALUES (?, '', '', NULL) ON CONFLICT DO NOTHING", [member])
        _give(books, new, member, today.start, before.connection if before else "", zone)
        _give(books, old, None, today.stop, "", zone)
        books.log(time, person, "box", f"{new} replaces {old}")


def _give(books: Books, box: str, member: str | None, slot: int, connection: str, zone: ZoneInfo) -> None:
    if member is not None:
        _refuse_erased(books, checked_id(member, "member"))
        if not books.value("SELECT 1 FROM members WHERE id = ?", [member]):
            raise BadInputError(f"member: there is no member {member}; add them first")
    paid = "SELECT max(slot) FROM ledger WHERE home = ? AND slot >= ? AND member != ?"
    if (last := books.value(paid, [box, slot, member or ""])) is not None:
        raise BadInputError(
            f"since: {box} has been paid to somebody else up to {day_of(last * SLOT_S, zone)}; choose "
            "a later day, and enter corrections for the rest"
        )
    before = Tenancies(books, box).at(box, slot)
    books.sql(
        "INSERT INTO tenancies VALUES (?, ?, ?, ?) "
        "ON CONFLICT (box, slot) DO UPDATE SET member = excluded.member, connection = excluded.connection",
        [box, slot, member, connection or (before.connection if before else "")],
    )
    if (before.member if before else box) != member:
        # What has not reached the box yet is not for whoever lives there next.
        books.sql("DELETE FROM post WHERE home = ? AND topic != 'resend'", [box])


def listed(books: Books, zone: ZoneInfo, time: float) -> Iterator[dict[str, Any]]:
    """The members by id, and then the boxes that stand for themselves."""
    tenancies, now = Tenancies(books), slot_of(time)
    known = books.sql("SELECT id, name, contact, erased FROM members ORDER BY id").fetchall()
    homes, ids = (
        {name for (name,) in books.sql("SELECT name FROM homes").fetchall()},
        {row[0] for row in known},
    )
    alone = [(box, "", "", None) for box in sorted(homes - ids) if tenancies.member_of(box, now) == box]

    def day(slot: int) -> str | None:
        return str(day_of(slot * SLOT_S, zone)) if 0 < slot < FOR_EVER else None

    for member, name, contact, erased in [*known, *alone]:
        boxes = [
            {
                "box": each.box,
                "since": day(each.slots.start),
                "until": day(each.slots.stop),
                "connection": each.connection,
                "current": now in each.slots,
            }
            for each in tenancies.of(member)[member not in homes :]
        ]
        yield {"id": member, "name": name, "contact": contact, "erased": bool(erased), "boxes": boxes}
