"""The members."""

from aggregator import members
from aggregator.books import Books
from aggregator.database.lines import CORRECTION, PER_EUR
from aggregator.page.calls import ID, MOST_LISTED, Answer, Call, Listing, Routes, unknown
from aggregator.settlement import erasure
from common.errors import BadInputError
from common.web import Body

route = Routes()


class Particulars(Body):
    name: str = ""
    contact: str = ""


class NewMember(Particulars):
    id: str


@route("GET", "/api/members")
async def listed(call: Call) -> Answer:
    listing = call.query(Listing)

    def read(books: Books) -> Answer:
        found = [
            each
            for each in members.listed(books, call.zone, call.time)
            if listing.finds(
                *(each[key] for key in ("id", "name", "contact")),
                *(box[key] for box in each["boxes"] for key in ("box", "connection")),
            )
        ]
        return listing.answer(listing.page(found), len(found))

    return await call.in_books(read)


@route("GET", f"/api/members/{ID}")
async def one(call: Call) -> Answer:
    """With their latest statements, and the corrections that wait for a run."""
    member = call["id"]

    def read(books: Books) -> Answer:
        found = next((m for m in members.listed(books, call.zone, call.time) if m["id"] == member), None)
        if not (found or members.is_member(books, member)):
            raise unknown("member")
        paid = books.sql(
            "SELECT run, made, reports, paid FROM statements JOIN runs ON id = run WHERE member = ? "
            "ORDER BY run DESC LIMIT ?",
            [member, MOST_LISTED],
        ).fetchall()
        due = books.sql(
            "SELECT amount, note FROM due WHERE home = '' AND kind = ? AND member = ? ORDER BY slot",
            [CORRECTION, member],
        ).fetchall()
        # A box that once stood for itself is no longer listed, but has its statements.
        return (found or {"id": member, "name": "", "contact": "", "erased": False, "boxes": []}) | {
            "statements": [
                {"run": run, "made": made, "reports": reports, "paid_eur": amount / PER_EUR}
                for run, made, reports, amount in paid
            ],
            "corrections": [{"eur": amount / PER_EUR, "note": note} for amount, note in due],
        }

    return await call.in_books(read)


@route("POST", "/api/members")
async def add(call: Call) -> Answer:
    new = await call.body(NewMember)

    def enter(books: Books) -> None:
        if books.value("SELECT 1 FROM members WHERE id = ?", [members.checked_id(new.id, "id")]):
            raise BadInputError(f"id: {new.id} is taken; choose another")
        members.put_member(books, new.id, new.name, new.contact, call.person, call.time)

    await call.in_books(enter)
    return {"id": new.id}


@route("PUT", f"/api/members/{ID}")
async def change(call: Call) -> Answer:
    new = await call.body(Particulars)
    await call.in_books(
        lambda books: members.put_member(books, call["id"], new.name, new.contact, call.person, call.time)
    )
    return {"id": call["id"]}


@route("DELETE", f"/api/members/{ID}")
async def erase(call: Call) -> Answer:
    await call.in_books(lambda books: erasure.erase(books, call["id"], call.person, call.time))
    return {}
