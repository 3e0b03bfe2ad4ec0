"""Files that a power failure must not leave half written, and that may hold secrets."""

import os
from pathlib import Path

from common.errors import AgentError


def write_whole(path: Path, content: str | bytes, mode: int = 0o600) -> None:
    """Replaces the file in one step. Written by root, it belongs to whoever owns its folder."""
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            if os.geteuid() == 0:
                folder = path.parent.stat()
                os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise AgentError(f"{path}: cannot be written: {error.strerror}") from None


def own_like_folder(path: Path) -> None:
    """What root has made must stay open to the agent, which owns the folder."""
    if os.geteuid() == 0:
        os.chown(path, path.parent.stat().st_uid, path.parent.stat().st_gid)


def sync_folder(folder: Path) -> None:
    """Makes a new name in it survive a power failure."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
