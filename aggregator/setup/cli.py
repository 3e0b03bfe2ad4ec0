"""`osb server-setup`."""

import re
from pathlib import Path

import click

from common.errors import BadInputError

_PORT = click.IntRange(1024, 65535)


@click.command("server-setup")
@click.option("--host", required=True, metavar="NAME", help="The name by which boxes reach this server.")
@click.option("--pool", required=True, metavar="NAME", help="The pool's name.")
@click.option("--timezone", required=True, metavar="ZONE", help="Of its days, such as Europe/Amsterdam.")
@click.option("--port", type=_PORT, help="Where boxes enrol.  [default: 8443]")
@click.option("--broker-port", type=_PORT, help="Where boxes connect.  [default: 8883]")
@click.option("--old-config", type=Path, metavar="FILE", help="Of an aggregator that was started by hand.")
@click.option("--old-state", type=Path, metavar="DIR", help="Its books. Both are copied, and then used.")
@click.option("--new-books", is_flag=True, help="Start empty, though the authority knows an aggregator.")
@click.option(
    "--root", type=Path, default="/", metavar="DIR", help="Set up the system in DIR; start nothing."
)
def server_setup(
    host: str,
    pool: str,
    timezone: str,
    port: int | None,
    broker_port: int | None,
    old_config: Path | None,
    old_state: Path | None,
    new_books: bool,
    root: Path,
) -> None:
    """For the cooperative: set up the authority, the broker and the aggregator on Debian, as root."""
    from aggregator.setup.machine import Machine
    from aggregator.setup.pool import OldPool
    from aggregator.setup.steps import Wanted, set_up
    from common.enrolment import GATEWAY_ID, HOST
    from common.zones import known_zone

    if not re.fullmatch(HOST, host := host.strip().lower()):
        raise BadInputError(f"--host: must be a host name or an IPv4 address with no port, not {host!r}")
    if not re.fullmatch(GATEWAY_ID, pool) or len(pool) > 55:
        raise BadInputError(f"--pool: must be 1 to 55 letters, digits, '.', '-' or '_', not {pool!r}")
    try:
        timezone = known_zone(timezone)
    except ValueError as error:
        raise BadInputError(f"--timezone: {error}") from None
    if bool(old_config) != bool(old_state) or (old_state and new_books):
        raise BadInputError("give both --old-config and --old-state, or --new-books, or none of them")
    old = OldPool(old_config, old_state) if old_config and old_state else None
    set_up(Machine(root), Wanted(host, pool, timezone, port, broker_port, old, new_books), click.echo)
