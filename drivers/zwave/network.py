"""One connection to the Z-Wave JS server. Its client library's errors end here."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import aiohttp
from zwave_js_server.client import Client
from zwave_js_server.exceptions import BaseZwaveJSServerError, FailedCommand, InvalidServerVersion
from zwave_js_server.model.controller import Controller

from drivers.driver import DriverError

USUAL_URL = "ws://127.0.0.1:3000"
CONNECT_S = 30
ASK_EVERY_S = ANSWER_S = 8

T = TypeVar("T")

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
        client, ready, tasks = Client(url, session), asyncio.Event(), list[asyncio.Future[Any]]()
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
