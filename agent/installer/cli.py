"""The installer's subcommands."""

import json
import logging
import sys
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, TypeVar

import click

from common.errors import AgentError
from common.options import config_option, json_option

T = TypeVar("T")

USUAL_ZWAVE = "ws://127.0.0.1:3000"
_SECONDS = click.FloatRange(0.1, 600)
_timeout = click.option("--timeout", type=_SECONDS, default=15, show_default=True, help="Seconds to wait.")
_button = click.option("--timeout", type=_SECONDS, default=90, show_default=True, help="Seconds to wait.")
_zwave = click.option("--zwave", default=USUAL_ZWAVE, show_default=True, metavar="URL", help="The server.")


def _run(job: Coroutine[Any, Any, T]) -> T:
    import asyncio

    from drivers.driver import DriverError

    logging.getLogger().setLevel(logging.WARNING)
    try:
        return asyncio.run(job)
    except DriverError as error:
        raise AgentError(str(error)) from None


@click.command()
@config_option
@json_option
@_timeout
def read(config: Path, as_json: bool, timeout: float) -> None:
    """Read every device once, writing to none."""
    from agent.config import load_config
    from agent.installer.reading import glance, in_words

    seen = _run(glance(load_config(config, to_run=True), timeout))
    if as_json:
        click.echo(json.dumps({name: device.readings for name, device in seen.items()}))
    else:
        width = max(map(len, seen), default=0)
        click.echo("\n".join(f"{name:{width}}  {in_words(each.readings)}" for name, each in seen.items()))
    if faults := [f"{name}: {fault}" for name, device in seen.items() for fault in device.faults]:
        raise AgentError("\nosb: ".join(faults))


@click.command()
@config_option
@_timeout
@click.option(
    "--bundle", type=Path, metavar="FILE", help="Also write a zip file for support, with no secrets."
)
@click.option("--state", type=Path, metavar="DIR", help="The state folder, for the bundle.")
def doctor(config: Path, timeout: float, bundle: Path | None, state: Path | None) -> None:
    """Check the box, the broker and each device, and say what to do about each fault."""
    from agent.config import load_config
    from agent.fleet.health_client import ask_health
    from agent.installer.doctor import examine

    health = ask_health(loaded := load_config(config, to_run=True))
    findings = _run(examine(loaded, timeout, health))
    for finding in findings:
        click.echo(finding.line())
    if bundle:
        from agent.installer.bundle import write_bundle

        write_bundle(bundle, config, state, findings, health)
        click.echo(f"The support bundle is {bundle}.")
    sys.exit(not all(finding.sound for finding in findings))


@click.command()
@click.option("--i2c", is_flag=True, help="Look on the I2C bus.")
@click.option("--zwave", metavar="URL", help="Look in this Z-Wave server's network.")
@click.option("--modbus", metavar="PORT", help="Look on this serial port or tcp://host:502.")
@click.option("--unit", "units", type=click.IntRange(0, 255), multiple=True, help="A Modbus unit to try.")
@click.option("--baud", type=int, default=9600, show_default=True, help="Of the Modbus serial port.")
@click.option("--parity", type=click.Choice(["none", "even", "odd"], case_sensitive=False), default="none")
@click.option("--p1", metavar="PORT", help="Listen on this serial port or tcp://host:2001.")
def discover(
    i2c: bool,
    zwave: str | None,
    modbus: str | None,
    units: tuple[int, ...],
    baud: int,
    parity: str,
    p1: str | None,
) -> None:
    """List what is connected, as configuration to paste.

    With no option it looks on the I2C bus and in the Z-Wave server on this machine.
    """
    from agent.installer import discovery
    from agent.installer.suggestion import as_toml

    if not (i2c or zwave or modbus or p1):
        i2c, zwave = True, USUAL_ZWAVE
    found, failures = _run(
        discovery.discover(i2c, zwave, modbus, units, {"baud": baud, "parity": parity}, p1)
    )
    click.echo(as_toml(found), nl=False)
    if failures:
        raise AgentError("\nosb: ".join(failures))


@click.command()
@_zwave
@click.option("--pin", help="The five digits on the device's label. Asked for when needed.")
@_button
def pair(zwave: str, pin: str | None, timeout: float) -> None:
    """Add a Z-Wave device to the network."""
    from agent.installer import pairing

    click.echo(_run(pairing.pair(zwave, pin, timeout)), nl=False)


@click.command()
@_zwave
@_button
def unpair(zwave: str, timeout: float) -> None:
    """Take a Z-Wave device out of its network."""
    from agent.installer import pairing

    click.echo(_run(pairing.unpair(zwave, timeout)))


COMMANDS = [read, doctor, discover, pair, unpair]
