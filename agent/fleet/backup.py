"""A home in one zip file: configuration, certificates, store, the page's password, and the Z-Wave network."""

import json
import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from agent.config import load_config
from agent.storage.lock import lock
from agent.storage.reader import FILE_NAME, DamagedError, StoreReader
from agent.storage.recovery import set_aside
from common import access
from common.errors import AgentError, BadInputError
from common.private_files import own_like_folder, sync_folder, write_whole
from common.toml_file import TomlFile
from local_control import __version__

FORMAT = 1
LABEL, CONFIG = "backup.json", "config/home.toml"
MAX_FILES, MAX_BYTES = 1000, 1024**3


class Places(NamedTuple):
    """Where a home's files are: the configuration, the state folder and the Z-Wave server's folder."""

    config: Path
    state: Path
    zwave: Path


def back_up(file: Path, places: Places) -> list[str]:
    """Gives remarks on what it does not hold. The agent may be running."""
    config, named = load_config(places.config), dict(_named_files(places.config))
    members = {CONFIG: places.config} | {
        f"config/{name}": path for name, path in named.items() if _inside(name, places.config.parent)
    }
    remarks = [
        f"{name} lies outside the configuration's folder; copy it yourself."
        for name in named
        if not _inside(name, places.config.parent)
    ]
    members[f"state/{access.FILE_NAME}"] = places.state / access.FILE_NAME
    zwave = {
        f"zwave/{path.relative_to(places.zwave)}": path
        for path in places.zwave.rglob("*")
        if not path.is_symlink()
    }
    if not zwave and any(wire.settings.type == "zwave" for wires in config.wiring.values() for wire in wires):
        raise BadInputError(
            f"{places.zwave}: holds no Z-Wave keys, or may not be read; give --zwave DIR, or use sudo"
        )
    try:
        with tempfile.TemporaryDirectory(prefix=".osb-", dir=file.parent) as folder:
            members[f"state/{FILE_NAME}"], draft = Path(folder, FILE_NAME), Path(folder, "draft")
            with closing(StoreReader(places.state)) as store:
                store.copy_to(members[f"state/{FILE_NAME}"])
            draft.touch(0o600)
            with ZipFile(draft, "w", ZIP_DEFLATED, strict_timestamps=False) as archive:
                archive.writestr(
                    LABEL, json.dumps({"format": FORMAT, "osb": __version__, "id": config.home.id})
                )
                for name, path in (members | zwave).items():
                    if path.is_file() and not (name.startswith("state/") and path.is_symlink()):
                        archive.write(path, name)
            _put_in_place(draft, file)
    except OSError as error:
        raise AgentError(f"{error.filename or file}: {error.strerror}") from None
    return remarks


def _named_files(config: Path) -> Iterator[tuple[str, Path]]:
    for key, value in TomlFile(config).leaves():
        if key[-1].lower().endswith(("_file", "profile")) and (config.parent / str(value)).is_file():
            yield str(value), config.parent / str(value)


def _inside(name: str, folder: Path) -> bool:
    """Root may be at work in a folder of the agent's, so a link must not lead it elsewhere."""
    plain = not (PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts)
    return plain and (folder / name).resolve().is_relative_to(folder.resolve())


def restore(file: Path, places: Places, replace: bool) -> str:
    """Gives the home's id. All is unpacked and checked before anything is changed."""
    descriptor = lock(places.state, briefly=False)
    try:
        with tempfile.TemporaryDirectory(prefix=".osb-", dir=places.state) as name:
            _unpack(file, folder := Path(name))
            home, moves = _checked(file, folder), list(_moves(folder, places))
            if (places.state / FILE_NAME).exists():
                if not replace:
                    raise BadInputError(
                        f"{places.state}: already holds a home; with --replace, that is kept aside"
                    )
                set_aside(places.state / FILE_NAME, "replaced")
            for source, target in moves:
                _install(source, target)
    except OSError as error:
        raise AgentError(f"{error.filename or places.state}: {error.strerror}") from None
    finally:
        os.close(descriptor)
    return home


def _moves(folder: Path, places: Places) -> Iterator[tuple[Path, Path]]:
    for part, into in ("zwave", places.zwave), ("config", places.config.parent), ("state", places.state):
        for path in sorted(path for path in (folder / part).rglob("*") if path.is_file()):
            name = places.config.name if path == folder / CONFIG else str(path.relative_to(folder / part))
            if not _inside(name, into):
                raise BadInputError(
                    f"{into / name}: is a link to another folder; remove it, and restore again"
                )
            yield path, into / name


def _unpack(file: Path, folder: Path) -> None:
    try:
        with ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) > MAX_FILES or sum(member.file_size for member in members) > MAX_BYTES:
                raise BadInputError(
                    f"{file}: holds more than the limit of {MAX_FILES} files or {MAX_BYTES} bytes"
                )
            if not {LABEL, CONFIG, f"state/{FILE_NAME}"} <= set(archive.namelist()):
                raise BadInputError(f"{file}: was not made by osb backup")
            with archive.open(LABEL) as label:
                if json.loads(label.read(1000))["format"] > FORMAT:
                    raise BadInputError(f"{file}: was made by a later osb; upgrade this one")
            archive.extractall(folder)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise BadInputError(f"{file}: cannot be read: {error.strerror}") from None
    except (BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError, RuntimeError):
        raise BadInputError(f"{file}: is damaged, or is no backup; copy it again") from None


def _checked(file: Path, folder: Path) -> str:
    try:
        with closing(StoreReader(folder / "state")) as store:
            store.check()
        return load_config(folder / CONFIG).home.id
    except (BadInputError, DamagedError) as error:
        raise BadInputError(str(error).replace(f"{folder}/", f"{file}, ")) from None


def _install(source: Path, target: Path) -> None:
    for folder in reversed(target.parents):
        if not folder.exists():
            folder.mkdir(0o700)
            own_like_folder(folder)
    if target.exists() and target.read_bytes() != source.read_bytes():
        write_whole(target.with_name(f"{target.name}.replaced"), target.read_bytes())
    if source.name == FILE_NAME:  # too large to hold in memory, and already on the right file system
        source.chmod(0o600)
        _put_in_place(source, target)
        own_like_folder(target)
    else:
        write_whole(target, source.read_bytes())


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(target)
    sync_folder(target.parent)
