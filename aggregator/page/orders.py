"""Setpoints and orders."""

import json

from aggregator import people
from aggregator.books import Books
from aggregator.commitments.unsold import LiveOrder
from aggregator.page.calls import Answer, Call, Listing, Routes
from local_control.vocabulary import iso

route = Routes()


def described(live: LiveOrder) -> Answer:
    return (
        live.order.model_dump(mode="json", exclude_none=True) | live.answer | {"refused": len(live.refusals)}
    )


@route("POST", "/api/order")
async def order(call: Call) -> Answer:
    return call.service.tell("order", await call.request.read(), call.person)


@route("POST", "/api/setpoint")
async def setpoint(call: Call) -> Answer:
    answer = call.service.tell("setpoint", await call.request.read(), call.person)

    def log(books: Books) -> None:
        books.log(call.time, call.person, "setpoint", f"{answer['up_w']:g} W up, {answer['down_w']:g} W down")
        books.commit()

    if call.person != people.PROGRAM:  # A grid operator's come every four seconds, and are in the records.
        await call.in_books(log)
    return answer


@route("GET", "/api/orders")
async def history(call: Call) -> Answer:
    """Newest first, each with its answer and who gave it."""
    listing = call.query(Listing)

    def read(books: Books) -> Answer:
        select = "SELECT body, answer, until FROM orders WHERE {} ORDER BY serial DESC"
        rows, more = listing.rows(books, select, "body")
        items = [
            {key: value for key, value in json.loads(body).items() if value is not None}
            | json.loads(answer)
            | {"live": until > call.time}
            for body, answer, until in rows
        ]
        logged = {f"{each['type']} {each['id']}": each for each in items}
        among = ", ".join("?" * len(logged)) or "NULL"
        given = books.sql(
            f"SELECT detail, person, time FROM audit WHERE action = 'order' AND detail IN ({among}) "
            "ORDER BY time DESC LIMIT ?",
            [*logged, len(logged)],
        )
        for detail, person, time in given.fetchall():
            logged[detail] |= {"by": person, "given": iso(time)}
        return {"items": items, "more": more}

    return await call.in_books(read)
