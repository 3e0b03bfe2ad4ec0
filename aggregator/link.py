"""The aggregator's connection to the broker. The event loop drives paho, so no thread is crossed."""

import asyncio
import logging
import math
import select
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from aggregator.buffered_client import BufferedClient
from common.backoff import Backoff
from common.broker import Broker

KEEPALIVE_S = 30
AGAIN_S = 2  # at the most, between tries: a pool is not a fleet, and every second of it is sold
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
        self._client: BufferedClient | None = None
        self._unacknowledged: list[int] = []
        self._problem = ""
        self._queue = deque[tuple[str, str | bytes, int, bool]]()
        self._held: list[paho.MQTTMessage] | None = None
        self._held_until, self._hold_s, self._unconfirmed = 0.0, 0.0, set[int | None]()
        self._ready, self._turned = asyncio.Event(), asyncio.Event()
        self.connected = False

    @property
    def ready(self) -> bool:
        return self.connected and self._held is None

    def hold(self, seconds: float) -> None:
        """Messages with QoS 1 wait, unacknowledged, until that long after the next subscription holds."""
        self._held, self._held_until, self._hold_s = [], math.inf, seconds

    def _subscribed(self, _: object, __: object, number: int, *___: object) -> None:
        self._unconfirmed.discard(number)
        if self._held is not None and math.isinf(self._held_until):
            self._held_until = (loop := asyncio.get_running_loop()).time() + self._hold_s
            loop.call_later(self._hold_s + 0.01, self._ready.set)

    def subscribe(self, topics: list[tuple[str, int]]) -> None:
        if self._client:
            self._unconfirmed.add(self._client.subscribe(topics)[1])

    def unsubscribe(self, topics: list[str]) -> None:
        if self._client:
            self._client.unsubscribe(topics)

    def publish(self, topic: str, payload: str | bytes, qos: int = 1, retain: bool = False) -> None:
        if self._client and self.connected:
            self._queue.append((topic, payload, qos, retain))
            self._hand_over(self._client)

    def _hand_over(self, client: BufferedClient) -> None:
        """MQTT has numbers for only 65,535 messages that wait for their ack. Further ones wait here."""
        while self._queue and client.publish(*self._queue[0]).rc != MQTTErrorCode.MQTT_ERR_QUEUE_SIZE:
            self._queue.popleft()

    def write(self) -> None:
        """Sends what has been published, as far as the broker takes it now."""
        if self._client:
            with suppress(OSError):  # The next turn finds the connection lost.
                self._client.loop_write()

    async def written(self) -> None:
        await self._until(lambda: not (self._client and self._client.want_write()))

    async def subscribed(self) -> None:
        await self._until(lambda: not (self._client and self._unconfirmed))

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._turned.clear()
            await self._turned.wait()

    async def run(self) -> None:
        backoff = Backoff(AGAIN_S)
        while True:
            try:
                await self._serve(await asyncio.to_thread(self._open))
            except (OSError, ValueError) as error:
                if self._problem != (problem := getattr(error, "strerror", None) or str(error)):
                    log.warning("broker %s: %s; trying again", self._broker.describe(), problem)
                self._problem = problem
            await backoff.wait()

    def _open(self) -> BufferedClient:
        broker = self._broker
        client = BufferedClient(
            CallbackAPIVersion.VERSION2, self._client_id, clean_session=False, manual_ack=True
        )
        client.max_inflight_messages = 0
        if broker.username:
            client.username_pw_set(
                broker.username, broker.password.get_secret_value() if broker.password else None
            )
        if broker.tls:
            client.tls_set_context(broker.tls_context())
        client.on_subscribe = self._subscribed
        client.on_connect, client.on_message = self._connected, self._arrived
        # With this set, paho queues what is published, and `_serve` writes it.
        client.on_socket_register_write = lambda *_: None
        client.connect(broker.host, broker.port, KEEPALIVE_S)
        return client

    async def _serve(self, client: BufferedClient) -> None:
        loop, ready, opened = asyncio.get_running_loop(), self._ready, client.socket()
        assert isinstance(opened, socket.socket)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, descriptor, self._refusal = client, opened.fileno(), "closed the connection"
        client.on_socket_register_write = lambda *_: ready.set()

        def forget(*_: object) -> None:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)

        client.on_socket_close = forget
        client.buffer_writes()
        loop.add_reader(descriptor, ready.set)
        try:
            while client.socket():
                ready.clear()
                self._exchange(client, opened, loop.time() + TURN_S)
                self._turned.set()
                if client.socket() and client.want_write():
                    loop.add_writer(descriptor, ready.set)
                elif client.socket():
                    loop.remove_writer(descriptor)
                if client.socket() and client.has_read_ahead:
                    loop.call_soon(ready.set)
                with suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await ready.wait()
                await asyncio.sleep(0)
            raise ConnectionError(self._refusal)
        finally:
            self._client, self.connected, self._unacknowledged = None, False, []
            self._held, self._unconfirmed = None, set()
            self._queue.clear()
            self._turned.set()
            if client.socket():
                forget()
                client.disconnect()
                with suppress(OSError):
                    client.loop_write()
                opened.close()

    def _exchange(self, client: BufferedClient, opened: socket.socket, deadline: float) -> None:
        self._hand_over(client)
        client.loop_write()
        poll, now = select.poll(), asyncio.get_running_loop().time
        if client.socket():
            poll.register(opened, select.POLLIN)
        while client.socket() and now() < deadline and (client.has_read_ahead or poll.poll(0)):
            client.loop_read()
        if self._held is not None and now() >= self._held_until:
            held, self._held = self._held, None
            for message in held:
                self._arrived(None, None, message)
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
        if message.qos and self._held is not None:
            self._held.append(message)
            return
        self._on_message(message.topic, bytes(message.payload), message.retain)
        if message.qos:
            self._unacknowledged.append(message.mid)
