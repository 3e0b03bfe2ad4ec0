"""`osb authority`."""

import re
from pathlib import Path

import click

from common.access import new_code
from common.addresses import host_and_port
from common.enrolment import GATEWAY_ID, HOST
from common.errors import BadInputError
from local_control.vocabulary import utc

_PORT, _DAYS = click.IntRange(1, 65535), click.FloatRange(0, 3650, min_open=True)
_state = click.option("--state", type=Path, required=True, metavar="DIR", help="The authority's folder.")


def _checked(name: str, longest: int = 64) -> str:
    if not re.fullmatch(GATEWAY_ID, name) or len(name) > longest:
        raise BadInputError(f"{name!r}: a name must be 1 to {longest} letters, digits, '.', '-' or '_'")
    return name


@click.group()
def authority() -> None:
    """For the cooperative: let boxes enrol, and shut them out."""


@authority.command()
@_state
@click.option("--host", required=True, help="The name by which boxes reach this server and the broker.")
@click.option("--port", type=_PORT, default=8443, show_default=True, help="Where boxes enrol.")
@click.option("--broker-port", type=_PORT, default=8883, show_default=True)
@click.option(
    "--days", type=_DAYS, default=365, show_default=True, help="How long a box's certificate lasts."
)
def init(state: Path, host: str, port: int, broker_port: int, days: float) -> None:
    """Make the authority's key, and the broker's certificate and rules."""
    from aggregator.authority.register import found

    if not re.fullmatch(HOST, host := host.strip().lower()):
        raise BadInputError(f"--host: must be a host name or an IPv4 address with no port, not {host!r}")
    found(state, host, port, broker_port, days)
    click.echo(f"The authority is in {state}. Keep a copy: without it, every box must enrol again.")


@authority.command()
@click.argument("name")
@_state
@click.option("--days", type=_DAYS, default=90, show_default=True, help="How long it can be used.")
def token(name: str, state: Path, days: float) -> None:
    """Print osb.txt for the box NAME, with a one-time token."""
    from aggregator.authority.register import Register

    click.echo(f"name = {name}\ntoken = {Register(state).token(_checked(name), days)}\ncode = {new_code()}")


@authority.command()
@click.argument("name")
@_state
@click.option("--out", type=Path, default=Path(), metavar="DIR", help="Where the files go.")
def operator(name: str, state: Path, out: Path) -> None:
    """Make a key and certificate for one aggregator process."""
    from aggregator.authority.register import Register

    click.echo("\n".join(map(str, Register(state).operator(_checked(name, 55), out))))


@authority.command()
@click.argument("name")
@_state
def revoke(name: str, state: Path) -> None:
    """Shut out a box, or operator:NAME. It holds once the broker has reloaded."""
    from aggregator.authority.register import Register

    Register(state).revoke(name)


@authority.command("list")
@_state
def members(state: Path) -> None:
    """Who is invited, enrolled or revoked."""
    from aggregator.authority.register import Register

    for name, standing, until in Register(state).members():
        click.echo(f"{name:24} {standing}" + f" until {utc(until):%Y-%m-%d}" * (standing != "revoked"))


@authority.command()
@_state
@click.option("--listen", default="127.0.0.1:8443", show_default=True, metavar="HOST:PORT")
def serve(state: Path, listen: str) -> None:
    """Answer boxes that enrol or renew."""
    from aggregator.authority import server
    from aggregator.authority.register import Register

    try:
        address = host_and_port(listen)
    except ValueError as error:
        raise BadInputError(f"--listen: {error}") from None
    server.serve(Register(state), *address)
