"""What the box has achieved, and the household's own data: to take away, or to erase."""

import asyncio
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from aiohttp import web
from typing_extensions import TypedDict

from agent.analysis.period import Period
from agent.running_box import RunningBox
from agent.storage.reader import StoreReader
from agent.web.routes import route
from common.csv_text import to_csv
from common.web import Body, RefusedError
from local_control.kinds.home import Home
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, iso, slot_of

DAYS, MONTHS = 30, 12
CHUNK_SLOTS = 7 * SLOTS_PER_DAY


class Figures(TypedDict):
    date: str
    cost_eur: float
    saved_eur: float
    solar_kwh: float
    own_solar_share: float | None
    comfort_share: float | None
    delivered_kwh: float


class Results(TypedDict):
    total: Figures | None
    parts: list[Figures]


class Erase(Body):
    confirm: Literal[True]


def _figures(period: Period, day: str | None = None) -> Figures:
    home = period.household(np.equal(period.dates, day) if day else slice(None))
    kept = [room["inside_band_share"] for room in home["rooms"].values()]
    return Figures(
        date=day or period.dates[0],
        cost_eur=home["cost_eur"],
        saved_eur=home["saved_eur"],
        solar_kwh=home["solar_kwh"],
        own_solar_share=home["self_consumed_share"],
        comfort_share=sum(kept) / len(kept) if kept else None,
        delivered_kwh=home["delivered_kwh"],
    )


def _period(store: StoreReader, home: Home, first: date, end: date) -> Period | None:
    start, stop = (
        slot_of(datetime.combine(day, time(), home.place.zone).timestamp()) for day in (first, end)
    )
    stored = store.slots()
    slots = range(max(start, stored.start), min(stop, stored.stop))
    return Period.read(store, home, slots, with_forecasts=False) if slots else None


def by_day(folder: Path, home: Home, today: date, days: int) -> Results:
    with closing(StoreReader(folder)) as store:
        period = _period(store, home, today - timedelta(days - 1), today + timedelta(1))
    if period is None:
        return Results(total=None, parts=[])
    return Results(
        total=_figures(period), parts=[_figures(period, day) for day in dict.fromkeys(period.dates)]
    )


def _by_month(folder: Path, home: Home, today: date) -> Results:
    """A month at a time, so that a year never lies in memory."""
    now = 12 * today.year + today.month - 1
    firsts = [date(month // 12, month % 12 + 1, 1) for month in range(now - MONTHS + 1, now + 2)]
    with closing(StoreReader(folder)) as store:
        periods = (_period(store, home, first, end) for first, end in pairwise(firsts))
        parts = [_figures(period) for period in periods if period]
    if not parts:
        return Results(total=None, parts=[])
    solar_kwh, kept = (
        sum(part["solar_kwh"] for part in parts),
        [p["comfort_share"] for p in parts if p["comfort_share"] is not None],
    )
    total = Figures(
        date=parts[0]["date"],
        cost_eur=sum(part["cost_eur"] for part in parts),
        saved_eur=sum(part["saved_eur"] for part in parts),
        solar_kwh=solar_kwh,
        own_solar_share=sum(p["solar_kwh"] * (p["own_solar_share"] or 0) for p in parts) / solar_kwh
        if solar_kwh
        else None,
        comfort_share=sum(kept) / len(kept) if kept else None,
        delivered_kwh=sum(part["delivered_kwh"] for part in parts),
    )
    return Results(total=total, parts=parts)


def today_at(box: RunningBox) -> date:
    gateway = box.runner.gateway
    return datetime.fromtimestamp(gateway.clock.time or 0, gateway.home.place.zone).date()


@lru_cache(maxsize=2)
def _shared(box: RunningBox, runner: object, name: str, slot: int) -> "asyncio.Future[Results]":
    """Every page that asks in the same slot gets the same answer."""
    folder, home, today = box.store.path.parent, box.runner.gateway.home, today_at(box)
    work = (
        asyncio.to_thread(by_day, folder, home, today, DAYS)
        if name == "days"
        else asyncio.to_thread(_by_month, folder, home, today)
    )
    return asyncio.ensure_future(work)


@route("GET", "results/{name}")
async def results(box: RunningBox, name: str) -> Results:
    """The last 30 `days`, or the last 12 `months`."""
    if name not in ("days", "months"):
        raise RefusedError("unknown", "ask for days or months", status=404)
    await box.runner.carry_out()
    return await asyncio.shield(_shared(box, id(box.runner), name, box.runner.gateway.household.history.end))


def _tables(folder: Path) -> Iterator[str]:
    with closing(StoreReader(folder)) as store:
        stored = store.slots()

        def rows(first: int) -> dict[str, dict[str, object]]:
            by_slot: dict[str, dict[str, object]] = dict(store.rows("history", first, first + CHUNK_SLOTS))
            for slot, row in store.rows("slots", first, first + CHUNK_SLOTS):
                by_slot.get(slot, {}).update({name: v for name, v in row.items() if not isinstance(v, list)})
            for slot, report in store.rows("settled", first, first + CHUNK_SLOTS):
                energies = {
                    f"{name[:-3]}_{side}_wh": wh
                    for name in ("requested_wh", "delivered_wh")
                    for side, wh in report[name].items()
                }
                by_slot.get(slot, {}).update(energies)
            return by_slot

        firsts = stored[::CHUNK_SLOTS]
        names = sorted({name for first in firsts for row in rows(first).values() for name in row})
        yield "\N{ZERO WIDTH NO-BREAK SPACE}" + to_csv([["start", *names]])
        for first in firsts:
            yield to_csv([iso(int(slot) * SLOT_S), *map(row.get, names)] for slot, row in rows(first).items())


@route("GET", "data.csv")
async def download(box: RunningBox, request: web.Request) -> web.StreamResponse:
    """Everything that was measured, paid and delivered, a row for each quarter hour."""
    headers = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": 'attachment; filename="my-home.csv"',
    }
    reply, tables = web.StreamResponse(headers=headers), _tables(box.store.path.parent)
    await reply.prepare(request)
    while (text := await asyncio.to_thread(lambda: next(tables, None))) is not None:
        await reply.write(text.encode())
    return reply


@route("POST", "erase")
async def erase(box: RunningBox, body: Erase) -> None:
    """Erase all that was measured and learned, and the statements. Settings stay."""
    async with box.changing:
        gateway = box.runner.gateway
        gateway.wish(
            gateway.overrides.model_copy(update={"habits_since": slot_of(gateway.clock.time or 0) + 1})
        )
        await box.restart(box.store.erase_past)
    _shared.cache_clear()
