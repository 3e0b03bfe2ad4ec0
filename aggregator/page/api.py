"""Puts the routes together. All but the page's files, the login and health need a login or the API key."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from aggregator.orders import RefusedOrderError, cause_of
from aggregator.page import (
    bids,
    boxes,
    congestion,
    health,
    history,
    logins,
    members,
    orders,
    pool,
    prequalification,
    reports,
    runs,
)
from aggregator.page.calls import Call, Route, Site
from aggregator.service import MAX_ORDER_BYTES, NotLeadingError, Service
from common.access import Access
from common.errors import AgentError, BadInputError
from common.web import RefusedError, file_routes, refuse_other_sites

PARTS = (
    logins,
    health,
    pool,
    bids,
    prequalification,
    congestion,
    orders,
    history,
    members,
    boxes,
    reports,
    runs,
)
THREADS = 6  # of its own, so that a busy page never holds up the service's upkeep


def application(running: Service, access: Access) -> web.Application:
    """`access` is the shared login."""
    site = Site(running, access, ThreadPoolExecutor(THREADS, "page"))

    async def end_threads(_: web.Application) -> None:
        site.threads.shutdown(wait=False, cancel_futures=True)

    made = web.Application(middlewares=[_refusals], client_max_size=MAX_ORDER_BYTES)
    made.add_routes(file_routes(Path(__file__).with_name("static")))
    made.add_routes(
        web.route(route.method, route.path, partial(_answer, site, route))
        for part in PARTS
        for route in part.route
    )
    made.on_cleanup.append(end_threads)
    return made


async def _answer(site: Site, route: Route, request: web.Request) -> web.StreamResponse:
    call = Call(site, request)
    if not route.public:
        call.person = await logins.person_of(call)
        if not call.person:
            raise RefusedError("login", "log in first, or send the API key", status=401)
    try:
        answer = await route.handler(call)
    except NotLeadingError:
        leader = await call.in_books(lambda books: books.get("leader"))
        detail = "this worker does not lead the pool" + f"; the leader is at {leader}" * bool(leader)
        return web.json_response(
            {**RefusedError("not_leading", detail).refusal, "leader": leader}, status=503
        )
    return web.json_response(answer) if isinstance(answer, dict) else answer


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        refuse_other_sites(request)
        return await handler(request)
    except RefusedError as error:
        refused = error
    except ValidationError as error:
        refused = RefusedError("invalid", cause_of(error))
    except (RefusedOrderError, BadInputError) as error:
        refused = RefusedError("invalid", str(error))
    except AgentError as error:
        refused = RefusedError("conflict", str(error), status=409)
    except web.HTTPRequestEntityTooLarge:
        refused = RefusedError(
            "too_large", f"is larger than the limit of {MAX_ORDER_BYTES} bytes", status=413
        )
    except web.HTTPNotFound:
        refused = RefusedError("unknown", "there is nothing at this address", status=404)
    return web.json_response(refused.refusal, status=refused.status)
