"""The set-up in its order. All that can be refused is refused before anything is changed."""

import os
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from aggregator.settings import Cooperative, load_settings
from aggregator.setup import authority, pool, system_files
from aggregator.setup.authority import LOOPBACK, Addresses
from aggregator.setup.machine import Machine
from aggregator.setup.places import AUTHORITY, CONFIG, MOSQUITTO, MOSQUITTO_PARTS, SETTINGS, STATE, USER
from common.access import Access, new_code
from common.addresses import is_loopback
from common.errors import AgentError, BadInputError
from common.toml_file import TomlFile

BOX_UNITS = "osb.service", "osb-zwave.service", "osb-renew.timer", "osb-update.timer"
AGGREGATOR = "osb-aggregator.service"

Say = Callable[[str], None]


class Wanted(NamedTuple):
    """What was given on the command line."""

    host: str
    pool: str
    timezone: str
    port: int | None
    broker_port: int | None
    old: pool.OldPool | None
    new_books: bool


def set_up(machine: Machine, wanted: Wanted, say: Say) -> None:
    os.umask(0o022)  # With a stricter one, Mosquitto could not read its files.
    try:
        where = authority.addresses(machine.path(AUTHORITY), wanted.host, wanted.port, wanted.broker_port)
        osb = system_files.program(machine)
        _refuse_a_box_in_use(machine)
        _refuse_a_second_aggregator(machine, wanted)
        _check_ports(machine, wanted, where)

        _get_mosquitto(machine, say)
        if box_units := [unit for unit in BOX_UNITS if machine.uses(unit)]:
            machine.disable(*box_units)
            say(f"This is no box, so these are now off: {', '.join(box_units)}")
        settings = _fill_folders(machine, wanted, where, say)
        for path in system_files.install(machine, osb, where.port, where.broker_port):
            say(f"{path} has been edited, and is kept. Compare it with {path.name}.new beside it.")
        access = Access(machine.path(STATE))
        code = None if access.has_password else access.expect(new_code())
        _start(machine, where, settings)
    except OSError as error:
        raise AgentError(f"{error.filename}: {error.strerror}" if error.filename else str(error)) from None
    say(_what_next(machine, where, settings, code))


def _refuse_a_box_in_use(machine: Machine) -> None:
    """The package starts an agent on every machine, but with no device and no cooperative."""
    home = machine.path("/etc/osb/home.toml")
    if not (home.exists() and machine.uses("osb.service")):
        return
    used = {name.lower() for name, table in TomlFile(home).content.items() if table} - {"gateway", "web"}
    if used or home.with_name("token").exists():
        raise BadInputError(
            f"{home}: this machine is a box that is in use, and would stop running its home; take another "
            "machine, or first run: systemctl disable --now osb"
        )


def _refuse_a_second_aggregator(machine: Machine, wanted: Wanted) -> None:
    """Each of two would book a part of the reports."""
    config, state = machine.path(CONFIG), machine.path(STATE)
    advice = "give its files as --old-config FILE --old-state DIR"
    ours = machine.main_process(AGGREGATOR)
    for process, words in machine.commands().items() if not ours else ():
        if ("aggregator", "run") in pairwise(words):
            raise BadInputError(
                f"process {process} is an aggregator that was started by hand; stop it for good"
                + ("" if wanted.old or config.exists() else f", and {advice}")
            )
    if wanted.old:
        wanted.old.check(config, state)
    elif pool.is_filled(state):
        if not config.exists():
            raise BadInputError(
                f"{state}: holds books, but {config} with their rates is missing; put it there, "
                f"or give --old-config FILE --old-state {STATE}"
            )
    elif not wanted.new_books and (known := authority.operators(machine.path(AUTHORITY))):
        raise BadInputError(
            f"the authority knows the aggregator {known[0]}, whose books are not in {STATE}; "
            f"{'move them there' if config.exists() else advice}, or give --new-books to start with none"
        )


