"""The pool's past score, from the deliveries in its books."""

import math
from collections.abc import Sequence

from aggregator.books import Books
from aggregator.database.lines import CORRECTION, DELIVERY
from aggregator.settlement.standing import UNDOES

MOST_HOMES, LAST_LINES = 500, 200  # The ledger is indexed by home, and a large pool's has millions of lines.

_OF_A_HOME = (
    "SELECT slot, kind, ref, requested_up + requested_down, eta FROM {} WHERE home = ? AND kind IN (?, ?)"
)
_LAST = f"{_OF_A_HOME.format('due')} UNION ALL {_OF_A_HOME.format('ledger')} ORDER BY 1 DESC, 2 LIMIT ?"


def score_of(books: Books, homes: Sequence[str]) -> tuple[float, int]:
    """1 less eta, and the number of deliveries that it rests on. With none it is 1.

    As in a statement, eta is the root mean square, weighted by the energy that was requested.
    """
    squares, weights, count = 0.0, 0, 0
    for home in sorted(homes)[:: max(math.ceil(len(homes) / MOST_HOMES), 1)]:
        lines = books.sql(_LAST, [*[home, DELIVERY, CORRECTION] * 2, LAST_LINES]).fetchall()
        undone = {(slot, ref) for slot, kind, ref, *_ in lines if kind == CORRECTION}
        for slot, kind, ref, requested, eta in lines:
            if kind == DELIVERY and requested and (slot, UNDOES + ref) not in undone:
                squares, weights, count = squares + requested * eta**2, weights + requested, count + 1
    return (round(1 - math.sqrt(squares / weights), 4) if count else 1), count
