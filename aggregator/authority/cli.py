"""`osb authority`."""

import re
from importlib.util import find_spec
from pathlib import Path

import click

from common.addresses import host_and_port, is_loopback
from common.enrolment import GATEWAY_ID, HOST
from common.errors import AgentError, BadInputError
from local_control.vocabulary import utc

_PORT, _DAYS = click.IntRange(1, 65535), click.FloatRange(0, 3650, min_open=True)
_state = click.option("--state", type=Path, required=True, metavar="DIR", help="The authority's folder.")


def _checked(name: str, longest: int = 64) -> str:
    if not re.fullmatch(GATEWAY_ID, name) or len(name) > longest:
        raise BadInputError(f"{name!r}: a name must be 1 to {longest} letters, digits, '.', '-' or '_'")
    return name


def _address(option: str, text: str) -> tuple[str, int]:
    try:
        return host_and_port(text)
    except ValueError as error:
        raise BadInputError(f"{option}: {error}") from None


def _need_the_extra() -> None:
    if not (find_spec("nats") and find_spec("nkeys")):
        raise AgentError(
            "a NATS cluster needs the cluster extra; in OSB's source, run: pip install '.[cluster]'"
        )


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

    click.echo(Register(state).invitation(_checked(name), days), nl=False)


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

    address = _address("--listen", listen)
    server.serve(Register(state), *address)


@authority.command()
@_state
@click.option(
    "--node",
    "given",
    multiple=True,
    required=True,
    metavar="HOST[:PORT]",
    help="Where the other nodes reach one node. Give it three times, and always in the same order.",
)
@click.option("--out", type=Path, default=Path(), metavar="DIR", help="Where the nodes' folders go.")
def nats(state: Path, given: tuple[str, ...], out: Path) -> None:
    """Write a folder for each node of a NATS cluster, with its keys and secrets."""
    _need_the_extra()
    from aggregator.authority.cluster.nodes import ROUTE_PORT, write_nodes
    from aggregator.authority.register import Register

    nodes = [_address("--node", each if ":" in each else f"{each}:{ROUTE_PORT}") for each in given]
    for host, port in nodes:
        if not (re.fullmatch(HOST, host) and port):
            raise BadInputError(f"--node: must be a host name or an IPv4 address, not {host!r} port {port}")
    if not len(nodes) == len(set(nodes)) == 3:
        raise BadInputError("--node: give three different nodes")
    click.echo("\n".join(map(str, write_nodes(Register(state), nodes, out))))


@authority.command()
@click.argument("folder", type=Path)
@click.option("--node", default="127.0.0.1:4222", show_default=True, metavar="HOST:PORT")
def callout(folder: Path, node: str) -> None:
    """Tell a NATS cluster who may connect, and put off who is revoked. FOLDER is a node's."""
    _need_the_extra()
    import asyncio

    from aggregator.authority.cluster.callout import Callout

    host, port = _address("--node", node)
    if not is_loopback(host):
        raise BadInputError(
            "--node: must be on this machine, since the callout's connection is not encrypted"
        )
    asyncio.run(Callout(folder, host, port).run())
