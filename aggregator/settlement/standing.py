"""Which report stands for a home's slot. One that has been paid is undone by a new line, never removed."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from aggregator.books import Books
from aggregator.database.lines import AVAILABILITY, COLUMNS, CORRECTION, DELIVERY, Line

AT_ONCE = 500
UNDOES = "undoes:"
REMOVE_DUE = "DELETE FROM due WHERE home = ? AND slot = ? AND kind = ? AND ref = ?"


def lines_of(
    books: Books, slot: int, homes: Collection[str], availability: bool = False
) -> dict[str, list[Line]]:
    """Deliveries and their corrections, due and paid, by home. It is one query, so no run gets between."""
    found, names = defaultdict[str, list[Line]](list), list(homes)
    for first in range(0, len(names), AT_ONCE):
        part = names[first : first + AT_ONCE]
        among = f"slot = ? AND home IN ({', '.join('?' * len(part))})"
        both = " UNION ALL ".join(
            f"SELECT {COLUMNS} FROM {table} WHERE {among}" for table in ("due", "ledger")
        )
        for row in books.sql(both, [slot, *part] * 2).fetchall():
            if (row[2] == AVAILABILITY) == availability:
                found[row[0]].append(Line._make(row))
    return found


def standing(lines: Iterable[Line]) -> Line | None:
    undone = {line.ref for line in lines if line.kind == CORRECTION}
    return next((line for line in lines if line.kind == DELIVERY and UNDOES + line.ref not in undone), None)


def withdraw(books: Books, line: Line, note: str) -> None:
    if line.member is None:
        books.sql(REMOVE_DUE, line.key)
    else:
        undoing = Line(line.home, line.slot, CORRECTION, UNDOES + line.ref, line.member)
        books.make_due(undoing._replace(note=note, amount=-line.amount))


def put_in_force(books: Books, line: Line, ref: str, lines: Collection[Line]) -> None:
    """`lines` are those that its slot has. `ref` tells it from any that was paid before."""
    if (before := standing(lines)) and before.figures == line.figures:
        return
    if before:
        withdraw(books, before, f"replaced; {line.note}")
    paid = any(each.kind == DELIVERY and each.member for each in lines)
    books.make_due(line._replace(ref=ref if paid else ""))
