"""One connection to Home Assistant's WebSocket API. The errors of the network end here."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from itertools import count
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiohttp
from pydantic_core import from_json

from drivers.driver import DriverError
from drivers.home_assistant.states import EntityError, States

USUAL_URL = "http://homeassistant.local:8123"
ANSWER_S = 15.0
MAX_MESSAGE_BYTES = 2**20
_CLOSING = aiohttp.ClientWSTimeout(ws_close=1)
_DEGREES = {"metric": "°C", "us_customary": "°F"}

T = TypeVar("T")
Listener = Callable[[Mapping[str, Any]], None]


class TokenError(DriverError):
    """The server does not know the token."""


def checked_url(url: str) -> str:
    """The server's address, without the page that a browser's address bar adds to it."""
    with suppress(ValueError):
        parts = urlsplit(url.strip())
        (parts.hostname or "").encode("idna")
        plain = parts.username is None and parts.netloc.isprintable() and " " not in parts.netloc
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and plain:
            return f"{parts.scheme}://{parts.netloc.lower()}"
    raise ValueError(f"must look like {USUAL_URL}, with no login in it")


class Connection:
    def __init__(self, url: str, socket: aiohttp.ClientWebSocketResponse, max_bytes: int) -> None:
        self._url, self._socket, self._max_bytes = url, socket, max_bytes
        self._ids = count(1)
        self._answers: dict[int, asyncio.Future[Mapping[str, Any]]] = {}
        self._listeners: dict[int, Listener] = {}

    async def ask(self, what: str, listener: Listener | None = None, **fields: object) -> Any:
        """The result of a request. A subscription's events go to `listener`."""
        answer = await self._exchange({"type": what, **fields}, listener)
        if not answer.get("success", True):
            raise DriverError(f"Home Assistant at {self._url} refused {what} ({_code(answer)})")
        return answer.get("result")

    async def call(self, entity_id: str, service: str, data: Mapping[str, object]) -> None:
        """Success proves nothing: a call on an entity that does not exist succeeds too."""
        domain, target = entity_id.partition(".")[0], {"entity_id": entity_id}
        request = {"type": "call_service", "domain": domain, "service": service, "target": target}
        try:
            answer = await self._exchange(request | {"service_data": data})
        except TimeoutError:
            raise EntityError(f"{entity_id} does not answer; check the device in Home Assistant") from None
        if not answer.get("success"):
            raise EntityError(
                f"Home Assistant refused {service} for {entity_id} ({_code(answer)}); its log says why"
            )

    async def follow(self, entity_ids: Collection[str], on_news: Callable[[States], None]) -> States:
        """These entities, or all if none is named. They are kept up to date."""
        states, filled = States(""), asyncio.Event()

        def reconfigured(event: Mapping[str, Any]) -> None:
            if system := event["data"].get("unit_system"):
                states.degrees = _DEGREES.get(system, system)

        def changed(event: Mapping[str, Any]) -> None:
            states.apply(event)
            filled.set()
            on_news(states)

        await self.ask("subscribe_events", reconfigured, event_type="core_config_updated")
        states.degrees = (await self.ask("get_config"))["unit_system"]["temperature"]
        await self.ask("subscribe_entities", changed, entity_ids=sorted(entity_ids))
        async with asyncio.timeout(ANSWER_S):
            await filled.wait()
        return states

    async def log_in(self, token: str) -> None:
        if (await self._receive()).get("type") != "auth_required":
            raise self._stranger()
        await self._socket.send_json({"type": "auth", "access_token": token})
        if (await self._receive()).get("type") != "auth_ok":
            raise TokenError(
                f"Home Assistant at {self._url} refused the token; "
                "make a long-lived access token there, under Profile, Security"
            )

    async def listen(self) -> None:
        while True:
            message = await self._receive()
            try:
                if message["type"] == "event":
                    self._listeners[message["id"]](message["event"])
                elif (answer := self._answers.get(message["id"])) and not answer.done():
                    answer.set_result(message)
            except (KeyError, TypeError, AttributeError, ValueError):
                raise self._stranger() from None

    async def _exchange(
        self, request: Mapping[str, object], listener: Listener | None = None
    ) -> Mapping[str, Any]:
        number = next(self._ids)
        self._answers[number] = asyncio.get_running_loop().create_future()
        if listener:
            self._listeners[number] = listener
        try:
            async with asyncio.timeout(ANSWER_S):
                await self._socket.send_json({"id": number, **request})
                return await self._answers[number]
        finally:
            del self._answers[number]

    async def _receive(self) -> Mapping[str, Any]:
        frame = await self._socket.receive()
        if getattr(frame.data, "code", None) == aiohttp.WSCloseCode.MESSAGE_TOO_BIG:
            raise DriverError(
                f"Home Assistant at {self._url} sent a message over the limit of {self._max_bytes} bytes; "
                "leave out entities with huge attributes"
            )
        if frame.type not in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
            raise ConnectionResetError
        with suppress(ValueError):
            if isinstance(message := from_json(frame.data), dict):
                return message
        raise self._stranger()

    def _stranger(self) -> DriverError:
        return DriverError(f"{self._url} does not answer as Home Assistant does; check the address")


def _code(refusal: Mapping[str, Any]) -> str:
    """Its message is left out, since it may hold a secret or a reading."""
    return f"{refusal.get('error', {}).get('code')!s:.40}"


async def with_connection(
    url: str, token: str, job: Callable[[Connection], Awaitable[T]], max_bytes: int = MAX_MESSAGE_BYTES
) -> T:
    """Runs the job for as long as the server is there."""
    try:
        async with aiohttp.ClientSession() as session:
            async with asyncio.timeout(ANSWER_S):
                socket = await session.ws_connect(
                    f"{url}/api/websocket", max_msg_size=max_bytes, timeout=_CLOSING
                )
            async with socket:
                async with asyncio.timeout(ANSWER_S):
                    await (connection := Connection(url, socket, max_bytes)).log_in(token)
                return await _while_listening(connection, job)
    except TimeoutError:
        cause = f"Home Assistant at {url} does not answer; check the network, or restart it"
    except aiohttp.ClientSSLError:
        cause = f"no secure connection to Home Assistant at {url}; use the name on its certificate, or http"
    except aiohttp.WSServerHandshakeError as error:
        advice = "take the box out of its ip_bans.yaml" if error.status == 403 else "check the address"
        cause = f"{url} refused a connection to Home Assistant (HTTP {error.status}); {advice}"
    except (aiohttp.ClientError, OSError):
        cause = f"no connection to Home Assistant at {url}; check that it is running, and its address"
    raise DriverError(cause)


async def _while_listening(connection: Connection, job: Callable[[Connection], Awaitable[T]]) -> T:
    listening, working = asyncio.create_task(connection.listen()), asyncio.ensure_future(job(connection))
    try:
        await asyncio.wait([listening, working], return_when=asyncio.FIRST_COMPLETED)
        if listening.done():
            listening.result()  # It only ever ends by an error.
        return working.result()
    finally:
        listening.cancel()
        working.cancel()
        await asyncio.gather(listening, working, return_exceptions=True)
