"""The `osb` command. Each subcommand imports what it needs when called, so that none pays for another."""

import logging
import os
import sys
from contextlib import closing
from importlib.metadata import entry_points
from pathlib import Path

import click

from agent.analysis import cli as analysis
from agent.fleet import cli as fleet
from agent.installer import cli as installer
from agent.installer.commission_cli import commission
from agent.systemd import log_handler
from common.errors import AgentError
from common.options import config_option, state_option
from local_control import __version__

PLUGINS = "osb.commands"
M_ARENA_MAX = -8


class _Commands(click.Group):
    """Also offers the subcommands that other packages register."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *entry_points(group=PLUGINS).names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in self.commands:
            return self.commands[cmd_name]
        return next((plugin.load() for plugin in entry_points(group=PLUGINS, name=cmd_name)), None)


@click.group(cls=_Commands, commands=[*installer.COMMANDS, commission, *analysis.COMMANDS, *fleet.COMMANDS])
@click.version_option(__version__, prog_name="osb")
def osb() -> None:
    """The Open Smart Box: runs a home when power is cheap, and keeps its promises to an aggregator."""


@osb.command()
@config_option
@state_option
def run(config: Path, state: Path) -> None:
    """Run the agent on real devices, until SIGTERM or Ctrl-C."""
    import asyncio

    from agent.box import Box
    from agent.config import load_config
    from agent.storage.store import Store
    from common.clock import Clock
    from common.stopping import stop_signal

    _share_one_heap()
    loaded = load_config(config, to_run=True)

    async def until_stopped(store: Store) -> None:
        await Box(config, loaded, store, Clock()).run(stop_signal())

    with closing(Store(state)) as store:
        asyncio.run(until_stopped(store))


@osb.command()
@state_option
def code(state: Path) -> None:
    """Print a one-time code, with which the page's password is set, or set anew."""
    from common.access import Access, new_code

    click.echo(Access(state).expect(new_code()))


@osb.command()
@config_option
@state_option
def cosim(config: Path, state: Path) -> None:
    """Run the agent on JSON lines from standard input."""
    from agent.config import load_config
    from agent.cosim import cosimulate
    from agent.storage.store import Store

    home = load_config(config).home
    with closing(Store(state)) as store:
        cosimulate(home, store, sys.stdin.buffer, sys.stdout)


@osb.command()
@click.argument("file", type=Path, required=False)
@click.option("--config", type=Path, metavar="FILE", help="The same as giving FILE.")
def check(file: Path | None, config: Path | None) -> None:
    """Validate a configuration, and say what was understood."""
    from agent.config import load_config
    from agent.summary import summarise

    if (path := config or file) is None:
        raise click.UsageError("name the file: osb check --config FILE")
    click.echo(summarise(load_config(path)))


def _share_one_heap() -> None:
    """glibc gives each thread a heap of its own, and none can use what another has freed."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_ARENA_MAX, 1)


def main() -> None:
    # The matrices are tiny: threads in BLAS would only cost memory and time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(level=logging.INFO, handlers=[log_handler()])
    try:
        osb(prog_name="osb")
    except AgentError as error:
        click.echo(f"osb: {error}", err=True)
        sys.exit(error.exit_status)
