"""`osb prequalify`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from common.errors import BadInputError
from common.options import json_option
from common.private_files import write_whole

_html = click.option(
    "--html",
    type=Path,
    metavar="FILE",
    help="The report.  [default: prequalification.html, and none with --json]",
)


@click.group()
def prequalify() -> None:
    """Test a pool of virtual homes as a grid operator would."""


@prequalify.command()
@click.argument("file", type=Path, required=False)
@_html
@json_option
def pool(file: Path | None, html: Path | None, as_json: bool) -> None:
    """Apply steps and a tracking signal to the pool that FILE describes, or to 20 homes with batteries."""
    from simulator.prequalify import reports, trial

    described, html = trial.read_pool(file or trial.USUAL_POOL), _report_file(html, as_json)
    figures = reports.pool_figures(described, outcomes := trial.run_all(described))
    if html:
        write_whole(html, reports.pool_html(described, outcomes, figures), 0o644)
    _show(figures, as_json, reports.pool_rows(figures), reports.pool_verdict(figures), html)


@prequalify.command()
@click.option(
    "--runs", type=click.IntRange(1, 100), default=2, show_default=True, help="For each of 49 conditions."
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@_html
@json_option
def published(runs: int, seed: int, html: Path | None, as_json: bool) -> None:
    """The published test of 100 houses, with its allocator beside ours."""
    from simulator.prequalify import reports
    from simulator.prequalify.published import run_all

    html = _report_file(html, as_json)
    figures = reports.published_figures(results := run_all(runs, seed))
    if html:
        write_whole(html, reports.published_html(results, figures), 0o644)
    _show(figures, as_json, reports.published_rows(figures), reports.published_verdict(figures), html)


def _report_file(html: Path | None, as_json: bool) -> Path | None:
    if html and (html.is_dir() or not html.parent.is_dir()):
        raise BadInputError(f"--html: {html} must be a file in a folder that exists")
    return html or (None if as_json else Path("prequalification.html"))


def _show(
    figures: dict[str, Any], as_json: bool, rows: Sequence[Sequence[str]], verdict: str, html: Path | None
) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    click.echo(json.dumps(figures) if as_json else "\n".join([*lines, "", verdict, f"The report is {html}."]))
