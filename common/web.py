"""What the household's page and the operator's have in common: files, headers, refusals and the login."""

import asyncio
import gzip
import mimetypes
import os
import zlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cache, partial
from pathlib import Path
from typing import Annotated

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypedDict

from common.access import SESSION_S, Access
from common.errors import AgentError

SHARED_FILES = Path(__file__).parent / "static"
SHORTEST_PASSWORD = 8
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


class Body(BaseModel):
    """What a request sends. It is compiled when first used, which keeps an idle box small."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True, str_max_length=200)


class Login(Body):
    password: str
    code: Annotated[str | None, Field(description="The one-time code. With it, the password is set.")] = None


class Refusal(TypedDict):
    code: str
    field: str | None
    limits: list[float]
    detail: str


class RefusedError(Exception):
    """`code` is for a page to word, `detail` the same in English."""

    def __init__(
        self,
        code: str,
        detail: str,
        field: str | None = None,
        limits: Sequence[float] = (),
        status: int = 422,
    ) -> None:
        super().__init__(detail)
        self.status, self.refusal = (
            status,
            Refusal(code=code, field=field, limits=list(limits), detail=detail),
        )


class CannotListenError(AgentError):
    pass


@asynccontextmanager
async def listening(application: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Gives the page's address."""

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")

    application.on_response_prepare.append(add_headers)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise CannotListenError(
                f"no page at {host}:{port}: {cause}; set another address as web.listen"
            ) from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


def file_routes(own: Path) -> list[web.RouteDef]:
    """The shared files and a page's `own`, as one folder."""
    files = {
        f"/static/{path.relative_to(folder).as_posix()}": path
        for folder in (SHARED_FILES, own)
        for path in folder.rglob("*.*")
    }
    return [
        web.get(address, partial(_file, path))
        for address, path in (files | {"/": own / "index.html"}).items()
    ]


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


def refuse_other_sites(request: web.Request) -> None:
    opens_page = request.method == "GET" and request.path == "/"
    same_origin = request.headers.get("Origin", f"//{request.host}").partition("//")[2] == request.host
    if not opens_page and not (
        same_origin and request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    ):
        raise RefusedError("foreign", "requests from other sites are refused", status=403)


async def admit(access: Access, request: web.Request, body: Login, cookie: str) -> web.HTTPNoContent:
    """Gives the reply that starts a session. Call it one at a time, for the memory that a hash takes."""
    count_try(access, peer := request.remote or "", body)
    token = await asyncio.to_thread(new_session, access, body)
    access.succeeded(peer)
    return welcome(cookie, token)


def count_try(access: Access, peer: str, body: Login) -> None:
    if body.code is not None and len(body.password) < SHORTEST_PASSWORD:
        raise RefusedError(
            "short_password", f"needs {SHORTEST_PASSWORD} characters", "password", [SHORTEST_PASSWORD]
        )
    if not access.may_try(peer):
        raise RefusedError("too_many", "too many tries; wait five minutes", status=429)


def new_session(access: Access, body: Login) -> str:
    """Gives its token. It hashes, so it is for a thread."""
    if body.code is not None and not access.set_password(body.code, body.password):
        raise RefusedError("wrong_code", "that code is wrong or has been used", "code", status=401)
    if not (token := access.log_in(body.password)):
        raise RefusedError("wrong_password", "that password is wrong", "password", status=401)
    return token


def welcome(cookie: str, token: str) -> web.HTTPNoContent:
    reply = web.HTTPNoContent()
    reply.set_cookie(cookie, token, max_age=SESSION_S, httponly=True, samesite="Strict")
    return reply
