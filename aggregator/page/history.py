"""What has gone wrong, and who did what."""

from aggregator.page.calls import Answer, Call, Listing, Routes
from local_control.vocabulary import iso

route = Routes()


@route("GET", "/api/alarms")
async def alarms(call: Call) -> Answer:
    """Those that stand, and then the newest. Each is as it was at its worst."""
    listing = call.query(Listing)
    select = (
        "SELECT kind, began, ended, text, shortfall_w FROM alarms WHERE {} "
        "ORDER BY ended IS NOT NULL, began DESC, kind"
    )
    rows, more = await call.in_books(lambda books: listing.rows(books, select, "kind || ' ' || text"))
    items = [
        {
            "kind": kind,
            "since": iso(began),
            "ended": ended and iso(ended),
            "text": text,
            "shortfall_w": round(w),
        }
        for kind, began, ended, text, w in rows
    ]
    return {"items": items, "more": more}


@route("GET", "/api/log")
async def log(call: Call) -> Answer:
    listing = call.query(Listing)
    select = "SELECT time, person, action, detail FROM audit WHERE {} ORDER BY time DESC, action, detail"
    searched = "person || ' ' || action || ' ' || detail"
    rows, more = await call.in_books(lambda books: listing.rows(books, select, searched))
    items = [
        {"time": iso(time), "person": person, "action": action, "detail": detail}
        for time, person, action, detail in rows
    ]
    return {"items": items, "more": more}