def _check_ports(machine: Machine, wanted: Wanted, where: Addresses) -> None:
    config = wanted.old.config if wanted.old else machine.path(CONFIG)
    page_port = load_settings(config).web.address[1] if config.exists() else pool.PAGE_PORT
    if len({where.port, where.broker_port, page_port}) < 3:
        raise BadInputError(f"--port, --broker-port and the page's port {page_port} must all differ")


def _get_mosquitto(machine: Machine, say: Say) -> None:
    if not machine.path("/usr/sbin/mosquitto").exists():
        if not machine.live:
            raise BadInputError(f"--root: {machine.root} has no Mosquitto; install it there first")
        say("Installing Mosquitto.")
        machine.install("mosquitto")
    main = machine.path(MOSQUITTO)
    if not re.search(rf"(?m)^include_dir\s+{MOSQUITTO_PARTS}/?\s*$", main.read_text(errors="replace")):
        raise BadInputError(f"{main}: needs the line include_dir {MOSQUITTO_PARTS}, as Debian has it")


def _fill_folders(machine: Machine, wanted: Wanted, where: Addresses, say: Say) -> Cooperative:
    machine.add_user(USER)
    # New files take the folder's group, so that Mosquitto can read the rules that either service writes.
    register = authority.prepare(machine.own(AUTHORITY, USER, "mosquitto", 0o2750), where)
    machine.own(SETTINGS, USER, USER, 0o700)
    config = machine.path(CONFIG)
    if wanted.old:
        wanted.old.copy(config, machine.path(STATE))
        if not wanted.old.state.samefile(machine.path(STATE)):
            say(f"The books are now in {STATE}. Never again run on those in {wanted.old.state.resolve()}.")
    elif not config.exists():
        pool.write_new(config, wanted.pool, wanted.timezone, where.broker_port)
    machine.own(STATE, USER, USER, 0o700)
    pool.certify(config, register)
    settings = load_settings(config, to_run=machine.live)
    if (settings.pool.name, settings.pool.timezone) != (wanted.pool, wanted.timezone):
        say(f"{CONFIG} is kept, so the pool stays {settings.pool.name}, in {settings.pool.timezone}.")
    if not settings.pool.authority:
        say(f'For the page to invite boxes, add authority = "{AUTHORITY}" under [pool] in {CONFIG}.')
    return settings


def _start(machine: Machine, where: Addresses, settings: Cooperative) -> None:
    page_host, page_port = settings.web.address
    services = {
        "mosquitto.service": (LOOPBACK, where.broker_port),
        "osb-broker-rules.path": None,
        "osb-authority.service": (LOOPBACK, where.port),
        AGGREGATOR: ({"0.0.0.0": LOOPBACK, "::": "::1"}.get(page_host, page_host), page_port),
    }
    machine.enable(*services)
    for unit, address in services.items() if machine.live else ():
        machine.restart(unit, address)


def _what_next(machine: Machine, where: Addresses, settings: Cooperative, code: str | None) -> str:
    host, port = settings.web.address
    lines = [
        f"The authority, the broker and the aggregator {'are running' if machine.live else 'start at boot'}.",
        "",
        f"The page is at http://{settings.web.listen}/",
    ]
    if is_loopback(host):
        lines += [f"From your own computer, first run: ssh -L {port}:{settings.web.listen} {where.host}"]
    lines += [
        f"The one-time code for the first login is {code}"
        if code
        else f"Log in as before, or get a new code with: osb code --state {STATE}",
        "",
        f"Open TCP ports {where.port} and {where.broker_port} to the internet, but not the page's.",
        f"Set what members are paid, and the market, in {CONFIG}",
        "Back up every day, and keep the file on another machine:",
        f"  osb aggregator backup FILE --config {CONFIG} --state {STATE} --authority {AUTHORITY}",
    ]
    return "\n".join(lines)
