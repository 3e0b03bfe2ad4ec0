"""The page's password, its one-time code and its sessions, in one small file in the state folder."""

import hashlib
import hmac
import re
import secrets
import time
import unicodedata
from collections import deque
from pathlib import Path

from pydantic import BaseModel, ValidationError

from common.errors import BadInputError
from common.private_files import write_whole

FILE_NAME = "access.json"
CODE_LETTERS = "ABCDEFGHJKMNPQRSTUVWXYZ23456789"  # none that look alike
# As strong as the usual n = 2**17 with p = 1, in 8 MiB and not 128.
SCRYPT = {"n": 2**13, "r": 8, "p": 10}
SESSION_S, MAX_SESSIONS = 90 * 86_400, 20
TRIES_EACH, TRIES_ALL, TRIES_WITHIN_S = 5, 30, 300


class _Secrets(BaseModel):
    version: int = 1
    salt: str = ""
    password: str = ""
    code: str = ""
    sessions: dict[str, float] = {}  # digests of their tokens, with when they began


def new_code() -> str:
    return "-".join("".join(secrets.choice(CODE_LETTERS) for _ in range(4)) for _ in range(3))


def _bare(code: str) -> str:
    return re.sub(r"[\s-]", "", code).upper()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _hashed(password: str, salt: str) -> str:
    typed = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return hashlib.scrypt(typed, salt=bytes.fromhex(salt), **SCRYPT).hex()


class Access:
    """It reads the file for every question, since `osb code` may write it while the agent runs."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise BadInputError(f"{folder}: is no folder; name the one that osb run is given as --state")
        self._path = folder / FILE_NAME
        self._tries = deque[tuple[float, str]](maxlen=TRIES_ALL)

    @property
    def has_password(self) -> bool:
        return bool(self._read().password)

    @property
    def expects_code(self) -> bool:
        return bool(self._read().code)

    def expect(self, code: str) -> str:
        """Makes it the one-time code, and gives it back."""
        self._write(self._read().model_copy(update={"code": _digest(_bare(code))}))
        return code

    def may_try(self, peer: str) -> bool:
        """Counts a try. One that succeeds is taken back with `succeeded`."""
        recent = [who for when, who in self._tries if time.monotonic() - when < TRIES_WITHIN_S]
        if len(recent) >= TRIES_ALL or recent.count(peer) >= TRIES_EACH:
            return False
        self._tries.append((time.monotonic(), peer))
        return True

    def succeeded(self, peer: str) -> None:
        self._tries = deque((each for each in self._tries if each[1] != peer), TRIES_ALL)

    def set_password(self, code: str, password: str) -> bool:
        """Uses the code up, and ends every session."""
        if not hmac.compare_digest(self._read().code, _digest(_bare(code))):
            return False
        self._write(_Secrets(salt=(salt := secrets.token_hex(16)), password=_hashed(password, salt)))
        return True

    def log_in(self, password: str) -> str | None:
        """A session's token."""
        known = self._read()
        if not known.password or not hmac.compare_digest(known.password, _hashed(password, known.salt)):
            return None
        # A hash takes long enough for a session to have ended meanwhile, or the password to have changed.
        checked, known = known.password, self._read()
        if known.password != checked:
            return None
        token = secrets.token_urlsafe(32)
        known.sessions = dict([*known.sessions.items(), (_digest(token), time.time())][-MAX_SESSIONS:])
        self._write(known)
        return token

    def log_out(self, token: str) -> None:
        if (known := self._read()).sessions.pop(_digest(token), None):
            self._write(known)

    def admits(self, token: str) -> bool:
        began = self._read().sessions.get(_digest(token))
        return began is not None and time.time() - began < SESSION_S

    def _read(self) -> _Secrets:
        """A file that cannot be read admits nobody."""
        try:
            return _Secrets.model_validate_json(self._load())
        except (OSError, ValidationError):
            return _Secrets()

    def _write(self, known: _Secrets) -> None:
        self._store(known.model_dump_json())

    def _load(self) -> str | bytes:
        return self._path.read_bytes()

    def _store(self, text: str) -> None:
        write_whole(self._path, text)
