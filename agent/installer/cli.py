"""The installer's subcommands."""

import json
import logging
import re
import sys
from collections.abc import Coroutine, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from common.errors import AgentError, BadInputError, SettingError
from common.options import config_option, json_option

if TYPE_CHECKING:
    from agent.installer.discovery import Search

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
@click.option("--baud", type=int, help="Of the Modbus serial port.  [default: 9600, or the profile's]")
@click.option("--parity", type=click.Choice(["none", "even", "odd"], case_sensitive=False))
@click.option("--p1", metavar="PORT", help="Listen on this serial port or tcp://host:2001.")
@click.option("--key", envvar="OSB_P1_KEY", show_envvar=True, help="Of a P1 meter that encrypts.")
@click.option("--http", metavar="ADDRESS", help="Read the device at this address, by its --profile.")
@click.option("--profile", metavar="NAME", help="Read the device at --modbus or --http by this profile.")
@click.option("--profiles", is_flag=True, help="List the profiles, with their brands and models.")
@click.option("--parameter", "parameters", metavar="NAME=NUMBER", multiple=True, help="One of the profile's.")
@click.option("--username", help="Of the device at --http. Asked for when needed.")
@click.option("--password", envvar="OSB_DEVICE_PASSWORD", show_envvar=True, help="The same.")
@click.option("--home-assistant", metavar="ADDRESS", help="List what this Home Assistant has.")
@click.option("--token", envvar="OSB_HOME_ASSISTANT_TOKEN", show_envvar=True, help="Asked for when needed.")
def discover(
    i2c: bool,
    zwave: str | None,
    modbus: str | None,
    units: tuple[int, ...],
    baud: int | None,
    parity: str | None,
    p1: str | None,
    key: str | None = None,
    http: str | None = None,
    profile: str | None = None,
    profiles: bool = False,
    parameters: tuple[str, ...] = (),
    username: str | None = None,
    password: str | None = None,
    home_assistant: str | None = None,
    token: str | None = None,
) -> None:
    """List what is connected, as configuration to paste.

    With no option it looks on the I2C bus and in the Z-Wave server on this machine.
    """
    from agent.installer import discovery
    from agent.installer.suggestion import as_toml

    if profiles:
        from agent.installer.catalogue import as_list

        click.echo(as_list())
        return
    if not (i2c or zwave or modbus or p1 or http or profile or home_assistant):
        i2c, zwave = True, USUAL_ZWAVE
    given = {name: value for name, value in {"baud": baud, "parity": parity}.items() if value is not None}
    more = []
    if profile or http or parameters:
        addresses = {"modbus": modbus, "http": http}
        more.append(_by_profile(profile, addresses, units, parameters, given, username, password))
        modbus = None
    if home_assistant:
        token = token or _asked("Long-lived access token", "--token", secret=True)
        more.append(partial(discovery.in_home_assistant, home_assistant, token))
    serial = {"baud": 9600, "parity": "none"} | given
    try:
        found, failures = _run(discovery.discover(i2c, zwave, modbus, units, serial, p1, more, key))
    except SettingError as error:
        options = {"url": "http" if http else "modbus", "parameters": "parameter"}
        raise BadInputError(f"--{options.get(error.key, error.key)}: {error}") from None
    click.echo(as_toml(found), nl=False)
    if failures:
        raise AgentError("\nosb: ".join(failures))


def _by_profile(
    profile: str | None,
    addresses: Mapping[str, str | None],
    units: Sequence[int],
    parameters: Sequence[str],
    serial: Mapping[str, object],
    username: str | None,
    password: str | None,
) -> "Search":
    from agent.installer.catalogue import listing, served_by

    try:
        listed = listing(profile or "")
    except SettingError as error:
        cause = error if profile else "is missing"
        raise BadInputError(f"--profile: {cause}; osb discover --profiles lists them") from None
    if [line for line, address in addresses.items() if address] != [listed.type]:
        raise BadInputError(f"--profile: {listed.profile} needs one address, as --{listed.type}")
    if len(units) > 1:
        raise BadInputError("--unit: give at most one with --profile")
    keys = {**serial, **({"unit": units[0]} if units else {})}
    if parameters:
        keys["parameters"] = dict(map(_parameter, parameters))
    if listed.login:
        keys["username"] = username or _asked("User name", "--username", secret=False)
        keys["password"] = password or _asked("Password", "--password", secret=True)
    return partial(served_by, listed, str(addresses[listed.type]), keys)


def _parameter(given: str) -> tuple[str, float]:
    if not (parts := re.fullmatch(r"\s*(\w+)\s*=\s*(-?\d{1,15}(?:\.\d+)?)\s*", given, re.ASCII)):
        raise BadInputError(f"--parameter: must look like NAME=2.5, not {given!r}")
    return parts[1], float(parts[2])


def _asked(what: str, option: str, secret: bool) -> str:
    """The question goes to standard error, so that the output can be added to a file."""
    if not sys.stdin.isatty():
        raise BadInputError(f"{option}: is missing, and there is no terminal on which to ask for it")
    return str(click.prompt(what, hide_input=secret, err=True))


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
