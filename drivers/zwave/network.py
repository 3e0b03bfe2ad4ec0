"""One connection to the Z-Wave JS server. Its client library's errors end here."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import aiohttp
from zwave_js_server.client import Client
from zwave_js_server.exceptions import (
    BaseZwaveJSServerError,
    FailedCommand,
    InvalidMessage,
    InvalidServerVersion,
)
from zwave_js_server.model.controller import Controller
from zwave_js_server.model.node import Node

from drivers.driver import DriverError

USUAL_URL = "ws://127.0.0.1:3000"
CONNECT_S = 30
ASK_EVERY_S = ANSWER_S = 8
MOST_LOGGED = 50  # kinds of ignored event, for each connection

T = TypeVar("T")

log = logging.getLogger(__name__)
logging.getLogger("zwave_js_server").setLevel(logging.WARNING)


class NodeError(DriverError):
    """One node has failed; the server is fine."""


@contextmanager
def node_errors(node_id: int) -> Iterator[None]:
    try:
        yield
    except (FailedCommand, TimeoutError):
        raise NodeError(
            f"Z-Wave node {node_id} does not answer; check its power, or bring it closer"
        ) from None


class _LenientClient(Client):
    """The server is often newer than the library, which hangs up on any message that it does not know."""

    def __init__(self, url: str, session: aiohttp.ClientSession) -> None:
        super().__init__(url, session)
        self._logged: set[str] = set()

    async def receive_until_closed(self) -> None:
        while self.connected:
            try:
                await super().receive_until_closed()
            except InvalidMessage:
                self._ignore("a message that is no JSON")

    def _handle_incoming_message(self, msg: dict[str, Any]) -> None:
        what = "a message"
        try:
            if msg["type"] == "event":
                what = f"the event {msg['event']['event']!r:.60}"
                self._check(msg["event"])
            super()._handle_incoming_message(msg)
        except Exception as error:  # The library raises whatever the message's shape leads to.
            self._ignore(f"{what} ({type(error).__name__})")

    def _check(self, event: dict[str, Any]) -> None:
        if event["source"] not in ("node", "controller", "driver"):
            raise ValueError  # The library would print it.
        # It drops a node's state before it reads the new one, so that is tried on a spare node first.
        if event["event"] == "ready" and Node(self, event["nodeState"]).node_id != event["nodeId"]:
            raise ValueError

    def _ignore(self, what: str) -> None:
        if what not in self._logged and len(self._logged) < MOST_LOGGED:
            self._logged.add(what)
            log.info("ignored %s from the Z-Wave server", what)


async def _until_hung(client: Client) -> None:
    """A server that hangs, or a link that is silently gone, looks like nodes with no news."""
    with suppress(TimeoutError):
        while True:
            await asyncio.sleep(ASK_EVERY_S)
            async with asyncio.timeout(ANSWER_S):
                await client.async_send_command({"command": "driver.get_log_config"})


async def with_controller(url: str, job: Callable[[Controller], Awaitable[T]]) -> T:
    """Runs the job for as long as the server is there."""
    advice = "check that it is running, and its address"
    async with aiohttp.ClientSession() as session:
        client, ready, tasks = _LenientClient(url, session), asyncio.Event(), list[asyncio.Future[Any]]()
        try:
            async with asyncio.timeout(CONNECT_S):
                await client.connect()
                tasks = [
                    listening := asyncio.create_task(client.listen(ready)),
                    asyncio.create_task(ready.wait()),
                ]
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if client.driver:
                tasks.append(working := asyncio.ensure_future(job(client.driver.controller)))
                tasks.append(hung := asyncio.create_task(_until_hung(client)))
                await asyncio.wait([listening, working, hung], return_when=asyncio.FIRST_COMPLETED)
                if hung.done() and not listening.done():
                    hung.result()
                    raise DriverError(f"the Z-Wave server at {url} does not answer; restart it")
                if not listening.done():
                    return working.result()
            listening.result()  # It returns normally when the server stops.
            raise DriverError(f"the Z-Wave server at {url} has stopped; {advice}")
        except InvalidServerVersion:
            raise DriverError(f"the Z-Wave server at {url} has an unsupported version; use 3.12") from None
        except FailedCommand as error:
            raise DriverError(f"the Z-Wave server at {url} refused: {error}") from None
        except (BaseZwaveJSServerError, aiohttp.ClientError, OSError):
            raise DriverError(f"no connection to the Z-Wave server at {url}; {advice}") from None
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
