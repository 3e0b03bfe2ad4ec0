"""`osb aggregator`."""

import logging
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import click

from common.errors import BadInputError

_config = click.option("--config", type=Path, required=True, metavar="FILE", help="The pool, in TOML.")
_state = click.option(
    "--state", type=Path, required=True, metavar="DIR", help="Its books, bids and statements."
)

log = logging.getLogger(__name__)


@click.group()
def aggregator() -> None:
    """For the cooperative: pool the homes, bid, dispatch and settle."""


@aggregator.command()
@_config
@_state
def run(config: Path, state: Path) -> None:
    """Run the pool and the operator's page, until SIGTERM or Ctrl-C."""
    import asyncio

    from aggregator.books import Books, only_one
    from aggregator.page.api import application
    from aggregator.service import Service
    from aggregator.settings import load_settings
    from common.access import Access
    from common.clock import Clock
    from common.stopping import stop_signal
    from common.web import listening

    settings = load_settings(config, to_run=True)

    async def until_stopped(books: Books) -> None:
        service, stop = Service(settings, books, Clock()), stop_signal()
        async with listening(application(service, Access(state)), *settings.web.address) as url:
            log.info("the page is at %s", url)
            await service.run(stop)

    with closing(Books(state)) as books, only_one(state, "run"):
        asyncio.run(until_stopped(books))


@aggregator.command()
@_config
@_state
@click.option(
    "--before", type=click.DateTime(["%Y-%m-%d"]), help="Only slots before this day.  [default: today]"
)
def settle(config: Path, state: Path, before: datetime | None) -> None:
    """Pay every report that has not been paid, and write the statements."""
    from aggregator.books import FILE_NAME, Books, only_one
    from aggregator.days import day_of, slots_of
    from aggregator.settings import load_settings
    from aggregator.settlement.payments import settle_until

    settings = load_settings(config)
    if not (state / FILE_NAME).is_file():
        raise BadInputError(f"{state}: holds no books; name the folder that osb aggregator run was given")
    zone = settings.pool.zone
    day = before.date() if before else day_of(time.time(), zone)
    with closing(Books(state)) as books, only_one(state, "settle"), books.errors():
        done = settle_until(books, slots_of(day, zone).start, settings.pay, zone, time.time())
    if done is None:
        click.echo(f"Nothing before {day} is left to settle.")
    else:
        click.echo(
            f"Run {done.number}: {done.pay_eur:.2f} EUR to {done.members} members, for {done.reports} "
            f"reports. See {done.folder}"
        )
