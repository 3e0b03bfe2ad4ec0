"""What a user may have to say about a file. Every start of `osb` loads this, so the readers load later."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any
from zoneinfo import ZoneInfo

import click

from common.errors import BadInputError


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives the command a `reading`."""

    @click.option("--timezone", metavar="ZONE", help="For times with no offset, such as Europe/Amsterdam.")
    @click.option(
        "--dates", type=click.Choice(["dmy", "mdy"], False), help="If day and month cannot be told apart."
    )
    @click.option("--decimal", type=click.Choice([".", ","]), help="If the decimal mark cannot be told.")
    @wraps(command)
    def with_reading(timezone: str | None, dates: str | None, decimal: str | None, **others: Any) -> None:
        from common.files.stamps import ReadingOptions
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
