"""Who may ask what: host names, other sites, and the login."""

import ipaddress
import socket
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from typing_extensions import TypedDict

from agent.running_box import RunningBox
from agent.web.routes import route
from common.access import Access
from common.addresses import is_loopback
from common.web import Login, RefusedError, admit, refuse_other_sites

COOKIE = "osb_session"
LOCALES = Path(__file__).parent / "static" / "locales"
LOCAL_DOMAINS = "", ".local", ".lan", ".home", ".home.arpa", ".fritz.box"
ACCESS = web.AppKey("access", Access)


def _host(request: web.Request) -> str:
    with suppress(ValueError):
        return (request.url.host or "").lower().rstrip(".")
    return ""


def check_origin(request: web.Request, box: RunningBox) -> None:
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
    refuse_other_sites(request)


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
async def log_in(box: RunningBox, request: web.Request, body: Login) -> None:
    """Log in, or set the password with the installer's code."""
    async with box.changing:
        raise await admit(request.app[ACCESS], request, body, COOKIE)


@route("DELETE", "session")
async def log_out(request: web.Request) -> None:
    """Log out."""
    request.app[ACCESS].log_out(request.cookies.get(COOKIE, ""))
