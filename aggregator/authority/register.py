"""The authority's folder: who may enrol, who has, and the files that tell the broker so."""

import hashlib
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from aggregator.authority.certificates import Signer, pem, proven_key
from common.access import new_code
from common.enrolment import PART_BYTES, Application, Grant, Token, fingerprint
from common.errors import AgentError, BadInputError
from common.keys import load_certificate, load_key, new_key, save_key
from common.private_files import write_whole
from common.sqlite import Database

VERSION = 1
OPERATOR = "operator:"  # No gateway id has a colon.
DAY_S = 86_400
FOR_THE_BROKER = 0o640
BOX_RULES = [
    *(f"pattern write osb/v1/%u/{topic}" for topic in ("status", "offer", "telemetry", "ack", "report")),
    "pattern read osb/v1/%u/command",
]
OPERATOR_RULES = ["topic read osb/v1/#", "topic write osb/v1/+/command", "topic readwrite osb/pool/#"]
_TABLES = f"""
CREATE TABLE settings (address TEXT, broker TEXT, days REAL);
CREATE TABLE tokens (digest TEXT PRIMARY KEY, name TEXT, expires REAL, key TEXT);
CREATE TABLE certificates (
    name TEXT, key TEXT, issued REAL, expires REAL, revoked INTEGER, serial TEXT, pem TEXT
);
CREATE INDEX by_key ON certificates (key);
PRAGMA user_version = {VERSION};
"""


class RefusedError(Exception):
    """The text goes to the box, and from there to its installer."""


def found(folder: Path, host: str, port: int, broker_port: int, days: float) -> None:
    if (folder / "register.sqlite").exists():
        raise BadInputError(f"{folder}: already holds an authority; a new one would lock out every box")
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    except OSError as error:
        raise BadInputError(f"{folder}: cannot be made: {error.strerror}") from None
    signer, server_key = Signer.new(), new_key()
    save_key(folder / "authority.key", signer.key)
    save_key(folder / "server.key", server_key, FOR_THE_BROKER)
    write_whole(folder / "authority.pem", pem(signer.certificate), FOR_THE_BROKER)
    write_whole(folder / "server.pem", pem(signer.for_server(host, server_key.public_key())), FOR_THE_BROKER)
    draft = sqlite3.connect(":memory:")
    draft.executescript(_TABLES)
    with draft:
        draft.execute(
            "INSERT INTO settings VALUES (?, ?, ?)", [f"{host}:{port}", f"mqtts://{host}:{broker_port}", days]
        )
    write_whole(folder / "register.sqlite", draft.serialize())
    draft.close()
    Register(folder).tell_broker()


