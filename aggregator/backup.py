"""A running cooperative in one zip file, and the books' move from one database to another."""

import json
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path, PurePosixPath
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from aggregator.books import FILE_NAME, MOVED_NAME, Books, books_of, engine_of, only_one
from aggregator.database.schema import TABLES, VERSION
from aggregator.settings import Cooperative, load_settings
from aggregator.settings.uftp import FILES as UFTP_FILES
from common.access import FILE_NAME as ACCESS
from common.errors import AgentError, BadInputError
from common.private_files import sync_folder, write_whole
from local_control.vocabulary import iso, utc

MANIFEST, CONFIG, REGISTER = "cooperative.json", "config/pool.toml", "register.sqlite"
BROKER_FILES = "ca_file", "cert_file", "key_file"
AT_ONCE = 5000


def copy_books(source: Books, target: Books) -> None:
    """As they are at one moment, into books that are empty. The caller commits."""
    source.engine.snapshot()
    target.sql("DELETE FROM state")
    for table in TABLES:
        columns = source.engine.columns(table)
        rows = iter(source.engine.stream(f"SELECT {', '.join(columns)} FROM {table}"))
        while part := list(islice(rows, AT_ONCE if table != "commands" else 50)):
            target.engine.insert(table, columns, part)
    for proof in *(f"count(*) FROM {table}" for table in TABLES), "sum(amount) FROM ledger":
        if source.value(f"SELECT {proof}") != target.value(f"SELECT {proof}"):
            raise AgentError(f"{target.engine.place}: the copy differs in {proof}, and is not kept")
    source.engine.rollback()


def _is_empty(books: Books) -> bool:
    return not any(books.value(f"SELECT 1 FROM {table} LIMIT 1") for table in TABLES if table != "state")


def move(settings: Cooperative, folder: Path, person: str, time: float) -> str:
    """From the state folder to the database of `[cluster]`. Says where they are now."""
    if not settings.cluster:
        raise BadInputError("the configuration has no [cluster], whose database the books would move to")
    if not (folder / FILE_NAME).is_file():
        raise BadInputError(f"{folder}: holds no books to move")
    url = settings.cluster.database.get_secret_value()
    with ExitStack() as stack:
        source = stack.enter_context(closing(Books(folder)))
        for job in "run", "settlement":
            stack.enter_context(only_one(folder, job))
        target = stack.enter_context(closing(Books(folder, url, settings.pool.name)))
        with source.errors(), target.errors(), target.changing():
            if not _is_empty(target):
                raise BadInputError(
                    f"{target.engine.place}: already has books of the pool {settings.pool.name}"
                )
            copy_books(source, target)
            target.log(time, person, "moved the books", target.engine.place)
        source.engine.wipe()
        source.close()
        (folder / FILE_NAME).rename(folder / MOVED_NAME)
        sync_folder(folder)
        return target.engine.place


