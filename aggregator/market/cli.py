"""`osb market`. Every `osb --help` loads this, so each command imports what it needs when called."""

import time
from pathlib import Path

import click

from common.errors import BadInputError
from common.options import json_option

_file = click.argument("file", type=Path)
_time_limit = click.option(
    "--time-limit", default=8.0, show_default=True, metavar="SECONDS", help="Then the best so far is given."
)


@click.group()
def market() -> None:
    """For the cooperative: clear a local flexibility market, and size what to buy."""


@market.command()
@_file
@_time_limit
@json_option
def clear(file: Path, time_limit: float, as_json: bool) -> None:
    """Clear the day-ahead or intraday market in FILE, which is JSON."""
    deadline = _deadline(time_limit)
    from aggregator.market import clearing, printing
    from aggregator.market.bids import Market
    from aggregator.market.documents import read_document

    bids = read_document(file, Market)
    result = clearing.clear(bids, _left_s(deadline, time_limit))
    click.echo(result.model_dump_json() if as_json else printing.clearing(bids, result))


def _deadline(time_limit: float) -> float:
    if not 0 < time_limit <= 86_400:
        raise BadInputError("--time-limit: must be above 0, and at most 86400 seconds")
    return time.monotonic() + time_limit


def _left_s(deadline: float, time_limit: float) -> float:
    """Reading counts towards the limit, but a slow disk must not leave the solver with nothing."""
    return max(deadline - time.monotonic(), time_limit / 2)
