"""Options that several subcommands share."""

from pathlib import Path

import click

from common.errors import BadInputError

config_option = click.option("--config", type=Path, required=True, metavar="FILE", help="The home, in TOML.")
state_option = click.option(
    "--state", type=Path, required=True, metavar="DIR", help="Where the box keeps what it knows."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
html_option = click.option(
    "--html", type=Path, metavar="FILE", help="The report. With --json, only if this is given."
)


def report_file(html: Path | None, as_json: bool, usual: str) -> Path | None:
    """Checked before the long work that fills it."""
    if html and (html.is_dir() or not html.parent.is_dir()):
        raise BadInputError(f"--html: {html} must be a file in a folder that exists")
    return html or (None if as_json else Path(usual))
