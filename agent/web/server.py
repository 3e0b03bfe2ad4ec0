"""Serves the page and its API. It loads nothing from anywhere else."""

import json
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from agent.running_box import RunningBox
from agent.web import (  # noqa: F401  (they fill the table of routes)
    auth,
    catalogue,
    comfort,
    commissioning,
    health,
    now,
    plan,
    results,
    setup,
    statements,
)
from agent.web.routes import ROUTES, Route, openapi, route
from common.access import Access
from common.errors import AgentError
from common.web import CannotListenError, RefusedError, file_routes, listening

STATIC = Path(__file__).parent / "static"
MAX_REQUEST_BYTES = 32_768

log = logging.getLogger(__name__)


@route("GET", "openapi.json", public=True)
async def description() -> dict[str, Any]:
    """This description."""
    return describe_api()


describe_api = cache(openapi)


@asynccontextmanager
async def serve(box: RunningBox) -> AsyncIterator[str | None]:
    """Gives the page's address. If its port is taken that is None, and the home is run all the same."""
    async with AsyncExitStack() as stack:
        url = None
        try:
            url = await stack.enter_async_context(listening(_application(box), *box.config.web.address))
            log.info("the page is at %s", url)
        except CannotListenError as error:
            log.error("%s", error)
        yield url


def _application(box: RunningBox) -> web.Application:
    files = [*file_routes(STATIC), web.get("/metrics", partial(health.metrics, box))]
    public = {("GET", each.path) for each in files} | {
        (each.method, each.path) for each in ROUTES if each.public
    }

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            auth.check_origin(request, box)
            if (request.method, request.path) not in public and not auth.admitted(request):
                raise RefusedError("login", "log in first", status=401)
            return await handler(request)
        except RefusedError as refused:
            return web.json_response(refused.refusal, status=refused.status)
        except AgentError as error:
            return web.json_response(RefusedError("failed", str(error)).refusal, status=424)

    application = web.Application(middlewares=[guarded], client_max_size=MAX_REQUEST_BYTES)
    application[auth.ACCESS] = Access(box.store.path.parent)
    application[setup.PAIRING] = setup.Pairing()
    application.add_routes(files)
    application.add_routes(
        web.route(each.method, each.path, partial(_call, box, each, each.types)) for each in ROUTES
    )
    application.add_routes(box.panel.routes if box.panel else ())
    return application


async def _call(
    box: RunningBox, each: Route, types: dict[str, Any], request: web.Request
) -> web.StreamResponse:
    given: dict[str, Any] = {"box": box, "request": request, **request.match_info}
    if "body" in types:
        if request.content_type != "application/json":
            raise RefusedError("invalid", "send JSON, as application/json", status=415)
        try:
            given["body"] = types["body"].model_validate_json(await request.read())
        except ValidationError as error:
            raise comfort.refusal_of(error) from None
    if not each.public:
        await box.until_running()
    result = await each.handler(**{name: value for name, value in given.items() if name in types})
    if result is None or isinstance(result, web.StreamResponse):
        return web.Response(status=204) if result is None else result
    return web.json_response(result, dumps=partial(json.dumps, separators=(",", ":"), allow_nan=False))
