"""Who asks: a person with a login of their own, the shared login, or a program with the API key."""

import hmac
from contextlib import suppress

from aiohttp import web

from aggregator import people
from aggregator.books import Books
from aggregator.page.calls import Answer, Call, Routes
from common.access import Access
from common.web import Body, Login, RefusedError, count_try, new_session, welcome

COOKIE = "osb_operator"
route = Routes()


class NamedLogin(Login):
    name: str = ""  # With none, it is the shared login.


class Person(Body):
    name: str


def _session(call: Call, books: Books) -> tuple[str, Access, str] | None:
    """A person's cookie is their name in hex, a dot and the token. The shared one is only a token."""
    spelt, _, token = call.request.cookies.get(COOKIE, "").rpartition(".")
    if not spelt:
        return None if people.shared_is_retired(books) else (people.SHARED, call.site.shared, token)
    with suppress(ValueError):
        if name := people.known_as(books, bytes.fromhex(spelt).decode()):
            return name, people.Account(books, name), token
    return None


async def person_of(call: Call) -> str:
    """Their name for the books, or nothing."""
    key, shown = call.service.settings.web.api_key, call.request.headers.get("Authorization", "")
    if key and hmac.compare_digest(
        shown.encode(errors="replace"), f"Bearer {key.get_secret_value()}".encode()
    ):
        return people.PROGRAM

    def look_up(books: Books) -> str:
        found = _session(call, books)
        return found[0] if found and found[1].admits(found[2]) else ""

    return await call.in_books(look_up) if call.request.cookies.get(COOKIE) else ""


@route("GET", "/api/session", public=True)
async def session(call: Call) -> Answer:
    person, retired = await person_of(call), await call.in_books(people.shared_is_retired)
    return {
        "admitted": bool(person),
        "has_password": retired or call.site.shared.has_password,
        "person": person or None,
        "shared": not retired,
    }


@route("POST", "/api/session", public=True)
async def log_in(call: Call) -> web.Response:
    body, shared = await call.body(NamedLogin), call.site.shared
    nameless = people.is_shared(body.name)

    def start(books: Books) -> str:
        if nameless and people.shared_is_retired(books):
            raise RefusedError(
                "retired", "the shared login is retired; give your own name", "name", status=401
            )
        name = people.SHARED if nameless else people.known_as(books, body.name) or ""
        token = new_session(shared if nameless else people.Account(books, name), body)
        if body.code is not None:
            books.log(call.time, name, "set a password")
            books.commit()
        return token if nameless else f"{name.encode().hex()}.{token}"

    # Counted by name too: logging in as oneself must not take back tries at another's password.
    peer = f"{call.request.remote} {'' if nameless else people.tidied(body.name).casefold()}"
    async with call.site.hashing:
        count_try(shared, peer, body)
        token = await call.in_books(start)
        shared.succeeded(peer)
    raise welcome(COOKIE, token)


@route("DELETE", "/api/session", public=True)
async def log_out(call: Call) -> Answer | web.StreamResponse:
    def end(books: Books) -> None:
        if found := _session(call, books):
            found[1].log_out(found[2])

    await call.in_books(end)
    return await session(call)


@route("GET", "/api/people")
async def listed(call: Call) -> Answer:
    return await call.in_books(
        lambda books: {"people": people.listed(books), "shared": not people.shared_is_retired(books)}
    )


@route("POST", "/api/people")
async def add(call: Call) -> Answer:
    name = (await call.body(Person)).name
    return await call.in_books(
        lambda books: {
            "code": people.add(books, name, call.person, call.time),
            "name": people.known_as(books, name),
        }
    )


@route("DELETE", "/api/people/{name}")
async def remove(call: Call) -> Answer:
    if people.tidied(call["name"]).casefold() == call.person.casefold():
        raise RefusedError("invalid", "nobody removes their own login, so that one that works is always left")
    await call.in_books(lambda books: people.remove(books, call["name"], call.person, call.time))
    return {}
