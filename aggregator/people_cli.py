"""`osb aggregator person`."""

import json

import click

from aggregator.terminal import Opened, with_books
from common.options import json_option


@click.group()
def person() -> None:
    """Who may log in to the operator's page."""


@person.command()
@click.argument("name")
@with_books
def add(pool: Opened, name: str) -> None:
    """Print a one-time code, with which NAME sets a password, or sets it anew."""
    from aggregator import people

    click.echo(people.add(pool.books, name, pool.person, pool.time))


@person.command()
@click.argument("name")
@with_books
def remove(pool: Opened, name: str) -> None:
    """End the login of NAME. With operator, retire the shared login for good."""
    from aggregator import people

    people.remove(pool.books, name, pool.person, pool.time)


@person.command("list")
@json_option
@with_books
def logins(pool: Opened, as_json: bool) -> None:
    """The people, and whether the shared login still works."""
    from aggregator import people

    found, shared = people.listed(pool.books), not people.shared_is_retired(pool.books)
    if as_json:
        click.echo(json.dumps({"people": found, "shared": shared}))
        return
    for each in found:
        click.echo(
            f"{each['name']:24} {'has a password' if each['has_password'] else 'has not logged in yet'}"
        )
    if shared:
        click.echo(f"{people.SHARED:24} the shared login, of osb code")
