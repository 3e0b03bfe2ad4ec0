"""Reports that wait for a decision, and the evidence to decide them by."""

import asyncio
import time
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

from aggregator.books import Books
from aggregator.page.calls import ID, Answer, Call, Paging, Routes, Text
from aggregator.settlement import doubts, evidence, meters
from common.errors import AgentError, BadInputError
from common.files.stamps import ReadingOptions
from common.web import Body, RefusedError
from common.zones import known_zone
from local_control.messages import Time
from local_control.vocabulary import slot_of

MAX_METER_BYTES = 64 * 2**20
# The running pool waits to write while a batch is decided. The pause lets it in between two.
BATCH, PAUSE_S = 200, 0.1
route = Routes()


class Choice(Paging):
    kind: Text | None = None
    box: Text | None = None


class Decision(Body):
    accept: Annotated[bool, Field(strict=True)]
    ids: list[Text] = Field(default_factory=list)
    kind: Text | None = None
    box: Text | None = None
    count: int | None = None  # How many the person saw. Any that came since must not be decided unseen.
    note: str = ""


class Moment(Body):
    time: Time


class MeterFile(Body):
    """As the options of `osb aggregator meter`."""

    name: Text = "the file"
    box: Text | None = None
    timezone: Annotated[str, AfterValidator(known_zone)] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    unit: Literal["kwh", "wh", "mwh", "w", "kw"] | None = None
    values: Literal["energy", "power", "held", "counter"] | None = None
    stamps: Literal["start", "end"] | None = None
    import_from: Text | None = None
    export_from: Text | None = None

    def reading(self) -> ReadingOptions:
        zone = ZoneInfo(self.timezone) if self.timezone else None
        imports, exports = ([name] if name else [] for name in (self.import_from, self.export_from))
        return ReadingOptions(
            zone, self.dates, self.decimal, self.unit, self.values, self.stamps, imports, exports
        )


@route("GET", "/api/reports")
async def waiting(call: Call) -> Answer:
    choice = call.query(Choice)

    def read(books: Books) -> Answer:
        books.engine.snapshot()  # Somebody else may be deciding them.
        ids = doubts.waiting(books, choice.kind, choice.box)
        items = doubts.described(books, choice.page(ids), call.time)
        return choice.answer(items, len(ids)) | {"counts": doubts.counts(books)}

    return await call.in_books(read)


@route("POST", "/api/reports/decide")
async def decide(call: Call) -> Answer:
    asked = await call.body(Decision)
    if not (asked.ids or asked.kind or asked.box):
        raise BadInputError("name the reports to decide: by their ids, kind or box")

    def work(books: Books) -> Answer:
        ids = list(dict.fromkeys(asked.ids)) or doubts.waiting(books, asked.kind, asked.box)
        if asked.count not in (None, len(ids)):
            raise AgentError(f"{len(ids)} such reports wait now, not {asked.count}; look at them again")
        for done in range(0, len(ids), BATCH):
            time.sleep(PAUSE_S * bool(done))
            try:
                doubts.decide(
                    books, ids[done : done + BATCH], asked.accept, call.person, call.time, asked.note
                )
            except AgentError as error:
                raise type(error)(f"{error}" + f". The first {done} are decided" * bool(done)) from None
        return {"decided": len(ids)}

    return await call.in_books(work)


@route("GET", f"/api/boxes/{ID}/trace")
async def trace(call: Call) -> Answer:
    slot = slot_of(call.query(Moment).time.timestamp())
    return await call.in_books(lambda books: evidence.traced(books, call["id"], slot, call.time))


@route("POST", "/api/meter")
async def meter(call: Call) -> Answer:
    """The body is the file itself."""
    said = call.query(MeterFile)
    too_large = RefusedError(
        "too_large",
        f"the file is larger than the limit of {MAX_METER_BYTES >> 20} MiB; split it by connection or by day",
        limits=[MAX_METER_BYTES],
        status=413,
    )
    if (call.request.content_length or 0) > MAX_METER_BYTES:
        raise too_large
    with NamedTemporaryFile(prefix="osb-meter-") as file:
        async for part in call.request.content.iter_chunked(2**20):
            if file.tell() + len(part) > MAX_METER_BYTES:
                raise too_large
            await asyncio.to_thread(file.write, part)
        file.flush()
        try:
            outcome = await call.in_books(
                lambda books: meters.take_file(
                    books, Path(file.name), said.reading(), said.box, call.zone, call.person, call.time
                )
            )
        except BadInputError as error:
            raise BadInputError(str(error).replace(file.name, said.name)) from None
    return {"outcome": outcome}
