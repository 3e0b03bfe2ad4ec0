"""The subcommands. Each imports what it needs when called."""

import json
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from agent.analysis.options import file_argument, moment, price_unit
from common.errors import BadInputError
from common.files.options import meter_options, reading_options
from common.options import config_option, json_option, state_option
from common.private_files import write_whole

if TYPE_CHECKING:
    from common.files.stamps import ReadingOptions


@click.command()
@file_argument
@json_option
@click.option("--plot", type=Path, metavar="FILE", help="Also draw it, as SVG.")
@reading_options
def fit(file: Path, as_json: bool, plot: Path | None, reading: "ReadingOptions") -> None:
    """Fit the room model to a measured building, and score it."""
    from agent.analysis.fit import fit_file

    fitted = fit_file(file, reading)
    if plot:
        write_whole(plot, fitted.svg(), 0o644)
    click.echo(
        json.dumps({"rmse_c": fitted.rmse_c, "parameters": fitted.model.parameters})
        if as_json
        else fitted.text()
    )


@click.command()
@file_argument
@json_option
@click.option(
    "--position",
    type=(click.FloatRange(-90, 90), click.FloatRange(-180, 180)),
    metavar="LAT LON",
    help="To forecast pv_w by the sun.",
)
@meter_options
def backtest(
    file: Path, as_json: bool, position: tuple[float, float] | None, reading: "ReadingOptions"
) -> None:
    """Replay a home's load or meter export, and score the forecasts."""
    from agent.analysis import backtest as replay
    from agent.files.series import read_load
    from common.files.table import read_table

    scores = replay.backtest(str(file), read_load(read_table(file), reading), position)
    click.echo(json.dumps(scores) if as_json else replay.describe(scores))


@click.command()
@file_argument
@json_option
@click.option("--unit", type=price_unit, help="If the file names none.")
@reading_options
def prices(file: Path, as_json: bool, unit: str | None, reading: "ReadingOptions") -> None:
    """Read a file of day-ahead prices."""
    from agent.files.prices import describe, read_prices
    from local_control.vocabulary import iso

    read = read_prices(file, reading, unit)
    rows = [{"start": iso(start), "end": iso(end), "price_eur_mwh": eur_mwh} for start, end, eur_mwh in read]
    click.echo(json.dumps(rows) if as_json else describe(read, reading.zone))


@click.command()
@config_option
@click.option(
    "--state", type=Path, metavar="DIR", help="What the box has learned. Without it, a new box's plan."
)
@click.option("--prices", "price_file", type=Path, metavar="FILE", help="Day-ahead prices to plan on.")
@click.option("--at", metavar="TIME", help="Plan from this time, and not from now.")
@json_option
def plan(config: Path, state: Path | None, price_file: Path | None, at: str | None, as_json: bool) -> None:
    """Print the plan, and why each device runs when it does."""
    import time

    from agent.analysis.plan import describe, make
    from agent.config import load_config
    from agent.files.prices import read_prices
    from agent.storage.reader import StoreReader
    from common.files.stamps import ReadingOptions
    from local_control.vocabulary import SLOT_S

    home, saved, now = load_config(config).home, None, time.time()
    if state:
        with closing(StoreReader(state)) as store:
            saved, stopped = store.load(), store.slots().stop * SLOT_S
        now = stopped if 0 < stopped < now - 86_400 else now  # a store that has been put aside
    market = read_prices(price_file, ReadingOptions(home.place.zone)) if price_file else []
    made = make(home, saved or {}, moment("--at", at, home.place.zone) if at else now, market)
    click.echo(json.dumps(made) if as_json else describe(made, home))


@click.command()
@config_option
@state_option
@click.option("--from", "start", metavar="TIME", help="A local date or time. By default, all that is stored.")
@click.option("--to", "end", metavar="TIME", help="A date counts through to its end.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print a row for each slot.")
def report(
    config: Path, state: Path, start: str | None, end: str | None, as_json: bool, as_csv: bool
) -> None:
    """Show delivery, forecast scores and the household's figures for a period."""
    from agent.analysis.period import Period
    from agent.analysis.report import describe, summary, table
    from agent.config import load_config
    from agent.storage.reader import StoreReader
    from local_control.vocabulary import SLOT_S, iso, slot_of

    if as_json and as_csv:
        raise BadInputError("give --json or --csv, not both")
    home = load_config(config).home
    with closing(StoreReader(state)) as store:
        stored = store.slots()
        first = slot_of(moment("--from", start, home.place.zone)) if start else 0
        last = slot_of(moment("--to", end, home.place.zone, through=True) - 1) if end else stored.stop
        if not (slots := range(max(first, stored.start), min(last + 1, stored.stop))):
            held = (
                f"{iso(stored.start * SLOT_S)} to {iso(stored.stop * SLOT_S)}"
                if stored
                else "no whole slot yet"
            )
            raise BadInputError(f"{state}: has nothing in that period; it holds {held}")
        period = Period.read(store, home, slots)
    click.echo(
        json.dumps(summary(period)) if as_json else table(period).rstrip("\n") if as_csv else describe(period)
    )


@click.command()
@file_argument
@json_option
@click.option("--config", type=Path, metavar="FILE", help="The home, for its time zone and devices.")
@click.option(
    "--state", type=Path, metavar="DIR", help="Give the new box with this folder a start from the file."
)
@meter_options
def history(
    file: Path, as_json: bool, config: Path | None, state: Path | None, reading: "ReadingOptions"
) -> None:
    """Read a meter export, and say what was understood."""
    import time
    from dataclasses import replace

    from agent.analysis.history import describe, give_a_start, summary
    from agent.config import load_config
    from agent.storage.store import Store
    from common.files.meter import read_meter
    from common.files.table import read_table

    if state and not config:
        raise BadInputError("--state needs --config")
    home = load_config(config).home if config else None
    metered = read_meter(
        read_table(file), replace(reading, zone=reading.zone or (home.place.zone if home else None))
    )
    words, figures = describe(metered), summary(metered)
    if state and home:
        with closing(Store(state)) as store:
            figures["slots_given"] = count = give_a_start(metered, home, store, time.time())
        words += f"\nThe box in {state} starts with {count / 4:g} hours of this home's habits."
    click.echo(json.dumps(figures) if as_json else words)


COMMANDS = [history, fit, backtest, prices, plan, report]
