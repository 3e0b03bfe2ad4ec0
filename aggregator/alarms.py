"""What the operator must hear of at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aggregator.books import Books
from local_control.vocabulary import iso


class Trouble(NamedTuple):
    text: str
    shortfall_w: float = 0


class Alarms:
    """An alarm stands for as long as its trouble does. The books keep each, with its worst shortfall."""

    def __init__(self, books: Books) -> None:
        self.books = books
        found = books.sql("SELECT kind, began, text, shortfall_w FROM alarms WHERE ended IS NULL").fetchall()
        self._standing = {kind: (began, Trouble(*trouble)) for kind, began, *trouble in found}
        self.news: list[dict[str, Any]] = []  # those that have begun or ended, until somebody takes them

    def listed(self) -> list[dict[str, Any]]:
        return [self._shown(kind) for kind in self._standing]

    def _shown(self, kind: str) -> dict[str, Any]:
        began, trouble = self._standing[kind]
        return {
            "kind": kind,
            "since": iso(began),
            "text": trouble.text,
            "shortfall_w": round(trouble.shortfall_w),
        }

    def set(self, kind: str, trouble: Trouble | None, time: float) -> None:
        began, before = self._standing.get(kind, (time, None))
        if trouble and trouble != before:
            self._standing[kind] = began, trouble
            self.books.sql(
                "INSERT INTO alarms VALUES (?, ?, NULL, ?, ?) ON CONFLICT (began, kind) DO UPDATE "
                "SET ended = NULL, text = excluded.text, shortfall_w = excluded.shortfall_w "
                "WHERE excluded.shortfall_w >= alarms.shortfall_w",
                [kind, began, *trouble],
            )
        if bool(trouble) == bool(before):
            return
        self.news = [*self.news[-100:], self._shown(kind) | {"ended": trouble is None}]
        if not trouble:
            del self._standing[kind]
            self.books.sql("UPDATE alarms SET ended = ? WHERE began = ? AND kind = ?", [time, began, kind])

    def set_all(self, family: str, troubles: Mapping[str, Trouble], time: float) -> None:
        """Those of the family that are not among them have ended."""
        for kind in [*troubles, *(each for each in self._standing if each.startswith(family))]:
            self.set(kind, troubles.get(kind), time)
