"""`osb market`. Every `osb --help` loads this, so each command imports what it needs when called."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from common.errors import BadInputError
from common.files.options import reading_options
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


@market.command()
@_file
@_time_limit
@json_option
def auction(file: Path, time_limit: float, as_json: bool) -> None:
    """Clear the performance-weighted auction in FILE, which is JSON."""
    deadline = _deadline(time_limit)
    from aggregator.market import printing
    from aggregator.market.auction import Auction, hold
    from aggregator.market.documents import read_document

    result = hold(read_document(file, Auction), _left_s(deadline, time_limit))
    click.echo(result.model_dump_json() if as_json else printing.auction(result))


@market.command()
@_file
@click.option("--clusters", type=click.IntRange(1, 100), default=6, show_default=True, help="At most.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For k-means.")
@json_option
def bilateral(file: Path, clusters: int, seed: int, as_json: bool) -> None:
    """Choose the homes that relieve a feeder, from the forecast and contracts in FILE, which is JSON."""
    from aggregator.market import printing
    from aggregator.market.bilateral import relieve
    from aggregator.market.contracts import Case
    from aggregator.market.documents import PlacedError, read_document
    from aggregator.market.feeder import NETWORKS, Feeder

    case = read_document(file, Case)
    feeder = Feeder.open(case.network if case.network.lower() in NETWORKS else file.parent / case.network)
    try:
        result = relieve(feeder, case, clusters, seed)
    except PlacedError as error:
        raise BadInputError(f"{file}: {error}") from None
    click.echo(result.model_dump_json() if as_json else printing.relief(case, result))


@market.command()
@_file
@click.option("--limit-kw", type=float, help="What the feeder may carry.  [default: the file's limit column]")
@click.option("--quantile", default=95.0, show_default=True, metavar="PERCENT", help="How sure it must hold.")
@click.option(
    "--error", type=float, metavar="PERCENT", help="The sum's standard deviation, in place of the file's."
)
@click.option("--base", metavar="NAME", help="The column of base load.")
@click.option("--controllable", metavar="NAME", help="The column of controllable load.")
@click.option(
    "--unit", type=click.Choice(["w", "kw", "mw", "wh", "kwh", "mwh"], False), help="If a heading names none."
)
@click.option("--group", metavar="NAME", help="Also print cap orders for this group of homes.")
@reading_options
@json_option
def tender(
    file: Path, limit_kw: float | None, quantile: float, error: float | None, as_json: bool, **said: Any
) -> None:
    """Size the tender for a cap, from the forecast in FILE, which is CSV or Excel."""
    from aggregator.market import printing
    from aggregator.market.forecast_file import read_forecast
    from aggregator.market.tender import size

    _check_range("--limit-kw", limit_kw, 0, 1e7)
    _check_range("--quantile", quantile, 50, 99.999)
    _check_range("--error", error, 0, 100)
    reading = replace(said["reading"], unit=said["unit"])
    forecast = read_forecast(file, reading, said["base"], said["controllable"])
    result = size(forecast, limit_kw and 1000 * limit_kw, quantile, error, said["group"])
    click.echo(result.model_dump_json() if as_json else printing.sizing(result))


def _check_range(option: str, value: float | None, least: float, most: float) -> None:
    """click's own ranges let NaN pass."""
    if value is not None and not least <= value <= most:
        raise BadInputError(f"{option}: must lie between {least:g} and {most:.8g}, not {value:g}")


def _deadline(time_limit: float) -> float:
    _check_range("--time-limit", time_limit, 0.1, 86_400)
    return time.monotonic() + time_limit


def _left_s(deadline: float, time_limit: float) -> float:
    """Reading counts towards the limit, but a slow disk must not leave the solver with nothing."""
    return max(deadline - time.monotonic(), time_limit / 2)
