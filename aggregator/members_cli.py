"""`osb aggregator member`."""

import json
from datetime import date, datetime

import click

from aggregator.terminal import DAY, Opened, with_books
from common.options import json_option

_since = click.option("--since", type=DAY, help="The first day.  [default: today]")


def _day(pool: Opened, since: datetime | None) -> date:
    return (since or datetime.fromtimestamp(pool.time, pool.zone)).date()


@click.group()
def member() -> None:
    """Who is paid for which box."""


@member.command()
@click.argument("member_id", metavar="ID")
@click.option("--name", default="")
@click.option("--contact", default="")
@with_books
def add(pool: Opened, member_id: str, name: str, contact: str) -> None:
    """Add a member, or change one. The ID stays in the accounts for good, so take a number."""
    from aggregator.members import put_member

    put_member(pool.books, member_id, name, contact, pool.person, pool.time)


@member.command()
@click.argument("box")
@click.argument("member_id", metavar="ID")
@_since
@click.option("--connection", default="", help="Its name in the grid operator's meter files, such as an EAN.")
@with_books
def give(pool: Opened, box: str, member_id: str, since: datetime | None, connection: str) -> None:
    """Let a BOX earn for the member ID."""
    from aggregator.members import give_box

    give_box(pool.books, box, member_id, _day(pool, since), pool.zone, pool.person, pool.time, connection)


@member.command()
@click.argument("box")
@_since
@with_books
def vacate(pool: Opened, box: str, since: datetime | None) -> None:
    """Let a BOX earn for nobody. What it earns waits until it is given to somebody."""
    from aggregator.members import give_box

    give_box(pool.books, box, None, _day(pool, since), pool.zone, pool.person, pool.time)


@member.command()
@click.argument("old")
@click.argument("new")
@with_books
def replace(pool: Opened, old: str, new: str) -> None:
    """Put the box NEW in the place of OLD, for the same member."""
    from aggregator.members import replace_box

    replace_box(pool.books, old, new, pool.zone, pool.person, pool.time)
    click.echo(f"Shut the old box out with: osb authority revoke {old}")


@member.command()
@click.argument("member_id", metavar="ID")
@with_books
def erase(pool: Opened, member_id: str) -> None:
    """Erase a member who has left and is paid, but for the ledger and the statements."""
    from aggregator.settlement import erasure

    erasure.erase(pool.books, member_id, pool.person, pool.time)
    click.echo(f"Of {member_id}, the accounts are left. Backups from before now still hold the rest.")


@member.command("list")
@json_option
@with_books
def members(pool: Opened, as_json: bool) -> None:
    """The members and their boxes."""
    from aggregator.members import listed

    found = list(listed(pool.books, pool.zone, pool.time))
    if as_json:
        click.echo(json.dumps(found))
    for each in () if as_json else found:
        boxes = ", ".join(box["box"] for box in each["boxes"] if box["current"]) or "no box"
        click.echo(f"{each['id']:24} {'erased' if each['erased'] else boxes:24} {each['name']}".rstrip())
