"""Options that several subcommands share."""

from pathlib import Path

import click

config_option = click.option("--config", type=Path, required=True, metavar="FILE", help="The home, in TOML.")
state_option = click.option(
    "--state", type=Path, required=True, metavar="DIR", help="Where the box keeps what it knows."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
