"""Where grid operators post their messages. It is apart from the operator's page, which stays private."""

import asyncio
import logging
import os
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from aggregator.settings.uftp import Uftp
from aggregator.uftp.codec import BadMessageError
from aggregator.uftp.sealing import MAX_BYTES
from common.errors import BadInputError
from common.web import CannotListenError

PATH = "/shapeshifter/api/v3/message"
MESSAGES_EACH_MINUTE, BYTES_EACH_MINUTE = 600, 8 * MAX_BYTES  # from one address
READ_S = 30
LOGGED_EACH_MINUTE = 10

log = logging.getLogger(__name__)


def tls_context(settings: Uftp) -> ssl.SSLContext | None:
    if not settings.tls_cert_file:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, password="")
    except OSError as error:
        cause = "is no PEM certificate with its key" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadInputError(f"uftp.tls_cert_file: {settings.tls_cert_file}, or its key: {cause}") from None
    return context


class Listener:
    """`receive` has stored the message when it returns, and may raise `BadMessageError`."""

    def __init__(self, receive: Callable[[bytes], None], clock: Callable[[], float] = time.monotonic) -> None:
        self._receive, self._clock = receive, clock
        self._minute, self._counts = 0.0, Counter[tuple[str, str]]()

    def _count(self, what: str, address: str = "", amount: int = 1) -> int:
        if (minute := self._clock() // 60) != self._minute:
            self._minute, self._counts = minute, Counter()
        self._counts[what, address] += amount
        return self._counts[what, address]

    async def _post(self, request: web.Request) -> web.Response:
        try:
            self._receive(await self._read(request))
        except BadMessageError as refusal:
            if self._count("logged") <= LOGGED_EACH_MINUTE:
                log.warning("UFTP from %s is refused with %d: %s", request.remote, refusal.status, refusal)
            headers = {"Retry-After": "10"} if refusal.status in (429, 503) else {}
            return web.Response(status=refusal.status, text=f"{refusal}\n", headers=headers)
        return web.Response()

    async def _read(self, request: web.Request) -> bytes:
        address, size = request.remote or "", request.content_length
        if self._count("messages", address) > MESSAGES_EACH_MINUTE:
            raise BadMessageError(f"the limit is {MESSAGES_EACH_MINUTE} messages a minute", 429)
        if size is None:
            raise BadMessageError("needs a Content-Length", 411)
        if size > MAX_BYTES:
            raise BadMessageError(f"is larger than the limit of {MAX_BYTES} bytes", 413)
        if self._count("bytes", address, size) > BYTES_EACH_MINUTE:
            raise BadMessageError(f"the limit is {BYTES_EACH_MINUTE} bytes a minute", 429)
        is_xml = request.content_type in ("text/xml", "application/xml")
        if not is_xml or (request.charset or "utf-8").lower() not in ("utf-8", "utf8"):
            raise BadMessageError("the Content-Type must be text/xml, in UTF-8")
        try:
            async with asyncio.timeout(READ_S):
                return await request.read()
        except (TimeoutError, ConnectionError):
            raise BadMessageError("did not arrive whole", 408) from None

    @asynccontextmanager
    async def open(self, host: str, port: int, tls: ssl.SSLContext | None) -> AsyncIterator[str]:
        """Gives its address."""
        application = web.Application(client_max_size=MAX_BYTES + 1)
        application.router.add_post(PATH, self._post)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5, auto_decompress=False)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port, ssl_context=tls).start()
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
                raise CannotListenError(
                    f"no UFTP at {host}:{port}: {cause}; set another uftp.listen"
                ) from None
            place = f"[{host}]" if ":" in host else host
            yield f"{'https' if tls else 'http'}://{place}:{runner.addresses[0][1]}{PATH}"
        finally:
            await runner.cleanup()
