"""The coming bids, and the files in which they leave."""

from datetime import timedelta
from pathlib import Path

from aiohttp import web

from aggregator.bidding.day_ahead import GATE
from aggregator.books import Books
from aggregator.days import day_of, moment, slots_of
from aggregator.page.calls import Answer, Call, Routes, download, unknown
from local_control.vocabulary import SLOT_S, iso, slot_of

FILES_LISTED = 12
route = Routes()


def _files(books: Books) -> list[Path]:
    return sorted(books.folder.glob("bids/*.csv"), reverse=True) if books.folder else []


@route("GET", "/api/bids")
async def coming(call: Call) -> Answer:
    """From this slot to the end of tomorrow."""
    controller, today, slots = call.service.controller, day_of(call.time, call.zone), list[Answer]()
    first, tomorrow = slot_of(call.time), slots_of(today + timedelta(1), call.zone)
    if afrr := controller.afrr:
        first_open = afrr.first_open(call.time)
        slots = [
            {"start": iso(slot * SLOT_S), **afrr[slot]._asdict(), "final": slot < first_open}
            for slot in range(first, tomorrow.stop)
        ]
    elif controller.day_ahead:
        gated = call.time >= moment(today, call.zone, *GATE)
        slots = [
            {"start": iso(slot * SLOT_S), "power_w": power_w, "final": gated or slot < tomorrow.start}
            for slot, power_w in controller.day_ahead.bids_w(first).items()
        ]
    files = await call.in_books(_files)
    return {"slots": slots, "files": [path.name for path in files[:FILES_LISTED]]}


@route("GET", "/api/bids/{name}")
async def file(call: Call) -> web.Response:
    def read(books: Books) -> web.Response:
        for path in _files(books):
            if path.name == call["name"]:
                return download(path.name, path.read_text())
        raise unknown("file of bids")

    return await call.in_books(read)
