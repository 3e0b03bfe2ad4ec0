"""Serves the page. It changes nothing, and loads nothing from anywhere else."""

import logging
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from agent.addresses import is_loopback
from agent.config import WebSettings
from agent.web.view import View

STATIC = Path(__file__).parent / "static"
MAX_REQUEST_BYTES = 4096
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Panel:
    """A part of the page that another package supplies: the address of its script, and its routes."""

    script: str
    routes: Sequence[web.RouteDef]


@asynccontextmanager
async def serve(view: View, settings: WebSettings, panel: Panel | None) -> AsyncIterator[str | None]:
    """Gives the page's address. If its port is taken that is None, and the home is run all the same."""
    host, port = settings.address
    runner = web.AppRunner(
        _application(view, is_loopback(host), panel), access_log=None, shutdown_timeout=0.5
    )
    await runner.setup()
    url = None
    try:
        await web.TCPSite(runner, host, port).start()
        url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        log.info("the page is at %s", url)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        log.error("no page at %s: %s; set another address as web.listen", settings.listen, cause)
    try:
        yield url
    finally:
        await runner.cleanup()


def _application(view: View, loopback: bool, panel: Panel | None) -> web.Application:
    @web.middleware
    async def only_our_own(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can point its own name at this machine, or post to it from a visitor's browser.
        if loopback and not _names_loopback(request):
            raise web.HTTPForbidden(text="Open this page as 127.0.0.1 or localhost.")
        origin = request.headers.get("Origin")
        if request.method != "GET" and origin not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="Requests from other sites are refused.")
        return await handler(request)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    async def index(_: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    async def state(_: web.Request) -> web.Response:
        return web.json_response(view.state() | {"panel": panel and panel.script})

    application = web.Application(middlewares=[only_our_own], client_max_size=MAX_REQUEST_BYTES)
    application.on_response_prepare.append(add_headers)
    application.add_routes([web.get("/", index), web.get("/api/state", state), web.static("/static", STATIC)])
    application.add_routes(panel.routes if panel else ())
    return application


def _names_loopback(request: web.Request) -> bool:
    try:
        return is_loopback(request.url.host or "")
    except ValueError:
        return False
