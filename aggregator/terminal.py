"""What the subcommands of `osb aggregator` share."""

import getpass
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

import click

from common.errors import BadInputError

if TYPE_CHECKING:
    from aggregator.books import Books
    from aggregator.settings import Cooperative

config_option = click.option("--config", type=Path, required=True, metavar="FILE", help="The pool, in TOML.")
state_option = click.option(
    "--state", type=Path, required=True, metavar="DIR", help="Its books, bids and statements."
)
DAY = click.DateTime(["%Y-%m-%d"])


class Opened(NamedTuple):
    settings: "Cooperative"
    books: "Books"
    zone: ZoneInfo
    person: str
    time: float


def person() -> str:
    """For the books, which say who did what."""
    try:
        return f"{os.environ.get('SUDO_USER') or getpass.getuser()} (terminal)"
    except (KeyError, OSError):
        return f"user {os.getuid()} (terminal)"


@contextmanager
def kept_for_its_owner(state: Path) -> Iterator[None]:
    """What root leaves in the folder must stay open to the service, which owns it."""
    try:
        yield
    finally:
        if os.geteuid() == 0 and state.is_dir() and (owner := state.stat()).st_uid:
            for _, folders, files, descriptor in os.fwalk(state):
                for name in folders + files:
                    if os.lstat(name, dir_fd=descriptor).st_uid == 0:
                        os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)


@contextmanager
def opened(config: Path, state: Path) -> Iterator[Opened]:
    from aggregator.books import FILE_NAME, MOVED_NAME, books_of
    from aggregator.settings import load_settings

    settings = load_settings(config)
    if not (settings.cluster or (state / FILE_NAME).is_file() or (state / MOVED_NAME).is_file()):
        raise BadInputError(f"{state}: holds no books; name the folder that osb aggregator run was given")
    with kept_for_its_owner(state), closing(books_of(settings, state)) as books, books.errors():
        yield Opened(settings, books, settings.pool.zone, person(), time.time())


def with_books(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command the open books as its first argument."""

    @config_option
    @state_option
    @wraps(command)
    def with_them(config: Path, state: Path, **others: Any) -> None:
        with opened(config, state) as pool:
            command(pool, **others)

    return with_them