class Register:
    """Issues tokens and certificates, and records each in `register.sqlite`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / "register.sqlite"
        if not self._path.is_file():
            raise BadInputError(f"{folder}: holds no authority; make one with osb authority init")
        self.signer = Signer(load_key(folder / "authority.key"), load_certificate(folder / "authority.pem"))
        with self._changing() as db:
            if db.execute("PRAGMA user_version").fetchone()[0] > VERSION:
                raise AgentError(f"{self._path}: is of a later release; upgrade osb")
            self.address, self._broker, self._days = db.execute("SELECT * FROM settings").fetchone()

    @contextmanager
    def _changing(self) -> Iterator[Database]:
        """One program at a time, so that the broker's files are never behind the register."""
        try:
            db = Database(sqlite3.connect(self._path, isolation_level=None), execute_plugins=False)
            try:
                db.conn.execute("BEGIN IMMEDIATE")
                yield db
                db.conn.execute("COMMIT")
            finally:
                db.close()
        except sqlite3.Error as error:
            raise AgentError(f"{self._path}: {error}") from None

    def token(self, name: str, days: float) -> Token:
        """Any earlier one for that box lapses."""
        secret = secrets.token_bytes(PART_BYTES)
        with self._changing() as db:
            db.execute("DELETE FROM tokens WHERE name = ?", [name])
            row = _digest(secret.hex().encode()), name, time.time() + days * DAY_S
            db.execute("INSERT INTO tokens VALUES (?, ?, ?, NULL)", row)
        return Token(self.address, fingerprint(self.signer.certificate.public_bytes(Encoding.DER)), secret)

    def invitation(self, name: str, days: float) -> str:
        """The box's `osb.txt`, with a new token."""
        return f"name = {name}\ntoken = {self.token(name, days)}\ncode = {new_code()}\n"

    def enrol(self, application: Application) -> Grant:
        """A box that never got the answer may ask again, with the same key."""
        key, digest = proven_key(application.request), _digest(application.secret.encode(errors="replace"))
        with self._changing() as db:
            token = next(db.query("SELECT * FROM tokens WHERE digest = ?", [digest]), None)
            if token is None or token["key"] not in (None, _known_as(key)):
                raise RefusedError(
                    "this token is unknown, or has been used; ask the cooperative for a new one"
                )
            if token["expires"] < time.time():
                raise RefusedError("this token has expired; ask the cooperative for a new one")
            if any(held["revoked"] or held["name"] != token["name"] for held in self._held_by(db, key)):
                raise RefusedError("this key is revoked, or is another box's")
            db.execute("UPDATE tokens SET key = ? WHERE digest = ?", [_known_as(key), digest])
            replaced = db.execute(
                "UPDATE certificates SET revoked = 1 WHERE name = ? AND key != ?",
                [token["name"], _known_as(key)],
            )
            grant = self._grant(db, token["name"], key)
            if replaced.rowcount:
                self._tell_broker(db)
        return grant

    def renew(self, application: Application) -> Grant:
        """The key proves who asks, so a box whose certificate has expired can come back."""
        key = proven_key(application.request)
        with self._changing() as db:
            held = self._held_by(db, key)
            if not held or held[0]["revoked"] or held[0]["name"].startswith(OPERATOR):
                raise RefusedError("this box is unknown or revoked; ask the cooperative for a new token")
            return self._grant(db, held[0]["name"], key)

    def _held_by(self, db: Database, key: ec.EllipticCurvePublicKey) -> list[dict[str, Any]]:
        return list(
            db.query("SELECT * FROM certificates WHERE key = ? ORDER BY issued DESC", [_known_as(key)])
        )

    def _grant(self, db: Database, name: str, key: ec.EllipticCurvePublicKey) -> Grant:
        """Asking often gets the same certificate again, and does not fill the register."""
        for held in self._held_by(db, key)[:1]:
            if time.time() - held["issued"] < (held["expires"] - held["issued"]) / 10:
                return Grant(id=name, certificate=held["pem"], broker=self._broker)
        certificate = self._record(db, name, key, self.signer.for_client(name, key, self._days))
        return Grant(id=name, certificate=certificate, broker=self._broker)

    def _record(
        self, db: Database, name: str, key: ec.EllipticCurvePublicKey, certificate: x509.Certificate
    ) -> str:
        text, expires = pem(certificate).decode(), certificate.not_valid_after_utc.timestamp()
        row = name, _known_as(key), time.time(), expires, str(certificate.serial_number), text
        db.execute("INSERT INTO certificates VALUES (?, ?, ?, ?, 0, ?, ?)", row)
        return text

    def operator(self, name: str, into: Path) -> list[Path]:
        """Files with which an aggregator hears every box, and may command it."""
        key, files = new_key(), [into / "authority.pem", into / f"{name}.pem", into / f"{name}.key"]
        with self._changing() as db:
            certificate = self.signer.for_client(OPERATOR + name, key.public_key())
            write_whole(files[0], pem(self.signer.certificate), 0o644)
            write_whole(files[1], self._record(db, OPERATOR + name, key.public_key(), certificate), 0o644)
            save_key(files[2], key)
            self._tell_broker(db)
        return files

    def revoke(self, name: str) -> None:
        with self._changing() as db:
            tokens = db.execute("DELETE FROM tokens WHERE name = ?", [name]).rowcount
            if not db.execute("UPDATE certificates SET revoked = 1 WHERE name = ?", [name]).rowcount + tokens:
                raise BadInputError(f"{name}: has no token or certificate; see osb authority list")
            self._tell_broker(db)

    def members(self) -> list[tuple[str, str, float]]:
        """Name, state, and when that state runs out."""
        with self._changing() as db:
            newest = db.execute("SELECT name, revoked, expires, max(rowid) FROM certificates GROUP BY name")
            states = [
                (name, "revoked" if revoked else "enrolled", until) for name, revoked, until, _ in newest
            ]
            states += db.execute("SELECT name, 'invited', expires FROM tokens WHERE key IS NULL")
        return sorted(states)

    def tell_broker(self) -> None:
        with self._changing() as db:
            self._tell_broker(db)

    def _tell_broker(self, db: Database) -> None:
        """The list stops a new connection. The rules also silence one that is already open."""
        revoked = db.execute("SELECT serial FROM certificates WHERE revoked AND expires > ?", [time.time()])
        revocations = self.signer.revocations(int(serial) for (serial,) in revoked)
        lines = ["# Written by osb authority.", *BOX_RULES]
        for name, shut_out in db.execute("SELECT name, min(revoked) FROM certificates GROUP BY name"):
            if shut_out or name.startswith(OPERATOR):
                lines += ["", f"user {name}", *(["topic deny #"] if shut_out else OPERATOR_RULES)]
        write_whole(self.folder / "revoked.pem", pem(revocations), FOR_THE_BROKER)
        write_whole(self.folder / "access", "\n".join(lines) + "\n", FOR_THE_BROKER)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _known_as(key: ec.EllipticCurvePublicKey) -> str:
    return _digest(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
