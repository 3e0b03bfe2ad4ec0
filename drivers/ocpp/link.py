"""Calls and answers over one charger's WebSocket.

The library's own `ChargePoint` is not used. It logs every frame, cards included, keeps every answer that
nobody asked for, and fails on a field that it does not know.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

from aiohttp import WSMsgType, web
from ocpp import messages
from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult

ANSWER_S = 10
FRAMES_PER_S = 50  # beyond this, a charger is made to wait
LONGEST_ID = 100

Payload: TypeAlias = dict[str, Any]
Handlers: TypeAlias = Mapping[str, Callable[[Payload], Payload]]

messages.ASYNC_VALIDATION = False  # our few small messages are not worth a thread


class MalformedError(Exception):
    """A message lacks what it is about."""


def table(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def tables(value: object) -> list[Payload]:
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)]


def whole(value: object) -> int | None:
    """Some chargers put a number in quotes."""
    with suppress(ValueError):
        if abs(number := int(str(value))) < 2**31:
            return number
    return None


class Link:
    """What is sent is checked against the standard's schemas. What arrives is not."""

    def __init__(self, socket: web.WebSocketResponse, version: str) -> None:
        self._socket, self._version = socket, version
        self._one_call = asyncio.Lock()
        self._awaited: tuple[str, asyncio.Future[Payload]] | None = None
        self.called = asyncio.Event()  # the charger has said something

    async def listen(self, handlers: Handlers) -> None:
        """Until the charger hangs up. A handler cannot wait, for a call from inside one would deadlock."""
        since, frames = time.monotonic(), 0
        async for frame in self._socket:
            if frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                await self._receive(frame.data, handlers)
            if (frames := frames + 1) == FRAMES_PER_S:
                await asyncio.sleep(since + 1 - time.monotonic())
                since, frames = time.monotonic(), 0

    async def call(self, action: str, payload: Payload) -> Payload:
        """The answer, which is empty if it is an error. May raise `TimeoutError`."""
        call = Call(str(uuid.uuid4()), action, payload)
        async with self._one_call:
            self._awaited = call.unique_id, asyncio.get_running_loop().create_future()
            try:
                async with asyncio.timeout(ANSWER_S):
                    await self._send(call)
                    return await self._awaited[1]
            finally:
                self._awaited = None

    async def ask(self, action: str, payload: Payload) -> Payload:
        """A call that a charger is free to ignore."""
        with suppress(TimeoutError):
            return await self.call(action, payload)
        return {}

    async def _receive(self, text: str | bytes, handlers: Handlers) -> None:
        try:
            message = messages.unpack(text)
        except (OCPPError, ValueError, RecursionError):
            return  # with no id, it cannot be answered
        if not isinstance(message.unique_id, str | int) or len(str(message.unique_id)) > LONGEST_ID:
            return
        if isinstance(message, Call):
            await self._send(self._answer(message, handlers))
            self.called.set()
        elif self._awaited and self._awaited[0] == message.unique_id and not self._awaited[1].done():
            self._awaited[1].set_result(table(message.payload) if isinstance(message, CallResult) else {})

    def _answer(self, call: Call, handlers: Handlers) -> CallResult | CallError:
        if not (handler := handlers.get(str(call.action))):
            return CallError(call.unique_id, "NotImplemented", "The box does not know this action", {})
        try:
            return CallResult(call.unique_id, handler(table(call.payload)), call.action)
        except MalformedError as error:
            return CallError(call.unique_id, "ProtocolError", str(error), {})

    async def _send(self, message: Call | CallResult | CallError) -> None:
        if not isinstance(message, CallError):
            await messages.validate_payload(message, self._version)
        await self._socket.send_str(message.to_json())