def back_up(file: Path, config: Path, books: Books, authority: Path | None, time: float) -> None:
    """The books come first, so a run that ends meanwhile is among the statements, and is taken in again."""
    settings, folder = load_settings(config), books.folder
    assert folder
    if authority and not (authority / REGISTER).is_file():
        raise BadInputError(f"{authority}: holds no authority")
    if file.exists() or not file.parent.is_dir():
        raise BadInputError(f"{file}: must be a new file in a folder that exists")
    try:
        with tempfile.TemporaryDirectory(prefix=".osb-", dir=file.parent) as name:
            work = Path(name)
            with closing(Books(work)) as copy, books.errors(), copy.errors():
                copy_books(books, copy)
                copy.commit()
            files = {f"state/{FILE_NAME}": work / FILE_NAME, CONFIG: config}
            files |= {f"config/{name}": path for name, path in _named_files(settings).items()}
            for part in "statements", "bids", ACCESS:
                files |= {f"state/{path.relative_to(folder)}": path for path in _files(folder / part)}
            if authority:
                files |= {f"authority/{path.relative_to(authority)}": path for path in _files(authority)}
                with closing(sqlite3.connect(authority / REGISTER)) as register:
                    (work / REGISTER).write_bytes(register.serialize())
                (work / REGISTER).chmod((authority / REGISTER).stat().st_mode)
                files[f"authority/{REGISTER}"] = work / REGISTER
            (draft := work / "backup.zip").touch(0o600)
            with ZipFile(draft, "w", ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
                archive.writestr(
                    MANIFEST, json.dumps({"format": VERSION, "pool": settings.pool.name, "made": iso(time)})
                )
                for inside, path in files.items():
                    archive.write(path, inside)
            sync_folder(draft)
            draft.rename(file)
            sync_folder(file.parent)
    except OSError as error:
        raise AgentError(f"{error.filename or file}: {error.strerror}") from None


def _named_files(settings: Cooperative) -> dict[str, Path]:
    """The keys and certificates that the configuration names, by their names in a backup."""
    files = {key: getattr(settings.broker, key) for key in BROKER_FILES}
    files |= {f"uftp_{key}": getattr(settings.uftp, key) for key in UFTP_FILES if settings.uftp}
    return {name: path for name, path in files.items() if path}


def _files(path: Path) -> Iterator[Path]:
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    drafts = (part for each in found for part in each.relative_to(path).parts if part.startswith("."))
    hidden = set(drafts)
    return (
        each
        for each in found
        if each.is_file() and hidden.isdisjoint(each.relative_to(path).parts) and ".sqlite-" not in each.name
    )


def restore(
    file: Path, config: Path, folder: Path, authority: Path | None, person: str, time: float
) -> list[str]:
    """Nothing that is there is lost: books are set aside, and other files are kept. Gives remarks."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with only_one(folder, "run"), tempfile.TemporaryDirectory(prefix=".osb-", dir=folder) as name:
            manifest = _unpack(file, work := Path(name))
            _add(work / CONFIG, config)
            settings = load_settings(config)
            if settings.pool.name != manifest["pool"]:
                raise BadInputError(
                    f"{file}: is of the pool {manifest['pool']}, and {config} of {settings.pool.name}"
                )
            remarks = _restore_authority(work / "authority", authority or settings.pool.authority)
            for key, path in _named_files(settings).items():
                if (work / "config" / key).exists():
                    _add(work / "config" / key, path)
            for part in "statements", "bids", ACCESS:
                for path in _files(work / "state" / part):
                    _add(path, folder / path.relative_to(work / "state"))
            return remarks + _restore_books(work / "state", settings, folder, manifest["made"], person, time)
    except OSError as error:
        raise AgentError(f"{error.filename or folder}: {error.strerror}") from None


def _unpack(file: Path, work: Path) -> dict[str, str]:
    try:
        with ZipFile(file) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] > VERSION:
                raise BadInputError(f"{file}: is of a later release; upgrade osb")
            if (size := sum(each.file_size for each in archive.infolist())) > shutil.disk_usage(
                work
            ).free / 2:
                raise BadInputError(f"{file}: needs {2 * size // 2**20} MiB free in the state folder")
            for each in archive.infolist():
                if ".." in (inside := PurePosixPath(each.filename)).parts or inside.is_absolute():
                    raise ValueError
                Path(archive.extract(each, work)).chmod(each.external_attr >> 16 & 0o755 | 0o600)
            archive.getinfo(f"state/{FILE_NAME}"), archive.getinfo(CONFIG)
            return {key: str(manifest[key]) for key in ("pool", "made")}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise BadInputError(f"{file}: cannot be read: {error.strerror}") from None
    except (BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError, RuntimeError):
        raise BadInputError(f"{file}: is damaged, or was not made by osb aggregator backup") from None


def _add(saved: Path, path: Path) -> None:
    if not path.exists():
        path.parent.mkdir(0o750, parents=True, exist_ok=True)
        write_whole(path, saved.read_bytes(), saved.stat().st_mode & 0o777)


def _restore_authority(saved: Path, folder: Path | None) -> list[str]:
    if not saved.is_dir():
        return []
    if folder is None:
        return ["The backup also holds the authority; name its folder with --authority to restore it."]
    if not (folder / REGISTER).exists():
        for path in sorted(_files(saved), key=lambda path: path.name == REGISTER):
            _add(path, folder / path.relative_to(saved))
        return [
            f"The authority is in {folder}, and osb server-setup lets the broker read it.",
            "Revoke again any box that was revoked since the backup.",
        ]
    if (folder / "authority.pem").read_bytes() != (saved / "authority.pem").read_bytes():
        raise BadInputError(
            f"{folder}: holds another authority, which no box of this backup knows; move it away"
        )
    return [f"The authority in {folder} is kept, since it knows of later boxes and revocations."]


def _restore_books(
    saved: Path, settings: Cooperative, folder: Path, made: str, person: str, time: float
) -> list[str]:
    last_run, aside = _set_aside(settings, folder, f"before_{utc(time):%Y%m%d_%H%M%S_%f}"[:-3])
    with (
        closing(Books(saved)) as source,
        closing(books_of(settings, folder)) as books,
        source.errors(),
        books.errors(),
        books.changing(),
    ):
        copy_books(source, books)
        known = books.value("SELECT max(id) FROM runs") or 0
        later = range(known + 1, (last_run or 0) + 1)
        sure = last_run is not None and all((folder / f"statements/run-{run}").is_dir() for run in later)
        books.put("restored", None if sure else made)
        books.log(time, person, "restored", f"the backup of {made}")
    unsure = (
        f"Its last run is {known}. Copy the folders of any later runs into {folder}/statements, and "
        "then settle with --after-restore."
    )
    return [f"The books that were there are kept as {aside}."] * bool(aside) + [unsure] * (not sure)


def _set_aside(settings: Cooperative, folder: Path, suffix: str) -> tuple[int | None, str]:
    """Gives their last run that paid anybody, or None if they cannot tell; and where they are now."""
    last_run = None
    if settings.cluster:
        from aggregator.database.postgres import Postgres

        engine = engine_of(folder, settings.cluster.database.get_secret_value(), settings.pool.name)
        assert isinstance(engine, Postgres)
        with closing(engine), closing(books_of(settings, folder)) as books, books.errors():
            if engine.taken():
                raise AgentError(f"{engine.place}: the pool is running; stop all its processes first")
            if _is_empty(books):
                return None, ""
            last_run, aside = (
                books.value("SELECT max(id) FROM runs WHERE made IS NOT NULL"),
                engine.set_aside(suffix),
            )
            engine.commit()
        return last_run or 0, f"the schema {aside}"
    if (folder / MOVED_NAME).exists():
        (folder / MOVED_NAME).rename(folder / f"{MOVED_NAME}.{suffix}")
    if not (path := folder / FILE_NAME).exists():
        return None, ""
    with only_one(folder, "settlement"):
        try:
            with closing(sqlite3.connect(path)) as old:
                if old.execute(
                    "SELECT 1 FROM reports UNION SELECT 1 FROM state WHERE key = 'homes'"
                ).fetchone():
                    last_run = (
                        old.execute("SELECT max(id) FROM runs WHERE made IS NOT NULL").fetchone()[0] or 0
                    )
        except sqlite3.Error:
            last_run = None
        for part in "", "-wal", "-shm":
            if (each := Path(f"{path}{part}")).exists():
                each.rename(f"{path}.{suffix}{part}")
    return last_run, f"{path}.{suffix}"
