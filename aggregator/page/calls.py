"""What a route is given: who asks, what they sent, and a way to the books that holds no setpoint up."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from aiohttp import web
from pydantic import BaseModel, Field

from aggregator.books import Books
from aggregator.service import Service
from common.access import Access
from common.enrolment import GATEWAY_ID
from common.web import Body, RefusedError

MOST_LISTED = 50

T = TypeVar("T")
Shape = TypeVar("Shape", bound=BaseModel)
Answer = dict[str, Any]
Text = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Day = Annotated[date, Field(ge=date(2000, 1, 1), lt=date(2200, 1, 1))]
ID = f"{{id:{GATEWAY_ID}}}"  # in a path


class Paging(Body):
    """The query of a list."""

    offset: Annotated[int, Field(ge=0, le=10**9)] = 0

    def page(self, found: Sequence[T]) -> list[T]:
        return list(found[self.offset : self.offset + MOST_LISTED])

    def answer(self, items: Sequence[Answer], total: int) -> Answer:
        return {"items": items, "total": total, "more": self.offset + MOST_LISTED < total}


class Listing(Paging):
    """The query of one that can be searched."""

    search: Text = ""

    def finds(self, *texts: str | None) -> bool:
        """Every word of the search is in one of them."""
        among = " ".join(filter(None, texts)).casefold()
        return all(word in among for word in self.search.casefold().split())

    def rows(self, books: Books, select: str, searched: str) -> tuple[list[Any], bool]:
        """A page of a table too long to count, and whether more follow. `select` has {} for the search."""
        words = self.search.split()
        having = " AND ".join([f"lower({searched}) LIKE lower(?) ESCAPE '!'"] * len(words)) or "1 = 1"
        patterns = ["%" + "".join("!" * (sign in "!%_") + sign for sign in word) + "%" for word in words]
        found = books.sql(
            f"{select.format(having)} LIMIT ? OFFSET ?", [*patterns, MOST_LISTED + 1, self.offset]
        ).fetchall()
        return found[:MOST_LISTED], len(found) > MOST_LISTED


@dataclass
class Site:
    """What lasts from one request to the next."""

    service: Service
    shared: Access
    threads: Executor
    hashing: asyncio.Lock = field(default_factory=asyncio.Lock)
    surveying: asyncio.Lock = field(default_factory=asyncio.Lock)
    kept: dict[str, tuple[float, Any]] = field(default_factory=dict)  # costly answers, with when they lapse


@dataclass
class Call:
    site: Site
    request: web.Request
    person: str = ""

    @property
    def service(self) -> Service:
        return self.site.service

    @property
    def zone(self) -> ZoneInfo:
        return self.service.settings.pool.zone

    def __post_init__(self) -> None:
        self.time = self.service.now()

    def __getitem__(self, part: str) -> str:
        """A part of the path."""
        return self.request.match_info[part]

    def query(self, shape: type[Shape]) -> Shape:
        return shape.model_validate({name: text for name, text in self.request.query.items() if text})

    async def body(self, shape: type[Shape]) -> Shape:
        return shape.model_validate_json(await self.request.read())

    async def in_books(self, work: Callable[[Books], T]) -> T:
        """On another thread, with a connection of its own."""

        def connected() -> T:
            with closing(self.service.books.again()) as books, books.errors():
                return work(books)

        return await asyncio.get_running_loop().run_in_executor(self.site.threads, connected)


Handler = Callable[[Call], Awaitable[Answer | web.StreamResponse]]


class Route(NamedTuple):
    method: str
    path: str
    handler: Handler
    public: bool


class Routes(list[Route]):
    """A module's routes. They need a login unless they are `public`."""

    def __call__(self, method: str, path: str, public: bool = False) -> Callable[[Handler], Handler]:
        def add(handler: Handler) -> Handler:
            self.append(Route(method, path, handler, public))
            return handler

        return add


def unknown(what: str) -> RefusedError:
    return RefusedError("unknown", f"there is no such {what}", status=404)


def download(name: str, text: str) -> web.Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(text=text, content_type="text/csv", headers=headers)
