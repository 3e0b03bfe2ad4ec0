"""`osb prequalify`."""

import json
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from common.errors import AgentError, BadInputError
from common.options import html_option, json_option, report_file
from common.plots import aligned
from common.private_files import write_whole
from simulator.parallel import Each, each

REPORT = "prequalification.html"

_seed = click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers, as in tcp://10.0.0.1:8786."
)


def _workers(scheduler: str | None) -> AbstractContextManager[Each]:
    if scheduler is None:
        return nullcontext(each)
    if not scheduler.strip():
        raise BadInputError("--scheduler: must be an address, such as tcp://10.0.0.1:8786")
    if not find_spec("distributed"):
        raise AgentError(
            "--scheduler needs the cluster extra; in OSB's source, run: pip install '.[cluster]'"
        )
    from simulator.prequalify.remote import on_scheduler

    return on_scheduler(scheduler)


@click.group()
def prequalify() -> None:
    """Test a pool of virtual homes as a grid operator would."""


@prequalify.command()
@click.argument("file", type=Path, required=False)
@html_option
@json_option
@_scheduler
def pool(file: Path | None, html: Path | None, as_json: bool, scheduler: str | None = None) -> None:
    """Apply steps and a tracking signal to the pool that FILE describes, or to 20 homes with batteries."""
    from simulator.prequalify import reports, trial

    described, html = trial.read_pool(file or trial.USUAL_POOL), report_file(html, as_json, REPORT)
    with _workers(scheduler) as workers:
        outcomes = trial.run_all(described, workers)
    figures = reports.pool_figures(described, outcomes)
    if html:
        write_whole(html, reports.pool_html(described, outcomes, figures), 0o644)
    _show(figures, as_json, reports.pool_rows(figures), reports.pool_verdict(figures), html)


@prequalify.command()
@click.option(
    "--runs", type=click.IntRange(1, 100), default=2, show_default=True, help="For each of 49 conditions."
)
@_seed
@html_option
@json_option
@_scheduler
def published(runs: int, seed: int, html: Path | None, as_json: bool, scheduler: str | None = None) -> None:
    """The published test of 100 houses, with its allocator beside ours."""
    from simulator.prequalify import reports
    from simulator.prequalify.published import run_all

    html = report_file(html, as_json, REPORT)
    with _workers(scheduler) as workers:
        results = run_all(runs, seed, workers)
    figures = reports.published_figures(results)
    if html:
        write_whole(html, reports.published_html(results, figures), 0o644)
    _show(figures, as_json, reports.published_rows(figures), reports.published_verdict(figures), html)


@prequalify.command()
@click.option(
    "--network",
    default="kerber-village",
    show_default=True,
    metavar="NAME|FILE",
    help="A bundled network, or your own from pandapower.to_json. Each load becomes a home.",
)
@_seed
@html_option
@json_option
def feeder(network: str, seed: int, html: Path | None, as_json: bool) -> None:
    """A day on a low-voltage feeder, with and without a local flexibility market."""
    from aggregator.market.feeder import Feeder
    from simulator.prequalify.grid import feeder_report
    from simulator.prequalify.grid.feeder import run

    html = report_file(html, as_json, REPORT)
    figures = feeder_report.figures_of(outcome := run(Feeder.open(network), seed))
    if html:
        write_whole(html, feeder_report.html_of(outcome, figures), 0o644)
    _show(figures, as_json, feeder_report.rows_of(figures), feeder_report.verdict_of(figures), html)


@prequalify.command()
@click.option(
    "--forecast-error",
    type=click.IntRange(0, 50),
    default=20,
    show_default=True,
    metavar="PERCENT",
    help="Of the need for heat, and of the sun.",
)
@_seed
@html_option
@json_option
def cap(forecast_error: int, seed: int, html: Path | None, as_json: bool) -> None:
    """The published test of a cap on 40 houses with cars, for three days."""
    from simulator.prequalify.grid import cap_report
    from simulator.prequalify.grid.cap import run

    html = report_file(html, as_json, REPORT)
    figures = cap_report.figures_of(outcome := run(seed, forecast_error / 100))
    if html:
        write_whole(html, cap_report.html_of(outcome, figures), 0o644)
    _show(figures, as_json, cap_report.rows_of(figures), cap_report.verdict_of(figures), html)


def _show(
    figures: dict[str, Any], as_json: bool, rows: Sequence[Sequence[str]], verdict: str, html: Path | None
) -> None:
    click.echo(
        json.dumps(figures) if as_json else "\n".join([aligned(rows), "", verdict, f"The report is {html}."])
    )
