"""Who may use a state folder. The lock is on the folder itself, so it works on a read-only card too."""

import fcntl
import os
import time
from pathlib import Path

from agent.storage.reader import StoreError
from common.errors import BadInputError

BRIEF_USE_S = 60


class InUseError(StoreError):
    pass


def lock(folder: Path, briefly: bool) -> int:
    """Gives a descriptor to close. An agent keeps everybody out, and waits for one who came `briefly`."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise BadInputError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
    deadline = time.monotonic() + BRIEF_USE_S
    while _takes(descriptor, fcntl.LOCK_SH) and time.monotonic() < deadline:
        if briefly or _takes(descriptor, fcntl.LOCK_EX):
            return descriptor
        time.sleep(0.05)
    os.close(descriptor)
    raise InUseError(f"{folder}: another osb is using this state folder")


def _takes(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
