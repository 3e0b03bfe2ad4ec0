"""What the books have to tell a box: statements, and requests to send its reports again."""

import json
import secrets
from collections import defaultdict
from collections.abc import Iterable

from aggregator.books import Books
from aggregator.orders import Command
from aggregator.pool.homes import Pool
from local_control.vocabulary import SLOT_S, iso, slot_of

LOOK_S, AGAIN_S = 20, 900
AT_ONCE = 2000  # so that a setpoint never waits behind them
IN_A_RECEIPT = 1000
LATE_S = 300  # Reports are usually in by this time after their slot.


def post(books: Books, letters: Iterable[tuple[str, str, int, Command]]) -> None:
    """Each has a box, a topic and a slot. It replaces one on that topic that is for no earlier slot."""
    mark = secrets.token_hex(6)
    books.many(
        "INSERT INTO post VALUES (?, ?, ?, ?, ?) ON CONFLICT (home, topic) DO UPDATE SET slot = "
        "excluded.slot, id = excluded.id, body = excluded.body WHERE excluded.slot <= post.slot",
        [
            (home, topic, slot, name := f"{topic}-{mark}", json.dumps(body | {"id": name}))
            for home, topic, slot, body in sorted(letters, key=lambda letter: letter[:2])
        ],
    )
    books.put("posted", mark)


def ask_again(books: Books, homes: Iterable[str], slot: int) -> None:
    post(books, ((home, "resend", slot, {"type": "resend", "since": iso(slot * SLOT_S)}) for home in homes))


class Post:
    """Sends each letter until its box has answered. A box gets only the kinds that its status names."""

    def __init__(self, books: Books, pool: Pool, time: float) -> None:
        self._books, self._pool, self._looked_at = books, pool, time
        self._receipts = defaultdict[int, list[int]](list)
        self._mark: str | None = None
        self._waiting: dict[tuple[str, str], float] = {}  # by home and id: when it was last sent
        # These books may be a backup, and a broker may have lost its queue, so ask for all since their time.
        since = slot_of((books.get("alive") or time + LATE_S) - LATE_S)
        self._since: int | None = books.get("asking_since") or (since if since < slot_of(time) else None)
        self._began, self._asked = time, 0
        books.put("asking_since", self._since)
        books.put("alive", time)

    def stored(self, place: int, slot: int) -> None:
        self._receipts[place].append(slot)

    def receipts(self, time: float) -> list[tuple[int, Command]]:
        """Commit the books before they are sent."""
        commands = list[tuple[int, Command]]()
        while self._receipts and len(commands) < AT_ONCE:
            place, slots = self._receipts.popitem()
            for first in range(0, len(slots), IN_A_RECEIPT) if self._takes(place, "receipt") else ():
                reports = [iso(slot * SLOT_S) for slot in slots[first : first + IN_A_RECEIPT]]
                commands.append(
                    (place, {"type": "receipt", "id": f"r{time:.3f}-{first}", "reports": reports})
                )
        return commands

    def _takes(self, place: int, kind: str) -> bool:
        return kind in self._pool.members[place].features

    def acknowledged(self, home: str, command_id: str) -> None:
        if self._waiting.pop((home, command_id), None) is not None:
            self._books.at_commit("DELETE FROM post WHERE home = ? AND id = ?", (home, command_id))

    def letters(self, time: float) -> list[tuple[int, Command]]:
        if abs(time - self._looked_at) < LOOK_S:
            return []
        self._looked_at, pool, commands = time, self._pool, list[tuple[int, Command]]()
        self._ask_again(time)
        if self._mark != (mark := self._books.get("posted")):
            found = self._books.sql("SELECT home, id FROM post ORDER BY slot").fetchall()
            self._mark, self._waiting = mark, {key: self._waiting.get(key, 0) for key in found}
        present = pool.present(time)
        for (home, name), sent_at in self._waiting.items():
            place = pool.places.get(home)
            if place is None or time - sent_at < AGAIN_S or not self._takes(place, name.partition("-")[0]):
                continue
            find = "SELECT body FROM post WHERE home = ? AND id = ?"
            if present[place] and (body := self._books.value(find, [home, name])):
                self._waiting[home, name] = time
                commands.append((place, json.loads(body)))
            if len(commands) == AT_ONCE:
                break
        return commands

    def _ask_again(self, time: float) -> None:
        """Also of homes that turn up within the hour: a backup does not know those that joined after it."""
        if self._since is None:
            return
        if new := [member.name for member in self._pool.members[self._asked :]]:
            ask_again(self._books, new, self._since)
            self._asked += len(new)
            self._books.put("asking_since", None)
        if time - self._began > 3600:
            self._since = None
