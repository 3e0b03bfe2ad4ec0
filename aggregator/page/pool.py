"""The pool as it is now, and each of its homes."""

import asyncio
import time

import numpy as np

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.orders import ServiceOrder
from aggregator.page.calls import MOST_LISTED, Answer, Call, Routes, unknown
from aggregator.page.orders import described
from aggregator.pool.homes import Pool
from aggregator.pool.offers import FIELDS, UP_PRICE
from aggregator.settlement import doubts
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, iso, slot_of

HOMES_AT_ONCE = 500
# A survey that takes longer is kept for so many times as long, and so takes a twentieth of the time at most.
QUICK_S, KEPT_TIMES = 0.1, 20
route = Routes()


@route("GET", "/api/summary")
async def summary(call: Call) -> Answer:
    """What every part of the page shows or needs. A worker that does not lead answers it too."""

    def read(books: Books) -> Answer:
        return {"waiting": sum(doubts.counts(books).values()), "leader": books.get("leader")}

    service, settings, known = call.service, call.service.settings, await call.in_books(read)
    return known | {
        "name": settings.pool.name,
        "timezone": settings.pool.timezone,
        "time": iso(service.now()),
        "person": call.person,
        "groups": list(settings.groups),
        "points": [point.group for point in settings.uftp.points] if settings.uftp else [],
        "market": "afrr" if settings.afrr else "day_ahead" if settings.day_ahead else None,
        "authority": settings.pool.authority is not None,
        "leading": service.leading,
        "connected": service.link.ready,
        "alarms": service.controller.alarms.listed() if service.leading else [],
    }


@route("GET", "/api/pool")
async def overview(call: Call) -> Answer:
    service, settings = call.service, call.service.settings
    if (group := call.request.query.get("group") or None) and group not in settings.groups:
        raise unknown("group")
    surveyed = await survey(call, group)
    controller, concerns = service.controller, surveyed["concerns"]
    homes = controller.pool.group(group)
    return {
        "name": settings.pool.name,
        "timezone": settings.pool.timezone,
        "groups": list(settings.groups),
        "state": controller.state(service.clock.now()),
        "homes": int(homes.sum()),
        "available": int((homes & controller.pool.available(service.now())).sum()),
        "band": surveyed["band"],
        "trace": [[round(value) for value in point] for point in controller.trace],
        "troubled": len(concerns),
        "attention": [{"home": home, "concerns": concerns[home]} for home in list(concerns)[:MOST_LISTED]],
        "orders": [
            described(live) for live in controller.live.values() if isinstance(live.order, ServiceOrder)
        ],
        "connected": service.link.ready,
    }


async def survey(call: Call, group: str | None) -> Answer:
    """The band, and the concerns by home. It looks at every home, so it gives way to setpoints often."""
    async with call.site.surveying:
        pool, began = call.service.controller.pool, time.monotonic()
        lapses, found = call.site.kept.get(key := f"survey of {group}" if group else "survey", (0, {}))
        if began >= lapses:
            now = call.service.now()
            found = {"band": await _band(pool, group, now), "concerns": await _concerns(pool, group, now)}
            took_s = time.monotonic() - began
            slow = took_s > QUICK_S and len(pool) > HOMES_AT_ONCE
            call.site.kept[key] = began + min(KEPT_TIMES * took_s, 60) * slow, found
        return dict(found)


async def _band(pool: Pool, group: str | None, now: float) -> Answer:
    sums = []
    for slot in range(slot_of(now), slot_of(now) + SLOTS_PER_DAY):
        # Homes may have joined since the last slot.
        sums.append(pool.sums(range(slot, slot + 1), pool.group(group) & pool.available(now))[0])
        if len(pool) > HOMES_AT_ONCE:
            await asyncio.sleep(0)
    series = zip(FIELDS[:UP_PRICE], np.transpose(sums).round().tolist(), strict=False)
    return {"start": slot_of(now) * SLOT_S, **dict(series)}


async def _concerns(pool: Pool, group: str | None, now: float) -> dict[str, list[str]]:
    found = {}
    for count, place in enumerate(np.flatnonzero(pool.group(group)).tolist(), 1):
        if concerns := pool.concerns(place, now):
            found[pool.members[place].name] = concerns
        if count % HOMES_AT_ONCE == 0:
            await asyncio.sleep(0)
    return found


@route("GET", "/api/homes/{name}")
async def home(call: Call) -> Answer:
    if (place := call.service.controller.pool.places.get(call["name"])) is None:
        raise unknown("home")
    return home_at(call.service.controller, place, call.time)


def home_at(controller: PoolController, place: int, now: float) -> Answer:
    pool, member = controller.pool, controller.pool.members[place]
    rows = [row for slot in range(SLOTS_PER_DAY) if (row := pool.row(place, slot_of(now) + slot)) is not None]
    series = np.reshape(rows, (-1, len(FIELDS))).T.astype(float).round(4).tolist()
    return {
        "home": member.name,
        "version": member.version,
        "groups": controller.settings.groups_of(member.name),
        "available": bool(pool.available(now)[place]),
        "concerns": pool.concerns(place, now),
        "reliability": round(float(pool.reliability[place]), 3),
        "used_h": round(float(pool.used_h[place]), 3),
        "offer": {
            "id": member.offer,
            "start": slot_of(now) * SLOT_S,
            **dict(zip(FIELDS, series, strict=True)),
        },
    }
