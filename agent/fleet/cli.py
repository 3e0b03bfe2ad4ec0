"""The subcommands with which a box is looked after."""

import json
import logging
import sys
from pathlib import Path

import click

from common.errors import AgentError, BadInputError
from common.options import config_option, json_option, state_option

_zwave = click.option(
    "--zwave",
    type=Path,
    default="/var/lib/osb-zwave",
    show_default=True,
    metavar="DIR",
    help="The Z-Wave server's keys and cache.",
)


@click.command()
@state_option
@click.option(
    "--config", type=Path, metavar="FILE", help="Used if the store does not say how devices are reached."
)
@click.option(
    "--timeout", type=click.FloatRange(0.1, 50), default=20, show_default=True, help="Seconds to wait."
)
def release(state: Path, config: Path | None, timeout: float) -> None:
    """Hand every device back, however the agent ended."""
    import asyncio

    from agent.release import release as hand_back
    from agent.storage.lock import InUseError

    if not state.is_dir():
        raise BadInputError(f"{state}: is no folder; name the one that osb run is given as --state")
    logging.getLogger().setLevel(logging.WARNING)
    try:
        click.echo(
            f"Released: {', '.join(asyncio.run(hand_back(state, config, timeout))) or 'nothing is steered'}."
        )
    except InUseError:
        click.echo("An agent is running, and keeps its devices.")


@click.command()
@config_option
@json_option
def health(config: Path, as_json: bool) -> None:
    """Ask the running agent how it is. Exits with 1 unless it is healthy."""
    from agent.config import load_config
    from agent.fleet.health_client import ask_health

    if (told := ask_health(loaded := load_config(config))) is None:
        raise AgentError(f"no agent answers at {loaded.web.listen}; see: systemctl status osb")
    click.echo(
        json.dumps(told) if as_json else "\n".join(f"{key}: {json.dumps(v)}" for key, v in told.items())
    )
    sys.exit(not told["healthy"])


@click.command()
@config_option
@click.option("--token", help="The cooperative's one-time token.")
@click.option(
    "--token-file", type=Path, metavar="FILE", help="Holds the token, and is removed once that is used."
)
def enrol(config: Path, token: str | None, token_file: Path | None) -> None:
    """Trade a token for a certificate. With no token, renew the certificate if that is due."""
    from agent.fleet import enrolment
    from common.enrolment import Token
    from common.text import read_text

    if token is None and token_file is None:
        return click.echo(enrolment.renew(config))
    try:
        read = Token.read(read_text(token_file, 1000) if token_file else token or "")
    except ValueError as error:
        raise BadInputError(f"{token_file or '--token'}: {error}") from None
    name = enrolment.enrol(config, read)
    if token_file:
        token_file.unlink()
    return click.echo(f"Enrolled as {name}. The agent connects when it next starts.")


@click.command()
@click.argument("file", type=Path)
@config_option
@state_option
@_zwave
def backup(file: Path, config: Path, state: Path, zwave: Path) -> None:
    """Write the whole home to FILE. It holds the box's keys: keep it safe."""
    from agent.fleet.backup import Places, back_up

    click.echo("\n".join([*back_up(file, Places(config, state, zwave)), f"The home is in {file}."]))


@click.command()
@click.argument("file", type=Path)
@config_option
@state_option
@_zwave
@click.option("--replace", is_flag=True, help="Set aside a home that is already here.")
def restore(file: Path, config: Path, state: Path, zwave: Path, replace: bool) -> None:
    """Put a backup in place. Stop the agent and the Z-Wave server first."""
    from agent.fleet import backup as backups

    home = backups.restore(file, backups.Places(config, state, zwave), replace)
    click.echo(f"{home} is restored. Do not start its old card again: the two would share a key.")


@click.command("first-boot")
@click.argument("boot", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--root", type=Path, default="/", metavar="DIR", help="The box's file system, if it is mounted elsewhere."
)
def first_boot(boot: Path, root: Path) -> None:
    """Carry out osb.txt in the folder BOOT, and write osb-result.txt beside it."""
    from agent.fleet import first_boot as booting

    if booting.first_boot(boot, root):  # The lines may hold a code, and this goes to the journal.
        click.echo(f"See {boot / booting.RESULT}")


@click.command("zwave-keys")
@click.argument("folder", type=Path)
def zwave_keys(folder: Path) -> None:
    """Make the Z-Wave server's settings and keys in FOLDER, unless they are there."""
    from agent.fleet.zwave_keys import make_once

    make_once(folder)


COMMANDS = [release, health, enrol, backup, restore, first_boot, zwave_keys]
