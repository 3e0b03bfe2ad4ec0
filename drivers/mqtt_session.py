"""Keeps a connection to an MQTT broker: paho underneath, asyncio on top, a new client for each attempt."""

import asyncio
import logging
import random
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from drivers.broker import Broker

KEEPALIVE_S = 30
HANDSHAKE_S = 15
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 60
SESSION_EXPIRY_S = 2 * 86_400
MAX_PACKET_BYTES = 1024 * 1024
MAX_WAITING = 1000  # messages that the loop has not taken yet; then the socket is left unread

V5, V311 = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311
OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, retained

log = logging.getLogger(__name__)


class _LostError(Exception):
    def __init__(self, cause: str, try_other_version: bool = False) -> None:
        super().__init__(cause)
        self.try_other_version = try_other_version


class Session:
    """Callbacks come on the event loop. With a `client_id`, the broker queues messages while we are away."""

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        on_message: OnMessage,
        on_connect: Callable[[], None] = lambda: None,
        client_id: str = "",
        will: tuple[str, str] | None = None,
    ) -> None:
        self.broker, self._topics, self._client_id, self._will = broker, topics, client_id, will
        self._on_message, self._on_connect = on_message, on_connect
        self.problem: str | None = None
        self._client: paho.Client | None = None
        self._unconfirmed: dict[int, Callable[[], None] | None] = {}
        self._confirmed = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._client is not None

    def publish(
        self,
        topic: str,
        payload: str,
        qos: int = 1,
        retain: bool = False,
        done: Callable[[], None] | None = None,
    ) -> None:
        """Calls `done` when the broker has it. Nothing outlives the connection: send again in `on_connect`."""
        if self._client:
            sent = self._client.publish(topic, payload, qos, retain)
            if qos and sent.rc == paho.MQTT_ERR_SUCCESS:
                self._unconfirmed[sent.mid] = done

    async def flush(self) -> None:
        while self._unconfirmed:
            self._confirmed.clear()
            await self._confirmed.wait()

    async def run(self) -> None:
        # Only MQTT 5 shows that a live message was retained; older brokers get 3.1.1.
        version, retry_s = V5, FIRST_RETRY_S
        while True:
            began = asyncio.get_running_loop().time()
            try:
                await self._connect_once(version)
            except _LostError as lost:
                if version == V5 and lost.try_other_version:
                    version = V311
                    continue
                if str(lost) != self.problem:
                    log.warning(
                        "broker %s port %d: %s; trying again", self.broker.host, self.broker.port, lost
                    )
                self.problem, version = str(lost), V5
            if asyncio.get_running_loop().time() - began > KEEPALIVE_S:
                retry_s = FIRST_RETRY_S
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    async def _connect_once(self, version: MQTTProtocolVersion) -> None:
        loop, events = asyncio.get_running_loop(), asyncio.Queue[_LostError | None]()
        client, over = self._new_client(version), threading.Event()
        room = threading.Semaphore(MAX_WAITING)

        def on_loop(call: Callable[..., object], *arguments: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(call, *arguments)

        def take(message: paho.MQTTMessage) -> None:
            room.release()
            self._on_message(message.topic, message.payload, message.retain)

        def on_message(_: object, __: object, message: paho.MQTTMessage) -> None:
            while not (room.acquire(timeout=0.1) or over.is_set()):
                pass
            on_loop(take, message)

        def on_connect(_: object, __: object, ___: object, reason: Any, ____: object) -> None:
            if reason.is_failure:
                on_loop(events.put_nowait, _LostError(f"refused: {reason}", "version" in str(reason)))
            else:
                on_loop(events.put_nowait, None)

        def on_subscribe(_: object, __: object, ___: object, reasons: list[Any], ____: object) -> None:
            if any(reason.is_failure for reason in reasons):
                on_loop(events.put_nowait, _LostError("refused a subscription; check its access rules"))

        def on_disconnect(*_: object) -> None:
            on_loop(events.put_nowait, _LostError("closed the connection", self._client is not client))

        def dial() -> None:
            try:
                self._dial(client, version)
            except (OSError, ValueError) as error:
                on_loop(events.put_nowait, _LostError(getattr(error, "strerror", None) or str(error)))
                return
            client.loop_start()
            over.wait()
            client.disconnect()
            client.loop_stop()

        client.on_message, client.on_connect, client.on_subscribe = on_message, on_connect, on_subscribe
        client.on_disconnect = on_disconnect
        client.on_publish = lambda _, __, mid, reason, ___: on_loop(
            self._confirm, client, mid, reason.is_failure
        )
        # A daemon thread: a hung name lookup or handshake must not hold up the agent's exit.
        threading.Thread(target=dial, name="mqtt", daemon=True).start()
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                lost = await events.get()
            if not lost:
                self._open(client, version)
            while not lost:
                lost = await events.get()
            raise lost
        except TimeoutError:
            raise _LostError("does not answer", try_other_version=True) from None
        finally:
            over.set()
            self._client = None
            self._unconfirmed.clear()
            self._confirmed.set()

    def _new_client(self, version: MQTTProtocolVersion) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if version == V5 else not self._client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        if self.broker.username:
            client.username_pw_set(
                self.broker.username, self.broker.password and self.broker.password.get_secret_value()
            )
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        # Nagle's algorithm would hold a command back for up to 40 ms.
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def _dial(self, client: paho.Client, version: MQTTProtocolVersion) -> None:
        if self.broker.tls:
            client.tls_set_context(self.broker.tls_context())
        options: dict[str, Any] = {}
        if version == V5:
            properties = Properties(PacketTypes.CONNECT)
            properties.MaximumPacketSize = MAX_PACKET_BYTES
            properties.SessionExpiryInterval = SESSION_EXPIRY_S if self._client_id else 0
            options = {"clean_start": not self._client_id, "properties": properties}
        client.connect(self.broker.host, self.broker.port, KEEPALIVE_S, **options)

    def _open(self, client: paho.Client, version: MQTTProtocolVersion) -> None:
        log.info("broker %s port %d: connected", self.broker.host, self.broker.port)
        for topic in self._topics:
            if version == V5:
                client.subscribe(topic, options=SubscribeOptions(qos=1, retainAsPublished=True))
            else:
                client.subscribe(topic, qos=1)
        self._client, self.problem = client, None
        self._on_connect()

    def _confirm(self, client: paho.Client, mid: int, refused: bool) -> None:
        if client is self._client and mid in self._unconfirmed:
            done = self._unconfirmed.pop(mid)
            if refused:
                log.warning(
                    "broker %s port %d: refused a message; check its access rules",
                    self.broker.host,
                    self.broker.port,
                )
            elif done:
                done()
            self._confirmed.set()
