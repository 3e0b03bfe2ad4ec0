"""The books in PostgreSQL, where several machines share them. Each pool has a schema of its own."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import psycopg
from psycopg.conninfo import conninfo_to_dict

from aggregator.database.engine import Cursor, Row
from aggregator.database.schema import APPEND_ONLY, INDEXES, TABLES, VERSION
from common.errors import AgentError, BadInputError

CONNECT_S, LOST_S = 10, 20


def _key(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1


class Postgres:
    failure: type[Exception] = psycopg.Error

    def __init__(self, url: str, pool: str) -> None:
        self._name, self._schema, self._changing = f"osb_{pool}", f'"osb_{pool}"', False
        self.key = _key(pool)  # the first half of each of the pool's advisory locks
        try:
            parts = conninfo_to_dict(url)
        except psycopg.Error:
            raise BadInputError("cluster.database: is no address of a PostgreSQL database") from None
        self.place = f"database {parts.get('dbname', '')} at {parts.get('host', 'this machine')}"
        try:
            self._connection = psycopg.connect(
                url, autocommit=True, connect_timeout=CONNECT_S, tcp_user_timeout=LOST_S * 1000
            )
            self._connection.execute(f"SET search_path TO {self._schema}; SET jit = off")
        except psycopg.Error as error:
            raise AgentError(f"{self.place}: {str(error).splitlines()[0]}") from None

    def _begin(self, how: str = "") -> None:
        if not self._changing:
            self._connection.execute(f"BEGIN {how}")
            self._changing = True

    def execute(self, sql: str, values: Row = ()) -> Cursor:
        if not sql.startswith(("SELECT", "SET")):
            self._begin()
        return self._connection.execute(sql.replace("?", "%s"), values or None)

    def many(self, sql: str, rows: Iterable[Row]) -> None:
        self._begin()
        self._connection.cursor().executemany(sql.replace("?", "%s"), rows)

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        self._begin()
        with self._connection.cursor().copy(f"COPY {table} ({', '.join(columns)}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def stream(self, sql: str) -> Iterator[Row]:
        with self._connection.cursor("stream") as cursor:
            yield from cursor.execute(sql)

    def decimals(self, counts: Sequence[tuple[str, int]]) -> str:
        return f"concat_ws(',', {', '.join(f'{count} * 1e-{places}' for count, places in counts)}, '')"

    def columns(self, table: str) -> list[str]:
        return [
            each.name for each in self._connection.execute(f"SELECT * FROM {table} LIMIT 0").description or ()
        ]

    def snapshot(self) -> None:
        self._begin("ISOLATION LEVEL REPEATABLE READ READ ONLY")
        self.execute("SELECT 1")

    def lock(self) -> None:
        self._begin()
        self.execute("SELECT pg_advisory_xact_lock(?, ?)", [self.key, _key("books")])

    def take(self, number: int) -> bool:
        """An advisory lock, which is held for as long as this connection lives."""
        return bool(self.execute("SELECT pg_try_advisory_lock(?, ?)", [self.key, number]).fetchone()[0])

    def let_go(self, number: int) -> bool:
        return bool(self.execute("SELECT pg_advisory_unlock(?, ?)", [self.key, number]).fetchone()[0])

    def taken(self) -> set[int]:
        found = self.execute(
            "SELECT objid::bigint FROM pg_locks WHERE locktype = 'advisory' AND granted AND classid = ? AND "
            "objsubid = 2 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())",
            [self.key],
        )
        return {number for (number,) in found.fetchall()}

    @contextmanager
    def alone(self, job: str) -> Iterator[None]:
        if not self.take(_key(job)):
            raise AgentError(f"{self.place}: another osb aggregator {job} is using these books")
        try:
            yield
        except BaseException:
            with suppress(psycopg.Error):
                self.rollback()
            raise
        finally:
            with suppress(psycopg.Error):  # A connection that is lost has let go already.
                self.let_go(_key(job))

    def analyse(self, table: str) -> None:
        self._connection.execute(f"ANALYZE {table}")

    def wipe(self) -> None:
        self._connection.execute("VACUUM members, tenancies, doubts, metered, post")

    def version(self) -> int:
        there = "format" in self.tables()
        return int(self.execute("SELECT version FROM format").fetchone()[0]) if there else 0

    def tables(self) -> set[str]:
        found = self.execute("SELECT tablename FROM pg_tables WHERE schemaname = ?::name", [self._name])
        return {name for (name,) in found.fetchall()}

    def add_tables(self) -> None:
        missing = TABLES.keys() - self.tables()
        for table in sorted(missing):
            # Text sorts as it does in SQLite, whatever the server's locale.
            self.execute(f"CREATE TABLE {table} ({TABLES[table]})".replace("TEXT", 'TEXT COLLATE "C"'))
        # Only theirs: even an index that exists would wait for a lock on its table.
        for index in INDEXES:
            if index.split()[2] in missing:
                self.execute(f"CREATE INDEX {index}")

    def create_tables(self) -> None:
        self.execute(f"CREATE SCHEMA IF NOT EXISTS {self._schema}")
        self.add_tables()
        self.execute(
            "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN RAISE EXCEPTION USING MESSAGE = TG_TABLE_NAME || ' is append-only'; END $$"
        )
        for table in APPEND_ONLY:
            self.execute(
                f"CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
                "EXECUTE FUNCTION refuse()"
            )
        self.execute(f"CREATE TABLE format AS SELECT {VERSION} AS version")

    def set_aside(self, suffix: str) -> str:
        """Renames the schema, so that other books can take its place."""
        name = f'"{self._name[:34]}_{suffix}"'
        self.execute(f"ALTER SCHEMA {self._schema} RENAME TO {name}")
        return name

    def commit(self) -> None:
        self._end("COMMIT")

    def rollback(self) -> None:
        self._end("ROLLBACK")

    def _end(self, how: str) -> None:
        if self._changing:
            self._changing = False
            self._connection.execute(how)

    def close(self) -> None:
        self._connection.close()
