"""What a user may have to say about a file, and about a time."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import wraps
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from common.errors import BadInputError

file_argument = click.argument("file", type=Path)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command a `reading`."""

    @click.option("--timezone", metavar="ZONE", help="For times with no offset, such as Europe/Amsterdam.")
    @click.option(
        "--dates", type=click.Choice(["dmy", "mdy"], False), help="If day and month cannot be told apart."
    )
    @click.option("--decimal", type=click.Choice([".", ","]), help="If the decimal mark cannot be told.")
    @wraps(command)
    def with_reading(timezone: str | None, dates: str | None, decimal: str | None, **others: Any) -> None:
        from agent.files.stamps import Reading
        from common.zones import known_zone

        try:
            zone = ZoneInfo(known_zone(timezone)) if timezone else None
        except ValueError as error:
            raise BadInputError(f"--timezone: {error}") from None
        command(reading=Reading(zone, dates, decimal), **others)

    return with_reading


def moment(option: str, text: str, zone: ZoneInfo, through: bool = False) -> float:
    """With `through`, a date with no time means its end."""
    try:
        time = datetime.fromisoformat(text) + timedelta(days=through and len(text) <= 10)
        if not 1971 <= time.year < 2200:
            raise ValueError
    except (ValueError, OverflowError):
        raise BadInputError(
            f"{option}: must be a date or time such as 2026-01-15 or 2026-01-15T06:00, not {text!r}"
        ) from None
    return (time if time.tzinfo else time.replace(tzinfo=zone)).timestamp()


def write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise BadInputError(f"{path}: cannot be written: {error.strerror}") from None
