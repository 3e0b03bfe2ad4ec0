"""Every signed message, kept in the books: as evidence, to know a repeat, and until it is delivered."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.alarms import Trouble
from aggregator.books import Books
from aggregator.uftp.codec import from_xml, tag_of
from aggregator.uftp.messages import Message
from aggregator.uftp.sealing import envelope_of, seal
from local_control.vocabulary import iso

TRIED_S, KEPT_S = 7 * 86_400, 400 * 86_400
UNREACHABLE_S = 300
IN, OUT = "in", "out"
# What became of a message. One that is delivered is accepted or rejected later, unless it is a response.
WAITING, DELIVERED, FAILED, LAPSED = "waiting", "delivered", "failed", "lapsed"
ACCEPTED, REJECTED = "accepted", "rejected"
_UNDELIVERED = f"state IN ('{WAITING}', '{FAILED}')"


class Letter(NamedTuple):
    peer: str
    way: str
    id: str
    kind: str
    time: float
    state: str
    remark: str
    sealed: bytes

    @property
    def message(self) -> Message:
        return from_xml(envelope_of(self.sealed).xml)

    def shown(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "sealed"} | {
            "time": iso(self.time)
        }


class Mail:
    """It keeps nothing in memory, so a terminal can use it beside the running pool."""

    def __init__(self, books: Books) -> None:
        self._books = books

    def send(self, message: Message, key: Ed25519PrivateKey, time: float, until: float | None = None) -> None:
        """After `until` it is of no use, and is no longer tried."""
        head = message.recipient_domain, OUT, message.message_id, tag_of(type(message))
        self._keep(Letter(*head, time, WAITING, "", seal(message, "AGR", key)), until or time + TRIED_S)

    def received(
        self, peer: str, message: Message, sealed: bytes, rejection: str | None, time: float
    ) -> None:
        head = peer, IN, message.message_id.lower(), tag_of(type(message))
        self._keep(Letter(*head, time, REJECTED if rejection else ACCEPTED, rejection or "", sealed), time)

    def _keep(self, letter: Letter, until: float) -> None:
        serial = (self._books.value("SELECT max(serial) FROM uftp_messages") or 0) + 1
        self._books.sql(
            f"INSERT INTO uftp_messages ({', '.join(Letter._fields)}, until, serial) VALUES ({'?, ' * 9}?)",
            [*letter, until, serial],
        )

    def _select(self, rest: str, *values: object) -> list[Letter]:
        found = self._books.sql(f"SELECT {', '.join(Letter._fields)} FROM uftp_messages {rest}", values)
        return [Letter(*row) for row in found.fetchall()]

    def find(self, peer: str, way: str, message_id: str) -> Letter | None:
        found = self._select("WHERE peer = ? AND way = ? AND id = ?", peer, way, message_id.lower())
        return found[0] if found else None

    def with_id(self, message_id: str) -> list[Letter]:
        return self._select("WHERE id = ?", message_id.lower())

    def latest(self, count: int) -> list[Letter]:
        return self._select("ORDER BY serial DESC LIMIT ?", count)[::-1]

    def waiting(self, peer: str, count: int = 1000) -> list[Letter]:
        """In the order in which they have to arrive."""
        return self._select(f"WHERE state = '{WAITING}' AND peer = ? ORDER BY serial LIMIT ?", peer, count)

    def undelivered(self, count: int) -> list[Letter]:
        return self._select(f"WHERE {_UNDELIVERED} ORDER BY serial LIMIT ?", count)

    def mark(self, letter: Letter, state: str, remark: str = "") -> None:
        """A response can overtake the news that its message was delivered, and then stands."""
        self._books.sql(
            "UPDATE uftp_messages SET state = ?, remark = ? WHERE peer = ? AND way = ? AND id = ? "
            f"AND state NOT IN ('{ACCEPTED}', '{REJECTED}')",
            [state, remark, letter.peer, letter.way, letter.id],
        )

    def send_again(self, time: float) -> int:
        """Those that a peer refused at its door, once the cause is put right."""
        again = f"UPDATE uftp_messages SET state = '{WAITING}' WHERE state = '{FAILED}' AND until > ?"
        return self._books.sql(again, [time]).rowcount

    def tidy(self, time: float) -> None:
        self._books.sql(
            f"UPDATE uftp_messages SET state = ? WHERE {_UNDELIVERED} AND until <= ?", [LAPSED, time]
        )
        self._books.sql("DELETE FROM uftp_messages WHERE time < ?", [time - KEPT_S])

    def troubles(self, time: float) -> Iterator[tuple[str, Trouble]]:
        found = self._books.sql(
            "SELECT peer, state, count(*), min(time), max(remark) FROM uftp_messages "
            f"WHERE {_UNDELIVERED} GROUP BY peer, state"
        )
        for peer, state, count, since, remark in found.fetchall():
            if state == FAILED:
                text = f"{peer} refused {count} UFTP messages ({remark}); see osb aggregator uftp resend"
                yield f"refused:{peer}", Trouble(text)
            elif time - since >= UNREACHABLE_S:
                text = f"{peer} cannot be reached ({remark or 'not tried'}); {count} UFTP messages wait"
                yield f"unreachable:{peer}", Trouble(text)
