"""How far the reports have got, as one small row of the store. A report's own row is never rewritten."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

KEY = "reporting"
LATEST = 2**33  # in the year 2242


class Progress(NamedTuple):
    """Reports are named by their starts, in seconds since 1970."""

    published: Sequence[int] = ()  # the broker has had them, and no receipt has come
    unrepeated: Sequence[int] = ()  # those of them that are still to be sent once more
    resend_from: int | None = None  # where an unfinished `resend` goes on

    @classmethod
    def recall(cls, state: Mapping[str, Any]) -> Self:
        """A row that makes no sense counts as none, which only has the reports sent again."""
        try:
            row = state[KEY]
            published, unrepeated = (
                set(accumulate(map(int, row[key]))) for key in ("published", "unrepeated")
            )
            resend_from = None if row["resend_from"] is None else int(row["resend_from"])
        except (LookupError, TypeError, ValueError, OverflowError):
            return cls()
        if not all(abs(time) < LATEST for time in (*published, resend_from or 0)):
            return cls()
        return cls(sorted(published), sorted(unrepeated & published), resend_from)

    def row(self) -> dict[str, Any]:
        return {
            "published": _gaps(self.published),
            "unrepeated": _gaps(self.unrepeated),
            "resend_from": self.resend_from,
        }


def _gaps(starts: Sequence[int]) -> list[int]:
    """They take a third of the bytes of the times themselves."""
    return [later - earlier for earlier, later in pairwise([0, *starts])]
