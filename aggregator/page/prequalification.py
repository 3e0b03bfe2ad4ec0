"""Whether the pool's prequalification still holds, and the bid that follows from it."""

from aggregator.page.calls import Answer, Call, Routes
from aggregator.prequalification.bid import Market, Wish, bid_for
from aggregator.prequalification.score import score_of
from aggregator.prequalification.standing import due_words, result_of, standing
from aggregator.settings import Afrr
from common.errors import AgentError
from local_control.messages import read_time

route = Routes()


@route("GET", "/api/prequalification")
async def prequalification(call: Call) -> Answer:
    return await call.in_books(lambda books: standing(books, call.time))


@route("POST", "/api/prequalification/bid")
async def bid(call: Call) -> Answer:
    """It sells nothing. A bid that wins is entered as an order."""
    wish, service, stands = await call.body(Wish), call.service, await prequalification(call)
    if not stands["recorded"]:
        raise AgentError("no prequalification is recorded; see osb aggregator prequalification --help")
    homes = list(service.controller.pool.places)
    score, deliveries = await call.in_books(lambda books: score_of(books, homes))
    controller, settings, now = service.controller, service.settings, service.now()
    market = Market(
        controller.pool, controller.commitments.unsold(now), controller.afrr, settings.afrr or Afrr()
    )
    made = bid_for(wish, result_of(stands["recorded"]), score, market, now)
    made["bid"] = {"id": wish.id or settings.pool.name} | made["bid"]
    start, end = (read_time(made[edge]) for edge in ("start", "end"))
    remarks = [due_words(stands["reasons"])] * stands["due"]
    remarks += ["the books hold no delivery yet, so the score is a newcomer's 1"] * (not deliveries)
    remarks += [
        f"a home takes one activation at a time, so if it wins, replace the order {order.id} by one for both"
        for order, _ in controller.commitments.activations()
        if order.start < end and start < order.end
    ]
    return made | {"deliveries": deliveries, "remarks": remarks}
