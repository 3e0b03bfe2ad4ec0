"""Rows on their way to the card. They outlive the agent, and perhaps not a power failure."""

import json
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from agent.storage.reader import Rows

_HEAD = struct.Struct("<II")  # the body's length and checksum


class Spool:
    """Two files, overwritten in turn and never flushed, so that a kill leaves one of them whole.

    Under systemd they lie in memory. Elsewhere they lie in the state folder, and the kernel batches them.
    """

    def __init__(self, state: Path) -> None:
        folder = Path(os.environ.get("OSB_SPOOL") or state)
        self._paths = [folder / f"spool-{turn}" for turn in range(2)]
        self._serial = 0

    def save(self, batch: str, rows: Rows) -> None:
        """`batch` names the store's last transaction. May raise `OSError`."""
        self._serial += 1
        body = json.dumps([self._serial, batch, [[*key, value] for key, value in rows.items()]]).encode()
        body = zlib.compress(body, 1)
        descriptor = os.open(self._paths[self._serial % 2], os.O_WRONLY | os.O_CREAT, 0o600)
        with os.fdopen(descriptor, "wb") as file:
            file.write(_HEAD.pack(len(body), zlib.crc32(body)) + body)

    def recover(self, batch: str) -> Rows:
        """What was saved since that transaction."""
        rows: Rows = {}
        for path in self._paths:
            with suppress(OSError, struct.error, zlib.error):
                length, checksum = _HEAD.unpack_from(content := path.read_bytes())
                if zlib.crc32(body := content[_HEAD.size :][:length]) == checksum:
                    serial, after, saved = json.loads(zlib.decompress(body))
                    if after == batch and serial > self._serial:
                        self._serial, rows = serial, {(table, key): value for table, key, value in saved}
        return rows

    def erase(self) -> None:
        for path in self._paths:
            with suppress(OSError):
                path.unlink()
