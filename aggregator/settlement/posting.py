"""Posts what is due to the ledger, each line at its price and to its member."""

import time
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.database.lines import AVAILABILITY, CORRECTION, DELIVERY, LEDGER_FIELDS, Line
from aggregator.members import MEMBER_OF_LINE
from aggregator.settings import Pay
from aggregator.settlement.rates import amounts

BATCH = 5000  # A running aggregator waits for each batch, so they are short.
PAUSE_S = 0.01  # SQLite keeps no queue of writers, so one that waits needs a gap to get in.
_KEY = "home, slot, kind, ref"


class Posting:
    """What is due before a slot, and every correction."""

    def __init__(self, books: Books, end_slot: int, pay: Pay, zone: ZoneInfo) -> None:
        self._books, self._amounts = books, amounts(pay, zone)
        self._due = f"(slot < {int(end_slot)} OR kind = '{CORRECTION}')"
        # Availability that earns nothing would only fill the statements.
        self._unpaid = f"(kind = '{AVAILABILITY}' AND {self._amounts.earned} = 0)"
        self._paid = f"{self._due} AND NOT {self._unpaid} AND {MEMBER_OF_LINE} IS NOT NULL"

    def has_lines(self) -> bool:
        return bool(self._books.value(f"SELECT 1 FROM due WHERE {self._paid} LIMIT 1"))

    def ownerless(self) -> int:
        where = f"{self._due} AND NOT {self._unpaid} AND {MEMBER_OF_LINE} IS NULL"
        return int(self._books.value(f"SELECT count(*) FROM due WHERE {where}"))

    def sums(self) -> dict[str, list[int]]:
        """By member: the reports, what they earn, the top-up, and the cost that is left unpaid."""
        earned, *others = self._amounts
        summed = f"CASE WHEN kind = '{DELIVERY}' THEN 1 ELSE 0 END", f"amount + {earned}", *others
        sums = ", ".join(f"CAST(sum({each}) AS BIGINT)" for each in summed)
        found = self._books.sql(
            f"SELECT {MEMBER_OF_LINE}, {sums} FROM due WHERE {self._paid} GROUP BY 1 ORDER BY 1"
        )
        return {member: own for member, *own in found.fetchall()}

    def post(self, run: int | None, beside_a_pool: bool) -> None:
        """With no run, it only clears away what earns nothing."""
        self._books.engine.analyse("due")
        after = "", -1, "", ""
        while True:
            last = self._books.sql(
                f"SELECT {_KEY} FROM due WHERE ({_KEY}) > (?, ?, ?, ?) ORDER BY {_KEY} LIMIT 1 OFFSET ?",
                [*after, BATCH - 1],
            ).fetchone()
            self._post_batch(run, [*after, *(last or ("~", 0, "", ""))])
            if last is None:
                return
            after = last
            time.sleep(PAUSE_S * beside_a_pool)

    def _post_batch(self, run: int | None, edges: list[object]) -> None:
        books, among = self._books, f"({_KEY}) > (?, ?, ?, ?) AND ({_KEY}) <= (?, ?, ?, ?)"
        earned, *others = self._amounts
        changed = {"member": MEMBER_OF_LINE, "amount": f"amount + {earned}"}
        columns = ", ".join([*(changed.get(name, name) for name in Line._fields), *others, str(run)])
        with books.changing():
            books.sql(f"DELETE FROM due WHERE {among} AND {self._due} AND {self._unpaid}", edges)
            if run:
                lines = f"FROM due WHERE {among} AND {self._paid}"
                books.sql(f"INSERT INTO ledger ({', '.join(LEDGER_FIELDS)}) SELECT {columns} {lines}", edges)
                books.sql(f"DELETE {lines}", edges)
