"""The boxes: whose each is, and whether it is let in. No path takes the colon of `operator:`."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from aggregator import members
from aggregator.authority.register import OPERATOR, Register
from aggregator.books import Books
from aggregator.days import day_of
from aggregator.page.calls import ID, Answer, Call, Day, Listing, Routes, unknown
from aggregator.page.pool import home_at, survey
from common.errors import AgentError
from common.web import Body
from local_control.vocabulary import iso, slot_of

INVITED_DAYS = 90
route = Routes()


class Choice(Listing):
    only: Literal["attention", "invited", "enrolled", "revoked", "unowned"] | None = None
    box: str | None = None


class Owner(Body):
    member: str | None
    since: Day | None = None
    connection: str = ""


class Successor(Body):
    new: str


@contextmanager
def _register(call: Call) -> Iterator[Register]:
    if (folder := call.service.settings.pool.authority) is None:
        raise AgentError(
            "pool.authority is not set in the configuration, so no box can be invited or revoked"
        )
    try:
        yield Register(folder)
    except OSError as error:
        raise AgentError(f"{error.filename or folder}: {error.strerror}") from None


def _passes(call: Call) -> tuple[dict[str, dict[str, str]], str | None]:
    """By box: `invited`, `enrolled` or `revoked`, each with its end. Or else why that is not known."""
    found = defaultdict[str, dict[str, str]](dict)
    try:
        with _register(call) as register:
            for name, state, until in register.members():
                if not name.startswith(OPERATOR):
                    found[name][state] = iso(until)
    except AgentError as error:
        return {}, str(error)
    return dict(found), None


def _known(call: Call, books: Books) -> tuple[dict[str, Answer], str | None]:
    (passes, trouble), tenancies, now = _passes(call), members.Tenancies(books), slot_of(call.time)
    named = books.sql("SELECT name FROM homes UNION SELECT box FROM tenancies").fetchall()
    return {
        box: {
            "box": box,
            "member": tenancy.member if (tenancy := tenancies.at(box, now)) else None,
            "earns_for": tenancies.member_of(box, now),
            "connection": tenancy.connection if tenancy else "",
            "authority": passes.get(box, {}),
        }
        for box in sorted({name for (name,) in named} | passes.keys())
    }, trouble


@route("GET", "/api/boxes")
async def listed(call: Call) -> Answer:
    choice, leading = call.query(Choice), call.service.leading
    concerns = (await survey(call, None))["concerns"] if leading or choice.only == "attention" else {}

    def read(books: Books) -> Answer:
        known, trouble = _known(call, books)
        found = [
            each
            for box, each in known.items()
            if choice.box in (None, box)
            if choice.only is None
            or {"attention": box in concerns, "unowned": not each["member"]}.get(
                choice.only, choice.only in each["authority"]
            )
            if choice.finds(box, each["member"], each["connection"])
        ]
        return choice.answer(choice.page(found), len(found)) | {"authority_trouble": trouble}

    answer = await call.in_books(read)
    for each in answer["items"] if call.service.leading else ():
        heard = each["box"] in call.service.controller.pool.places
        each |= {"heard": heard, "concerns": concerns.get(each["box"], [])}
    return answer


@route("GET", f"/api/boxes/{ID}")
async def one(call: Call) -> Answer:
    (known, trouble), box, service = (
        await call.in_books(lambda books: _known(call, books)),
        call["id"],
        call.service,
    )
    place = service.controller.pool.places.get(box) if service.leading else None
    if box not in known and place is None:
        raise unknown("box")
    alone: Answer = {"box": box, "member": None, "earns_for": box, "connection": "", "authority": {}}
    home = None if place is None else home_at(service.controller, place, service.now())
    return known.get(box, alone) | {"home": home, "authority_trouble": trouble}


@route("PUT", f"/api/boxes/{ID}/member")
async def give(call: Call) -> Answer:
    to = await call.body(Owner)
    since = to.since or day_of(call.time, call.zone)
    await call.in_books(
        lambda books: members.give_box(
            books, call["id"], to.member, since, call.zone, call.person, call.time, to.connection
        )
    )
    return {}


def _invite(call: Call, books: Books, register: Register, box: str) -> Answer:
    text = register.invitation(box, INVITED_DAYS)
    books.log(call.time, call.person, "invited a box", box)
    books.commit()
    return {"box": box, "invitation": text, "days": INVITED_DAYS}


def _revoke(call: Call, books: Books, register: Register, box: str) -> None:
    register.revoke(box)
    books.log(call.time, call.person, "revoked a box", box)
    books.commit()


@route("POST", f"/api/boxes/{ID}/invite")
async def invite(call: Call) -> Answer:
    def work(books: Books) -> Answer:
        with _register(call) as register:
            return _invite(call, books, register, call["id"])

    return await call.in_books(work)


@route("POST", f"/api/boxes/{ID}/revoke")
async def revoke(call: Call) -> Answer:
    def work(books: Books) -> None:
        with _register(call) as register:
            _revoke(call, books, register, call["id"])

    await call.in_books(work)
    return {}


@route("POST", f"/api/boxes/{ID}/replace")
async def replace(call: Call) -> Answer:
    """With no authority only the books change, and the answer has no invitation."""
    old, new = call["id"], members.checked_id((await call.body(Successor)).new, "new")

    def work(books: Books) -> Answer:
        if call.service.settings.pool.authority is None:
            members.replace_box(books, old, new, call.zone, call.person, call.time)
            return {"box": new, "invitation": None, "revoked": False}
        # First, so that an authority that cannot be opened changes nothing.
        with _register(call) as register:
            let_in = any(name == old for name, *_ in register.members())
            members.replace_box(books, old, new, call.zone, call.person, call.time)
            invited = _invite(call, books, register, new)
            if let_in:
                _revoke(call, books, register, old)
            return invited | {"revoked": let_in}

    return await call.in_books(work)
