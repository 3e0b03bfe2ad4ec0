"""What a user may have to say about a file, and about a time."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import wraps
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from common.errors import BadInputError

file_argument = click.argument("file", type=Path)
price_unit = click.Choice(["eur/mwh", "eur/kwh", "ct/kwh"], False)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command a `reading`."""

    @click.option("--timezone", metavar="ZONE", help="For times with no offset, such as Europe/Amsterdam.")
    @click.option(
        "--dates", type=click.Choice(["dmy", "mdy"], False), help="If day and month cannot be told apart."
    )
    @click.option("--decimal", type=click.Choice([".", ","]), help="If the decimal mark cannot be told.")
    @wraps(command)
    def with_reading(timezone: str | None, dates: str | None, decimal: str | None, **others: Any) -> None:
        from agent.files.stamps import ReadingOptions
        from common.zones import known_zone

        try:
            zone = ZoneInfo(known_zone(timezone)) if timezone else None
        except ValueError as error:
            raise BadInputError(f"--timezone: {error}") from None
        command(reading=ReadingOptions(zone, dates, decimal), **others)

    return with_reading


def meter_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command a `reading`, with what a meter export may leave unsaid."""

    @reading_options
    @click.option(
        "--unit", type=click.Choice(["kwh", "wh", "mwh", "w", "kw"], False), help="If the file names none."
    )
    @click.option(
        "--values", type=click.Choice(["energy", "power", "held", "counter"], False), help="What a row holds."
    )
    @click.option(
        "--stamps", type=click.Choice(["start", "end"], False), help="Which end of its interval a time is."
    )
    @click.option(
        "--import-from", "imports", multiple=True, metavar="NAME", help="A column or label of what was taken."
    )
    @click.option(
        "--export-from", "exports", multiple=True, metavar="NAME", help="One of what was given back."
    )
    @wraps(command)
    def with_meter(reading: Any, **others: Any) -> None:
        said = {name: others.pop(name) for name in ("unit", "values", "stamps", "imports", "exports")}
        command(reading=replace(reading, **said), **others)

    return with_meter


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
