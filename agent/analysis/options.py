"""Arguments that the commands which read files share."""

from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import click

from common.errors import BadInputError

file_argument = click.argument("file", type=Path)
price_unit = click.Choice(["eur/mwh", "eur/kwh", "ct/kwh"], False)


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
