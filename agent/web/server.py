"""Serves the page and its API. It loads nothing from anywhere else."""

import gzip
import json
import logging
import mimetypes
import os
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from agent.box import Box
from agent.web import comfort, guard, health, now, plan, results, setup  # noqa: F401  (they fill the table of routes)
from agent.web.routes import ROUTES, RefusedError, Route, openapi, route
from common.access import Access
from common.errors import AgentError

STATIC = Path(__file__).parent / "static"
MAX_REQUEST_BYTES = 32_768
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}

log = logging.getLogger(__name__)


@route("GET", "openapi.json", public=True)
async def description() -> dict[str, Any]:
    """This description."""
    return describe_api()


describe_api = cache(openapi)


@asynccontextmanager
async def serve(box: Box) -> AsyncIterator[str | None]:
    """Gives the page's address. If its port is taken that is None, and the home is run all the same."""
    (host, port), url = box.config.web.address, None
    runner = web.AppRunner(_application(box), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
        url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        log.info("the page is at %s", url)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        log.error("no page at %s: %s; set another address as web.listen", box.config.web.listen, cause)
    try:
        yield url
    finally:
        await runner.cleanup()


def _application(box: Box) -> web.Application:
    files = {f"/static/{path.relative_to(STATIC).as_posix()}": path for path in STATIC.rglob("*.*")}
    files["/"] = STATIC / "index.html"
    public = {("GET", path) for path in (*files, "/metrics")} | {
        (each.method, each.path) for each in ROUTES if each.public
    }

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            guard.check_origin(request, box)
            if (request.method, request.path) not in public and not guard.admitted(request):
                raise RefusedError("login", "log in first", status=401)
            return await handler(request)
        except RefusedError as refused:
            return web.json_response(refused.refusal, status=refused.status)
        except AgentError as error:
            return web.json_response(RefusedError("failed", str(error)).refusal, status=424)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")

    application = web.Application(middlewares=[guarded], client_max_size=MAX_REQUEST_BYTES)
    application[guard.ACCESS] = Access(box.store.path.parent)
    application[setup.PAIRING] = setup.Pairing()
    application.on_response_prepare.append(add_headers)
    application.add_routes(web.get(address, partial(_file, path)) for address, path in files.items())
    application.add_routes(
        web.route(each.method, each.path, partial(_call, box, each, each.types)) for each in ROUTES
    )
    application.add_routes([web.get("/metrics", partial(health.metrics, box))])
    application.add_routes(box.panel.routes if box.panel else ())
    return application


@cache
def _packed(path: Path) -> bytes:
    return gzip.compress(path.read_bytes(), mtime=0)


async def _file(path: Path, request: web.Request) -> web.Response:
    packed = _packed(path)
    headers = {"ETag": f'W/"{zlib.crc32(packed):x}"', "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    kind = "text/javascript" if path.suffix == ".js" else mimetypes.guess_type(path)[0]
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return web.Response(body=packed, content_type=kind, headers=headers | {"Content-Encoding": "gzip"})
    return web.Response(body=gzip.decompress(packed), content_type=kind, headers=headers)


async def _call(box: Box, each: Route, types: dict[str, Any], request: web.Request) -> web.StreamResponse:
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
