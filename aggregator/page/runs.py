"""The treasurer's routes: runs, statements, corrections and revenue."""

import re
from decimal import Decimal
from typing import Annotated

from aiohttp import web
from pydantic import BeforeValidator

from aggregator.books import Books
from aggregator.database.lines import PER_EUR
from aggregator.days import day_of, slots_of
from aggregator.page.calls import ID, Answer, Call, Day, Listing, Paging, Routes, download, unknown
from aggregator.settlement import entries, payments, statements, summary
from common.csv_text import to_csv
from common.errors import AgentError
from common.web import Body

RUN = r"/api/runs/{run:[1-9][0-9]{0,8}}"
route = Routes()


def _exact(text: object) -> object:
    if not (isinstance(text, str) and re.fullmatch(r"-?[0-9]{1,10}(\.[0-9]{1,6})?", text)):
        raise ValueError('must be text such as "1234.50", with no thousands separator')
    return text


Euros = Annotated[Decimal, BeforeValidator(_exact)]


class Period(Body):
    before: Day | None = None

    def end_slot(self, call: Call) -> int:
        return slots_of(self.before or day_of(call.time, call.zone), call.zone).start


class Correction(Body):
    eur: Euros
    note: str


class Revenue(Body):
    day: Day
    eur: Euros
    product: str = ""
    note: str = ""


@route("GET", "/api/runs")
async def runs(call: Call) -> Answer:
    listing = call.query(Paging)

    def read(books: Books) -> Answer:
        made = summary.runs(books)
        return listing.answer(listing.page(made), len(made)) | {
            "pay_eur": round(sum(run["pay_eur"] for run in made), 6),
            "revenue_eur": (summary.revenue_between(books, 0, 2**40) or 0) / PER_EUR,
            "restored": books.get("restored"),
        }

    return await call.in_books(read)


@route("POST", "/api/runs/preview")
async def preview(call: Call) -> Answer:
    terms = (await call.body(Period)).end_slot(call), call.service.settings.pay, call.zone, call.time
    return await call.in_books(lambda books: payments.preview(books, *terms))


@route("POST", "/api/runs")
async def settle(call: Call) -> Answer:
    terms = (await call.body(Period)).end_slot(call), call.service.settings.pay, call.zone, call.time

    def work(books: Books) -> Answer:
        made, remarks = payments.settle(books, *terms, call.person)
        return {"runs": [summary.run_of(books, run.number) for run in made], "remarks": remarks}

    return await call.in_books(work)


@route("POST", "/api/runs/after-restore")
async def vouch(call: Call) -> Answer:
    def work(books: Books) -> None:
        if not books.get("restored"):
            raise AgentError("these books do not wait for that")
        payments.vouch_for_restore(books, call.person, call.time)

    await call.in_books(work)
    return {}


def _finished(call: Call, books: Books) -> int:
    if not books.value("SELECT made FROM runs WHERE id = ?", [number := int(call["run"])]):
        raise unknown("run")
    return number


@route("GET", RUN)
async def run(call: Call) -> Answer:
    return await call.in_books(lambda books: summary.run_of(books, _finished(call, books)))


@route("POST", f"{RUN}/reissue")
async def reissue(call: Call) -> Answer:
    folder = await call.in_books(
        lambda books: payments.reissue(books, _finished(call, books), call.zone, call.time, call.person)
    )
    return {"folder": str(folder)}


def _payees(call: Call, books: Books) -> list[tuple[str, str, str, int, int, int, int]]:
    return books.sql(
        "SELECT member, coalesce(name, ''), coalesce(contact, ''), reports, earned, paid, carried "
        "FROM statements LEFT JOIN members ON id = member WHERE run = ? ORDER BY member",
        [_finished(call, books)],
    ).fetchall()


@route("GET", f"{RUN}/statements")
async def of_members(call: Call) -> Answer:
    listing = call.query(Listing)

    def read(books: Books) -> Answer:
        found = [row for row in _payees(call, books) if listing.finds(*row[:2])]
        items = [
            {"member": member, "name": name, "reports": reports}
            | {"earned_eur": earned / PER_EUR, "paid_eur": paid / PER_EUR, "carried_eur": carried / PER_EUR}
            for member, name, _, reports, earned, paid, carried in listing.page(found)
        ]
        return listing.answer(items, len(found))

    return await call.in_books(read)


@route("GET", f"{RUN}/statements/{ID}.csv")
async def statement(call: Call) -> web.Response:
    def write(books: Books) -> str:
        return statements.Writer(books, _finished(call, books), call.zone).of(call["id"])[0]

    return download(f"run-{call['run']}-{call['id']}.csv", await call.in_books(write))


@route("GET", f"{RUN}/totals.csv")
async def totals(call: Call) -> web.Response:
    def write(books: Books) -> str:
        writer = statements.Writer(books, _finished(call, books), call.zone)
        return "\n".join(
            [",".join(statements.TOTALS), *(writer.of(each)[1] for each in writer.statements), ""]
        )

    return download(f"run-{call['run']}-totals.csv", await call.in_books(write))


@route("GET", f"{RUN}/payments.csv")
async def to_pay(call: Call) -> web.Response:
    """For whoever makes the transfers. The run's own files have no names, since those can be erased."""

    def write(books: Books) -> str:
        rows = ([*row[:3], round(Decimal(row[5]) / PER_EUR, 2)] for row in _payees(call, books))
        return to_csv([["member", "name", "contact", "pay_eur"], *rows])

    return download(f"run-{call['run']}-payments.csv", await call.in_books(write))


@route("POST", f"/api/members/{ID}/corrections")
async def correct(call: Call) -> Answer:
    new = await call.body(Correction)
    await call.in_books(
        lambda books: entries.correct(books, call["id"], new.eur, new.note, call.person, call.time)
    )
    return {}


@route("GET", "/api/revenue")
async def revenue(call: Call) -> Answer:
    listing = call.query(Listing)
    entered = await call.in_books(lambda books: entries.revenue(books, call.zone))
    found = [
        each for each in entered if listing.finds(each["day"], each["product"], each["note"], each["by"])
    ]
    return listing.answer(listing.page(found), len(found))


@route("POST", "/api/revenue")
async def add_revenue(call: Call) -> Answer:
    new = await call.body(Revenue)
    await call.in_books(
        lambda books: entries.add_revenue(
            books, new.day, new.product, new.eur, new.note, call.zone, call.person, call.time
        )
    )
    return {}
