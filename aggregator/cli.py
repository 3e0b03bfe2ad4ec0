"""`osb aggregator`: running the pool, and looking after its books."""

import gc
import logging
import time
from contextlib import closing
from pathlib import Path

import click

from aggregator import members_cli, people_cli, prequalification_cli, treasury_cli, uftp_cli
from aggregator.terminal import (
    Opened,
    config_option,
    kept_for_its_owner,
    opened,
    person,
    state_option,
    with_books,
)
from aggregator.treasury_cli import settle as settle
from local_control.vocabulary import iso

_authority = click.option(
    "--authority", type=Path, metavar="DIR", help="The authority's folder.  [default: pool.authority]"
)

OBJECTS_EACH_HOME = 40  # more than a step makes for one

log = logging.getLogger(__name__)


@click.group(
    commands=[
        *treasury_cli.COMMANDS,
        *prequalification_cli.COMMANDS,
        members_cli.member,
        people_cli.person,
        uftp_cli.uftp,
    ]
)
def aggregator() -> None:
    """For the cooperative: pool the homes, bid, dispatch and settle."""


@aggregator.command()
@config_option
@state_option
def run(config: Path, state: Path) -> None:
    """Run the pool and the operator's page, until SIGTERM or Ctrl-C."""
    import asyncio

    from aggregator.books import Books, books_of, only_one
    from aggregator.page.api import application
    from aggregator.service import Service
    from aggregator.settings import load_settings
    from common.access import Access
    from common.clock import Clock
    from common.stopping import stop_signal
    from common.web import listening

    settings = load_settings(config, to_run=True)
    # Or Python would look for cycles among a step's commands, again and again, while they wait to be sent.
    gc.freeze()
    gc.set_threshold(OBJECTS_EACH_HOME * max(settings.pool.max_homes, 1000))

    async def until_stopped(books: Books) -> None:
        kind = Service
        if settings.cluster:
            from aggregator.cluster.worker import Worker

            kind = Worker
        service, stop = kind(settings, books, Clock()), stop_signal()
        async with listening(application(service, Access(state)), *settings.web.address) as service.url:
            log.info("the page is at %s", service.url)
            await service.run(stop)

    with closing(books_of(settings, state)) as books, only_one(state, "run"), books.errors():
        asyncio.run(until_stopped(books))


@aggregator.command()
@click.argument("file", type=Path)
@config_option
@state_option
@_authority
def backup(file: Path, config: Path, state: Path, authority: Path | None) -> None:
    """Write the books, statements, configuration and authority to a new FILE, while the pool runs."""
    from aggregator.backup import back_up

    with opened(config, state) as pool:
        back_up(file, config, pool.books, authority := authority or pool.settings.pool.authority, pool.time)
        pool.books.log(pool.time, pool.person, "backup")
        pool.books.commit()
    click.echo(f"{file} holds keys and members' data; keep it safe.")
    if not authority:
        click.echo("The authority is not in it; name its folder with --authority.")


@aggregator.command()
@click.argument("file", type=Path)
@config_option
@state_option
@_authority
def restore(file: Path, config: Path, state: Path, authority: Path | None) -> None:
    """Put a backup's books in place, and whatever else of it is missing. Stop the pool first."""
    from aggregator import backup

    with kept_for_its_owner(state):
        click.echo(
            "\n".join(["Restored.", *backup.restore(file, config, state, authority, person(), time.time())])
        )


@aggregator.command()
@config_option
@state_option
def move(config: Path, state: Path) -> None:
    """Move the books from the state folder to the PostgreSQL of [cluster]. Stop the pool first."""
    from aggregator import backup
    from aggregator.settings import load_settings

    with kept_for_its_owner(state):
        click.echo(
            f"The books are now in the {backup.move(load_settings(config), state, person(), time.time())}."
        )


@aggregator.command("log")
@click.option("--last", type=click.IntRange(1), default=100, show_default=True, help="How many entries.")
@with_books
def audit(pool: Opened, last: int) -> None:
    """Who did what."""
    found = pool.books.sql("SELECT * FROM audit ORDER BY time DESC LIMIT ?", [last]).fetchall()
    for when, who, action, detail in reversed(found):
        click.echo(f"{iso(when)}  {who or 'the aggregator'}: {action} {detail}".rstrip())
