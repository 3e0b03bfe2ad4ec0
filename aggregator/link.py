"""The aggregator's connection to the broker. The event loop drives paho, so no thread is crossed."""

import asyncio
import logging
import select
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from common.backoff import Backoff
from common.broker import Broker

KEEPALIVE_S = 30
TURN_S = 0.02  # of reading, before anything else may run

log = logging.getLogger(__name__)


class Link:
    """A message with QoS 1 is acknowledged only after `on_heard`, which stores it, has returned."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        on_message: Callable[[str, bytes, bool], None],
        on_heard: Callable[[], None],
        on_connect: Callable[[], None],
    ) -> None:
        self._broker, self._client_id = broker, client_id
        self._on_message, self._on_heard, self._on_connect = on_message, on_heard, on_connect
        self._client: paho.Client | None = None
        self._unacknowledged: list[int] = []
        self._problem = ""
        self.connected = False

    def subscribe(self, topics: list[tuple[str, int]]) -> None:
        if self._client:
            self._client.subscribe(topics)

    def publish(self, topic: str, payload: str, qos: int = 1) -> None:
        if self._client and self.connected:
            self._client.publish(topic, payload, qos)

    async def run(self) -> None:
        backoff = Backoff()
        while True:
            try:
                await self._serve(await asyncio.to_thread(self._open))
            except (OSError, ValueError) as error:
                if self._problem != (problem := getattr(error, "strerror", None) or str(error)):
                    log.warning("broker %s: %s; trying again", self._broker.describe(), problem)
                self._problem = problem
            await backoff.wait()

    def _open(self) -> paho.Client:
        broker = self._broker
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, clean_session=False, manual_ack=True
        )
        client.max_inflight_messages = 0
        if broker.username:
            client.username_pw_set(
                broker.username, broker.password.get_secret_value() if broker.password else None
            )
        if broker.tls:
            client.tls_set_context(broker.tls_context())
        client.on_connect, client.on_message = self._connected, self._arrived
        # With this set, paho queues what is published, and `_serve` writes it.
        client.on_socket_register_write = lambda *_: None
        client.connect(broker.host, broker.port, KEEPALIVE_S)
        return client

    async def _serve(self, client: paho.Client) -> None:
        loop, ready, opened = asyncio.get_running_loop(), asyncio.Event(), client.socket()
        assert isinstance(opened, socket.socket)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, descriptor, self._refusal = client, opened.fileno(), "closed the connection"
        client.on_socket_register_write = lambda *_: ready.set()

        def forget(*_: object) -> None:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)

        client.on_socket_close = forget
        loop.add_reader(descriptor, ready.set)
        try:
            while client.socket():
                ready.clear()
                self._exchange(client, opened, loop.time() + TURN_S)
                if client.socket() and client.want_write():
                    loop.add_writer(descriptor, ready.set)
                elif client.socket():
                    loop.remove_writer(descriptor)
                if client.socket() and _buffered(opened):
                    loop.call_soon(ready.set)
                with suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await ready.wait()
                await asyncio.sleep(0)
            raise ConnectionError(self._refusal)
        finally:
            self._client, self.connected, self._unacknowledged = None, False, []
            if client.socket():
                client.disconnect()
                client.loop_write()

    def _exchange(self, client: paho.Client, opened: socket.socket, deadline: float) -> None:
        client.loop_write()
        poll, now = select.poll(), asyncio.get_running_loop().time
        if client.socket():
            poll.register(opened, select.POLLIN)
        while client.socket() and now() < deadline and (_buffered(opened) or poll.poll(0)):
            client.loop_read()
        if self._unacknowledged:
            self._on_heard()
            for number in self._unacknowledged:
                client.ack(number, 1)
            self._unacknowledged = []
        client.loop_misc()

    def _connected(self, _: object, __: object, ___: object, reason: Any, ____: object) -> None:
        self.connected, self._refusal = (
            not reason.is_failure,
            f"refused: {reason}" if reason.is_failure else self._refusal,
        )
        if self.connected:
            self._problem = ""
            log.info("broker %s: connected", self._broker.describe())
            self._on_connect()

    def _arrived(self, _: object, __: object, message: paho.MQTTMessage) -> None:
        self._on_message(message.topic, bytes(message.payload), message.retain)
        if message.qos:
            self._unacknowledged.append(message.mid)


def _buffered(opened: socket.socket) -> bool:
    """TLS may hold bytes that the system no longer shows."""
    return bool(getattr(opened, "pending", int)())
