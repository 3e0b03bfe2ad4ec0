"""What the books need of a database."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

Row = Sequence[Any]


class Cursor(Protocol):
    @property
    def rowcount(self) -> int: ...
    def fetchone(self) -> Any: ...
    def fetchall(self) -> list[Any]: ...


class Engine(Protocol):
    """SQL has `?` for its values. The first change begins a transaction; reading alone begins none."""

    place: str  # for messages, so with no password
    failure: type[Exception]

    def execute(self, sql: str, values: Row = ()) -> Cursor: ...
    def many(self, sql: str, rows: Iterable[Row]) -> None: ...
    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        """The fastest way to add rows that are known to be new."""

    def stream(self, sql: str) -> Iterator[Row]:
        """For more rows than memory holds. It needs a `snapshot`."""

    def decimals(self, counts: Sequence[tuple[str, int]]) -> str:
        """SQL that writes each count with that many decimal places, and a comma after it."""

    def columns(self, table: str) -> list[str]: ...
    def snapshot(self) -> None:
        """Begins a transaction that sees the books as they are now, and holds nobody up."""

    def lock(self) -> None:
        """Until the commit, nobody else who asks for this goes on."""

    def alone(self, job: str) -> AbstractContextManager[None]:
        """Raises `AgentError` if another program or thread is doing that job."""

    def analyse(self, table: str) -> None:
        """After a table has changed by much, so that queries go on using its index."""

    def wipe(self) -> None:
        """Clears what was deleted out of the database's files, as far as it can."""

    def version(self) -> int: ...
    def tables(self) -> set[str]: ...
    def create_tables(self) -> None: ...
    def add_tables(self) -> None:
        """Those of the schema that are missing, with their indexes."""

    def commit(self) -> None: ...
    def rollback(self) -> None: ...
    def close(self) -> None: ...
