"""The running pool's part: it keeps the census, and holds it against the prequalification."""

from typing import Any

from aggregator.alarms import Trouble
from aggregator.books import Books
from aggregator.pool.homes import Pool
from aggregator.prequalification.census import Census, offering
from aggregator.prequalification.changes import YEAR, changes, enough, range_change
from aggregator.prequalification.standing import (
    FINDINGS,
    HOMES_THEN,
    RECORD,
    due_words,
    findings_on,
    standing,
)
from local_control.vocabulary import iso

CENSUS_S = 3600
NEWS_SHARE = (
    0.02  # of the homes. More that are new or updated are counted at once, for a test to be recorded.
)
MONTH_S = 365.25 * 86_400 / YEAR


class Lookout:
    def __init__(self, books: Books, pool: Pool) -> None:
        self._books, self._pool, self._census = books, pool, Census.load(books)

    def look(self, time: float) -> Trouble | None:
        """The trouble, if a new prequalification is due."""
        books, pool, census = self._books, self._pool, self._census
        if offering(pool, time).any() and (
            abs(time - census.time) >= CENSUS_S or census.news(pool, time) > NEWS_SHARE * len(census.homes)
        ):
            census.take(pool, time)
            census.save(books)
            if entry := books.get(RECORD):
                self._compare(entry, time)
        reasons = standing(books, time)["reasons"]
        return Trouble(due_words(reasons)) if reasons else None

    def _compare(self, entry: dict[str, Any], time: float) -> None:
        before, now = findings_on(self._books, entry), self._census.totals()
        found = changes(Census.load(self._books, HOMES_THEN), self._census)
        month, each_w = int(max(time - entry["time"], 0) // MONTH_S), now["range_w"] / now["homes"]
        first_year = dict(before["first_year"]) | ({month: each_w} if month < YEAR else {})
        found["range"] = range_change(first_year, month, each_w)
        reasons = enough(found, before["reasons"])
        if "range" in before["reasons"]:  # Heat pumps that are missed in winter are not back in summer.
            reasons.setdefault("range", before["reasons"]["range"])
        findings = {"now": now | {"counted": iso(time)}, "reasons": reasons}
        self._books.put(FINDINGS, before | findings | {"first_year": list(first_year.items())})
