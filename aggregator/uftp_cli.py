"""`osb aggregator uftp`."""

import json
import re
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aggregator.terminal import DAY, Opened, with_books
from common.errors import BadInputError
from common.options import json_option
from local_control.vocabulary import SLOT_H

if TYPE_CHECKING:
    from aggregator.settings.uftp import Uftp


def _settings(pool: Opened) -> "Uftp":
    if not pool.settings.uftp:
        raise BadInputError("the configuration has no [uftp]; see docs/uftp.md")
    return pool.settings.uftp


def _echo(line: str) -> None:
    """A peer's text must not steer the terminal."""
    click.echo("".join(each if each.isprintable() else ascii(each)[1:-1] for each in line).rstrip())


@click.group()
def uftp() -> None:
    """Sell to a grid operator."""


@uftp.command()
@click.argument("file", type=Path)
def key(file: Path) -> None:
    """Print the public key for the grid operator. FILE holds the secret one, and is made if it is new."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    from aggregator.uftp.sealing import load_key, public_key, save_key

    if not file.exists():
        save_key(file, Ed25519PrivateKey.generate())
    click.echo(public_key(load_key(file)))


@uftp.command()
@click.option("--day", type=DAY, help="[default: today and tomorrow]")
@json_option
@with_books
def status(pool: Opened, day: datetime | None, as_json: bool) -> None:
    """Each congestion point's colour, with what was asked, offered, ordered and delivered."""
    from aggregator.uftp.standing import standing

    _settings(pool)
    found = standing(pool.books, pool.settings, pool.time, day and day.date())
    if as_json:
        click.echo(json.dumps(found))
        return
    for point in found["points"]:
        for shown in point["days"]:
            _echo(f"{point['group']} {shown['day']}: {shown['colour']}; {shown['reason']}")
            if point["orders"] == "deviations" and shown["requests"]:
                _echo("  " + _energies(shown))
            for order in shown["orders"]:
                state = (order["settlement"] or order)["state"]
                _echo(f"  order {order['reference']}: {order['kind']}, {order['eur']:.2f} EUR, {state}")
    for each in found["disputes"]:
        _echo("{state}: order {reference} of {day} at {address}: {reason}".format(**each))
    for each in found["undelivered"]:
        _echo("{state}: {kind} to {peer} of {time} {remark}".format(**each))


def _energies(day: dict[str, Any]) -> str:
    """In the slots that were asked for, so without the rebound."""
    sums = []
    for name in "asked", "offered", "ordered", "delivered":
        pairs = zip(day[f"{name}_w"], day["asked_w"], strict=True)
        total_w = sum(w if asked_w > 0 else -w for w, asked_w in pairs if w and asked_w)
        sums.append(f"{name} {total_w * SLOT_H / 1000:.1f} kWh")
    return ", ".join(sums)


@uftp.command()
@click.argument("message_id", metavar="[ID]", required=False)
@click.option("--last", type=click.IntRange(1, 10_000), default=30, show_default=True, help="How many.")
@click.option("--signed", is_flag=True, help="With an ID: the envelope, which proves who said it.")
@with_books
def messages(pool: Opened, message_id: str | None, last: int, signed: bool) -> None:
    """What was said, and what became of it. With a message's ID, its XML."""
    from aggregator.uftp.mail import Mail
    from aggregator.uftp.sealing import envelope_of

    if message_id is None:
        for letter in Mail(pool.books).latest(last):
            _echo("{time}  {way:3} {peer}  {id}  {kind}  {state} {remark}".format(**letter.shown()))
    elif letters := message_id.isprintable() and Mail(pool.books).with_id(message_id.strip()):
        for letter in letters:
            click.echo(letter.sealed if signed else envelope_of(letter.sealed).xml)
    else:
        raise BadInputError(f"{message_id!a:.70}: is no MessageID in the books")


@uftp.command()
@with_books
def test(pool: Opened) -> None:
    """Have the running pool send a TestMessage to each grid operator."""
    from aggregator.uftp.mail import Mail
    from aggregator.uftp.messages import TestMessage, header
    from aggregator.uftp.sealing import load_key

    secret = load_key((settings := _settings(pool)).key_file)
    with pool.books.changing():
        for operator in settings.operators:
            message = TestMessage(**header(settings.domain, operator.domain, pool.time))
            Mail(pool.books).send(message, secret, pool.time, pool.time + 3600)
    click.echo("See the answers with: osb aggregator uftp messages")


@uftp.command()
@with_books
def resend(pool: Opened) -> None:
    """Have the running pool try again what a grid operator's server has refused."""
    from aggregator.uftp.mail import Mail

    with pool.books.changing():
        count = Mail(pool.books).send_again(pool.time)
    click.echo(f"{count} messages will be sent again.")


@uftp.command()
@click.argument("point")
@click.argument("day", type=DAY)
@click.argument("reference")
@click.option(
    "--eur", metavar="AMOUNT", required=True, help="All that the order pays, as agreed. It may be 0."
)
@with_books
def close(pool: Opened, point: str, day: datetime, reference: str, eur: str) -> None:
    """End the dispute over the order REFERENCE at a POINT, named by its group or its address."""
    from aggregator.uftp.settlement import close_dispute

    if not re.fullmatch(r"-?[0-9]{1,8}(\.[0-9]{1,4})?", eur):
        raise BadInputError(f"--eur: write it as UFTP does, such as 1234.50, not {eur!a:.40}")
    address = next((each.address for each in _settings(pool).points if each.group == point), point)
    close_dispute(
        pool.books, pool.settings, (address, day.date(), reference), Decimal(eur), pool.person, pool.time
    )
    click.echo(f"The order stands in the revenue for {eur} EUR.")
