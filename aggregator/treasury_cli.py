"""The treasurer's subcommands of `osb aggregator`."""

import json
import re
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from aggregator.terminal import DAY, Opened, with_books
from common.errors import BadInputError
from common.files.options import meter_options
from common.options import json_option

SHOWN = 50
_note = click.option("--note", default="", help="Why. The statement shows it.")


def _euros(_: object, __: object, text: str) -> Decimal:
    if not re.fullmatch(r"[-+]?\d{1,10}(\.\d{1,6}|,\d{1,2})?", text.strip(), re.ASCII):
        raise BadInputError(f"--eur: write it as 1234.50, with no thousands separator, not {text!a:.40}")
    return Decimal(text.strip().replace(",", "."))


_eur = click.option("--eur", required=True, callback=_euros, metavar="AMOUNT", help="It may be negative.")


def _total(run: dict[str, Any]) -> str:
    return f"{run['pay_eur']:.2f} EUR to {run['members']} members, for {run['reports']} reports"


def _beside(run: dict[str, Any]) -> list[str]:
    revenue = (
        [] if run["revenue_eur"] is None else [f"The markets paid {run['revenue_eur']:.2f} EUR for its days."]
    )
    return [*revenue, *run["remarks"]]


@click.command()
@click.option("--before", type=DAY, help="Only slots before this day.  [default: today]")
@click.option("--preview", is_flag=True, help="Show what it would pay, and pay nothing.")
@click.option(
    "--after-restore", is_flag=True, help="Every run made since the backup is among the statements."
)
@with_books
def settle(pool: Opened, before: datetime | None, preview: bool, after_restore: bool) -> None:
    """Pay every report that is checked and not yet paid, and write the statements."""
    from aggregator.days import day_of, slots_of
    from aggregator.settlement import payments, summary

    day = before.date() if before else day_of(pool.time, pool.zone)
    terms = pool.books, slots_of(day, pool.zone).start, pool.settings.pay, pool.zone, pool.time
    if preview:
        run = payments.preview(*terms)
        members = (f"{member:24} {eur:10.2f}" for member, eur in run["pay_eur_by_member"].items())
        click.echo("\n".join([*members, f"A run would pay {_total(run)}.", *_beside(run)]))
        return
    if after_restore:
        payments.vouch_for_restore(pool.books, pool.person, pool.time)
    made, remarks = payments.settle(*terms, pool.person)
    for done in made:
        run = summary.run_of(pool.books, done.number)
        click.echo("\n".join([f"Run {done.number}: {_total(run)}. See {done.folder}", *_beside(run)]))
    click.echo(
        "\n".join([f"Nothing before {day} is left to settle."] * (not made) + remarks),
        nl=not made or bool(remarks),
    )


@click.command()
@json_option
@with_books
def runs(pool: Opened, as_json: bool) -> None:
    """Each run, beside the markets' revenue for its days."""
    from aggregator.settlement import entries, summary

    made, revenue = summary.runs(pool.books), entries.revenue(pool.books, pool.zone)
    if as_json:
        click.echo(json.dumps({"runs": made, "revenue": revenue}))
        return
    for run in reversed(made):
        click.echo(" ".join([f"Run {run['number']} of {run['made'][:10]}: {_total(run)}.", *_beside(run)]))
    paid_eur, earned_eur = sum(run["pay_eur"] for run in made), sum(entry["eur"] for entry in revenue)
    click.echo(f"In all, the markets have paid {earned_eur:.2f} EUR, and the members got {paid_eur:.2f} EUR.")


@click.command()
@click.argument("run", type=click.IntRange(1, 10**9))
@with_books
def reissue(pool: Opened, run: int) -> None:
    """Write the statements of a RUN again from the ledger, and send them to the boxes again."""
    from aggregator.settlement import payments

    click.echo(f"See {payments.reissue(pool.books, run, pool.zone, pool.time, pool.person)}")


@click.command()
@click.argument("ids", nargs=-1)
@click.option("--kind", help="All of this kind.")
@click.option("--box", help="All of this box.")
@click.option("--accept/--refuse", "accept", default=None, help="Decide those that are named.")
@_note
@json_option
@with_books
def reports(
    pool: Opened,
    ids: tuple[str, ...],
    kind: str | None,
    box: str | None,
    accept: bool | None,
    note: str,
    as_json: bool,
) -> None:
    """List the reports that wait for a person, or decide those with these IDS."""
    from aggregator.settlement import doubts, upkeep

    if accept is not None and not (ids or kind or box):
        raise BadInputError("name the reports to decide: by their ids, --kind or --box")
    if accept is None:
        upkeep.keep_up(pool.books, pool.zone, pool.time)
    chosen = list(ids) or doubts.waiting(pool.books, kind, box)
    if accept is not None:
        doubts.decide(pool.books, chosen, accept, pool.person, pool.time, note)
        click.echo(f"{'Accepted' if accept else 'Refused'} {len(chosen)} reports.")
    elif as_json:
        click.echo(json.dumps(doubts.described(pool.books, chosen, pool.time)))
    else:
        for each in doubts.described(pool.books, chosen[:SHOWN], pool.time):
            click.echo("{id}  {box}  {start}  {kind}: {cause}".format(**each))
        kinds = ", ".join(f"{count} {name}" for name, count in doubts.counts(pool.books).items())
        click.echo(f"Waiting: {kinds or 'none'}.")


@click.command()
@click.argument("file", type=Path)
@click.option("--box", help="For a file of one connection that does not name it.")
@meter_options
@with_books
def meter(pool: Opened, file: Path, box: str | None, reading: Any) -> None:
    """Check the reports against a FILE of the grid operator's meter readings."""
    from aggregator.settlement.meters import take_file

    click.echo(take_file(pool.books, file, reading, box, pool.zone, pool.person, pool.time))


@click.command()
@click.argument("member")
@_eur
@_note
@with_books
def correct(pool: Opened, member: str, eur: Decimal, note: str) -> None:
    """Add a line for a MEMBER, which the next run pays or takes off."""
    from aggregator.settlement import entries

    entries.correct(pool.books, member, eur, note, pool.person, pool.time)
    click.echo(f"The next run has {eur} EUR for {member}.")


@click.command()
@click.argument("day", type=DAY)
@_eur
@click.option("--product", default="", help="Such as aFRR.")
@_note
@with_books
def revenue(pool: Opened, day: datetime, eur: Decimal, product: str, note: str) -> None:
    """Enter what a market has paid for deliveries up to a DAY."""
    from aggregator.settlement import entries

    entries.add_revenue(pool.books, day.date(), product, eur, note, pool.zone, pool.person, pool.time)
    click.echo(f"Entered {eur} EUR for {day.date()}.")


@click.command()
@click.argument("box")
@click.argument("time")
@with_books
def trace(pool: Opened, box: str, time: str) -> None:
    """All that the books know of a BOX in the slot of a TIME, as a statement gives it."""
    from aggregator.settlement.evidence import traced
    from local_control.messages import read_time
    from local_control.vocabulary import slot_of

    try:
        slot = slot_of(read_time(time).timestamp())
    except ValueError as error:
        raise BadInputError(f"TIME: {error}") from None
    click.echo(json.dumps(traced(pool.books, box, slot, pool.time), indent=1))


COMMANDS = settle, runs, reissue, reports, meter, correct, revenue, trace
