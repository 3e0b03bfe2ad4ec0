"""Who may log in to the operator's page. They are in the books, so that a standby knows them too."""

import re
import unicodedata
from typing import Any

from aggregator.books import Books
from common.access import Access, new_code
from common.errors import BadInputError

SHARED = "operator"  # the login with no name, whose password is in the state folder
PROGRAM = "API key"
# The books give these names to others. A terminal's user has brackets, which no name has.
_TAKEN = {name.casefold() for name in (SHARED, PROGRAM, "MQTT", "the aggregator")}
_RETIRED = "shared_login_retired"


class Account(Access):
    """A person's password, one-time code and sessions. That of an unknown name admits nobody."""

    def __init__(self, books: Books, name: str) -> None:
        self._books, self.name = books, name

    def _load(self) -> str:
        return self._books.value("SELECT access FROM people WHERE name = ?", [self.name]) or "{}"

    def _store(self, text: str) -> None:
        self._books.sql("UPDATE people SET access = ? WHERE name = ?", [text, self.name])
        self._books.commit()  # At once, so that the books are not held while a password is hashed.


def tidied(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def is_shared(name: str) -> bool:
    return tidied(name).casefold() in ("", SHARED)


def shared_is_retired(books: Books) -> bool:
    return bool(books.get(_RETIRED))


def _names(books: Books) -> list[str]:
    return [name for (name,) in books.sql("SELECT name FROM people ORDER BY name").fetchall()]


def known_as(books: Books, typed: str) -> str | None:
    """The name as it was added, in whatever letter case it is typed."""
    return next((name for name in _names(books) if name.casefold() == tidied(typed).casefold()), None)


def listed(books: Books) -> list[dict[str, Any]]:
    accounts = (Account(books, name) for name in _names(books))
    return [
        {"name": each.name, "has_password": each.has_password, "has_code": each.expects_code}
        for each in accounts
    ]


def add(books: Books, name: str, person: str, time: float) -> str:
    """Gives a one-time code. Somebody who is there already sets a new password with it."""
    if not re.fullmatch(r"\w[\w .@'-]{0,63}", name := tidied(name)):
        raise BadInputError("name: must be 1 to 64 letters, digits, spaces or any of . @ ' - _")
    if name.casefold() in _TAKEN:
        raise BadInputError(f"name: the books use {name} for somebody else; choose another")
    with books.changing():
        if not (known := known_as(books, name)):
            books.sql("INSERT INTO people VALUES (?, '{}')", [name])
        books.log(time, person, "gave a new code" if known else "added a person", known or name)
        return Account(books, known or name).expect(new_code())


def remove(books: Books, name: str, person: str, time: float) -> None:
    """Their sessions end at once. Removing `operator` retires the shared login, for good."""
    with books.changing():
        if tidied(name).casefold() == SHARED and not shared_is_retired(books):
            if not any(each["has_password"] for each in listed(books)):
                raise BadInputError(f"{SHARED}: is the only login; add a person, and let them log in first")
            books.put(_RETIRED, True)
            books.log(time, person, "retired the shared login")
        elif known := known_as(books, name):
            books.sql("DELETE FROM people WHERE name = ?", [known])
            books.log(time, person, "removed a person", known)
        else:
            raise BadInputError(f"{name!a:.70}: has no login")
