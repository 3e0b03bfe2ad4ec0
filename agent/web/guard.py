"""Who may ask what: host names, other sites, and the login."""

import asyncio
import ipaddress
import socket
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from aiohttp import web
from pydantic import Field
from typing_extensions import TypedDict

from agent.box import Box
from agent.web.routes import Body, RefusedError, route
from common.access import SESSION_S, Access
from common.addresses import is_loopback

COOKIE = "osb_session"
SHORTEST_PASSWORD = 8
LOCALES = Path(__file__).parent / "static" / "locales"
LOCAL_DOMAINS = "", ".local", ".lan", ".home", ".home.arpa", ".fritz.box"
ACCESS = web.AppKey("access", Access)


def _host(request: web.Request) -> str:
    with suppress(ValueError):
        return (request.url.host or "").lower().rstrip(".")
    return ""


def check_origin(request: web.Request, box: Box) -> None:
    """Another site can point its own name at this machine, or have a visitor's browser ask it things."""
    host, own = _host(request), (socket.gethostname().lower(), box.config.home.id.lower())
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if host not in (
            "localhost",
            *box.config.web.names,
            *(name + domain for name in own for domain in LOCAL_DOMAINS),
        ):
            raise RefusedError(
                "foreign", "this host name is not the box's; add it to web.names", status=403
            ) from None
    opens_page = request.method == "GET" and request.path == "/"
    same_origin = request.headers.get("Origin", f"//{request.host}").partition("//")[2] == request.host
    if not opens_page and not (
        same_origin and request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    ):
        raise RefusedError("foreign", "requests from other sites are refused", status=403)


def _local(request: web.Request) -> bool:
    """A proxy on the box comes from loopback too, but it speaks for somebody else."""
    proxied = any(header in request.headers for header in ("Forwarded", "X-Forwarded-For", "X-Real-IP"))
    return is_loopback(request.remote or "") and is_loopback(_host(request)) and not proxied


def admitted(request: web.Request) -> bool:
    return _local(request) or request.app[ACCESS].admits(request.cookies.get(COOKIE, ""))


class Session(TypedDict):
    admitted: bool
    local: bool
    has_password: bool
    languages: list[str]


class Login(Body):
    password: str
    code: Annotated[str | None, Field(description="The one-time code. With it, the password is set.")] = None


@route("GET", "session", public=True)
async def session(request: web.Request) -> Session:
    """Whether this visitor is let in, and the page's languages."""
    return Session(
        admitted=admitted(request),
        local=_local(request),
        has_password=request.app[ACCESS].has_password,
        languages=sorted(path.stem for path in LOCALES.glob("*.json")),
    )


@route("POST", "session", public=True)
async def log_in(box: Box, request: web.Request, body: Login) -> None:
    """Log in, or set the password with the installer's code."""
    access, peer = request.app[ACCESS], request.remote or ""
    if body.code is not None and len(body.password) < SHORTEST_PASSWORD:
        raise RefusedError(
            "short_password", f"needs {SHORTEST_PASSWORD} characters", "password", [SHORTEST_PASSWORD]
        )
    if not access.may_try(peer):
        raise RefusedError("too_many", "too many tries; wait five minutes", status=429)
    async with box.changing:  # one hash at a time, for the memory that it takes
        if body.code is not None and not await asyncio.to_thread(
            access.set_password, body.code, body.password
        ):
            raise RefusedError("wrong_code", "that code is wrong or has been used", "code", status=401)
        if not (token := await asyncio.to_thread(access.log_in, body.password)):
            raise RefusedError("wrong_password", "that password is wrong", "password", status=401)
    access.succeeded(peer)
    reply = web.HTTPNoContent()
    reply.set_cookie(COOKIE, token, max_age=SESSION_S, httponly=True, samesite="Strict")
    raise reply


@route("DELETE", "session")
async def log_out(request: web.Request) -> None:
    """Log out."""
    request.app[ACCESS].log_out(request.cookies.get(COOKIE, ""))
