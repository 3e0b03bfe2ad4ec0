"""What the core wants remembered. It lists changes; the shell owns the disk."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, get_args

from pydantic import BaseModel

Table: TypeAlias = Literal["history", "models", "offers", "commands", "state"]
TABLES: tuple[Table, ...] = get_args(Table)
# Written for `osb report` and the page, and never read back by the core.
Archive: TypeAlias = Literal["slots", "settled"]
ARCHIVES: tuple[Archive, ...] = get_args(Archive)
# Every record so far, by table and key, oldest first.
Saved: TypeAlias = Mapping[Table, Mapping[str, Any]]

M = TypeVar("M", bound=BaseModel)


class Record(NamedTuple):
    """One row for the agent to write to its store."""

    table: Table | Archive
    key: str
    value: Any  # plain JSON data; None deletes the key


class Routine(Record):
    """A record that comes too often for a flash card. It must outlive the agent, but not a power failure."""


class Journal:
    """Hands the stored records to the core at a start, and collects those that it wants written."""

    def __init__(self, saved: Saved) -> None:
        self._saved = dict(saved)
        self._records: list[Record] = []

    def peek(self, table: Table, key: str) -> Any:
        return self._saved.get(table, {}).get(key)

    def recall(self, table: Table, key: str, shape: type[M]) -> M | None:
        value = self.peek(table, key)
        return None if value is None else shape.model_validate(value)

    def take(self, table: Table) -> Mapping[str, Any]:
        """A whole saved table, handed over once so that it is not held in memory twice."""
        return self._saved.pop(table, {})

    def put(
        self,
        table: Table | Archive,
        key: str,
        value: BaseModel | Mapping[str, Any] | None,
        routine: bool = False,
    ) -> None:
        plain = value.model_dump(mode="json") if isinstance(value, BaseModel) else value
        self._records.append((Routine if routine else Record)(table, key, plain))

    def drain(self) -> list[Record]:
        records, self._records = self._records, []
        return records
