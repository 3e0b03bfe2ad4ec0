"""The congestion points at which the pool sells to a grid operator."""

from aggregator.page.calls import Answer, Call, Day, Routes, Text, unknown
from aggregator.uftp.standing import standing
from common.web import Body

route = Routes()


class Which(Body):
    day: Day | None = None
    group: Text | None = None


@route("GET", "/api/congestion")
async def congestion(call: Call) -> Answer:
    """It reads only the books, so a worker that does not lead answers it too."""
    which, settings = call.query(Which), call.service.settings
    if which.group:
        uftp = settings.uftp
        if not (uftp and (points := tuple(each for each in uftp.points if each.group == which.group))):
            raise unknown("congestion point")
        settings = settings.model_copy(update={"uftp": uftp.model_copy(update={"points": points})})
    return await call.in_books(lambda books: standing(books, settings, call.time, which.day))
