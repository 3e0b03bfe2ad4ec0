"""`osb prequalify`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from common.options import html_option, json_option, report_file
from common.plots import aligned
from common.private_files import write_whole

REPORT = "prequalification.html"


@click.group()
def prequalify() -> None:
    """Test a pool of virtual homes as a grid operator would."""


@prequalify.command()
@click.argument("file", type=Path, required=False)
@html_option
@json_option
def pool(file: Path | None, html: Path | None, as_json: bool) -> None:
    """Apply steps and a tracking signal to the pool that FILE describes, or to 20 homes with batteries."""
    from simulator.prequalify import reports, trial

    described, html = trial.read_pool(file or trial.USUAL_POOL), report_file(html, as_json, REPORT)
    figures = reports.pool_figures(described, outcomes := trial.run_all(described))
    if html:
        write_whole(html, reports.pool_html(described, outcomes, figures), 0o644)
    _show(figures, as_json, reports.pool_rows(figures), reports.pool_verdict(figures), html)


@prequalify.command()
@click.option(
    "--runs", type=click.IntRange(1, 100), default=2, show_default=True, help="For each of 49 conditions."
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@html_option
@json_option
def published(runs: int, seed: int, html: Path | None, as_json: bool) -> None:
    """The published test of 100 houses, with its allocator beside ours."""
    from simulator.prequalify import reports
    from simulator.prequalify.published import run_all

    html = report_file(html, as_json, REPORT)
    figures = reports.published_figures(results := run_all(runs, seed))
    if html:
        write_whole(html, reports.published_html(results, figures), 0o644)
    _show(figures, as_json, reports.published_rows(figures), reports.published_verdict(figures), html)


def _show(
    figures: dict[str, Any], as_json: bool, rows: Sequence[Sequence[str]], verdict: str, html: Path | None
) -> None:
    click.echo(
        json.dumps(figures) if as_json else "\n".join([aligned(rows), "", verdict, f"The report is {html}."])
    )
