"""One connection to an MQTT broker, used once: paho on its own thread, with its news brought to the loop."""

import asyncio
import re
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from common.broker import Broker
from common.imports import hidden

with hidden("dns"):  # only for SRV records, which are not used
    from paho.mqtt import client as paho

KEEPALIVE_S = 30
HANDSHAKE_S = 15
SESSION_EXPIRY_S = 2 * 86_400
MAX_PACKET_BYTES = 1024 * 1024
MAX_WAITING = 50  # messages that the loop has not taken yet; then the socket is left unread

OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, retained


class LostError(Exception):
    def __init__(self, cause: str, try_other_version: bool = False, id_refused: bool = False) -> None:
        super().__init__(cause)
        self.try_other_version, self.id_refused = try_other_version, id_refused


class Connection:
    def __init__(
        self,
        broker: Broker,
        version_5: bool,
        client_id: str,
        will: tuple[str, str] | None,
        on_message: OnMessage,
        on_confirm: Callable[[int, bool], None],  # a message's number, and whether it was refused
        keep_session: bool = True,
    ) -> None:
        self._broker, self._version_5, self._kept = broker, version_5, keep_session and bool(client_id)
        self._on_message, self._on_confirm = on_message, on_confirm
        self._loop = asyncio.get_running_loop()
        self._events = asyncio.Queue[LostError | None]()
        self._over, self._room = threading.Event(), threading.Semaphore(MAX_WAITING)
        self._accepted, self._hint = False, "; does it want a client certificate?" * broker.tls
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if version_5 else not self._kept,
            protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
        )
        if broker.username:
            password = broker.password.get_secret_value() if broker.password else None
            client.username_pw_set(broker.username, password)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.on_log = self._noted
        client.on_socket_open, client.on_connect = _send_at_once, self._connected
        client.on_message, client.on_publish = self._arrived, self._published
        client.on_subscribe, client.on_disconnect = self._subscribed, self._disconnected

    async def open(self) -> None:
        # A daemon thread: a hung name lookup or handshake must not hold up the agent's exit.
        threading.Thread(target=self._live, name="mqtt", daemon=True).start()
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                if lost := await self._events.get():
                    raise lost
        except TimeoutError:
            raise LostError("does not answer", try_other_version=True) from None

    async def until_lost(self) -> None:
        while True:
            if lost := await self._events.get():
                raise lost

    def close(self) -> None:
        self._over.set()

    def subscribe(self, topic: str) -> None:
        if self._version_5:
            self._client.subscribe(topic, options=SubscribeOptions(qos=1, retainAsPublished=True))
        else:
            self._client.subscribe(topic, qos=1)

    def publish(self, topic: str, payload: str, qos: int, retain: bool) -> int | None:
        """The message's number, if a confirmation will follow."""
        sent = self._client.publish(topic, payload, qos, retain)
        return sent.mid if qos and sent.rc == paho.MQTT_ERR_SUCCESS else None

    def _live(self) -> None:
        options: dict[str, Any] = {}
        if self._version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_PACKET_BYTES
            properties.SessionExpiryInterval = SESSION_EXPIRY_S if self._kept else 0
            options = {"clean_start": not self._kept, "properties": properties}
        try:
            if self._broker.tls:
                self._client.tls_set_context(self._broker.tls_context())
            self._client.connect(self._broker.host, self._broker.port, KEEPALIVE_S, **options)
        except (OSError, ValueError) as error:
            self._report(LostError(getattr(error, "strerror", None) or str(error)))
            return
        self._client.loop_start()
        self._over.wait()
        self._client.disconnect()
        self._client.loop_stop()

    def _on_loop(self, call: Callable[..., object], *arguments: object) -> None:
        def unless_over() -> None:
            if not self._over.is_set():
                call(*arguments)

        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(unless_over)

    def _report(self, event: LostError | None) -> None:
        self._on_loop(self._events.put_nowait, event)

    def _connected(self, _: object, __: object, ___: object, reason: Any, ____: object) -> None:
        self._accepted, self._client.on_log = not reason.is_failure, None
        refusal = LostError(f"refused: {reason}", "version" in str(reason), "identifier" in str(reason))
        self._report(None if self._accepted else refusal)

    def _subscribed(self, _: object, __: object, ___: object, reasons: list[Any], ____: object) -> None:
        if any(reason.is_failure for reason in reasons):
            self._report(LostError("refused a subscription; check its access rules"))

    def _published(self, _: object, __: object, number: int, reason: Any, ___: object) -> None:
        self._on_loop(self._on_confirm, number, reason.is_failure)

    def _noted(self, _: object, __: object, ___: object, line: str) -> None:
        """With TLS 1.3 a refusal comes after the handshake, and paho only logs it."""
        if found := re.search("CERTIFICATE_(EXPIRED|REVOKED)", line):
            self._hint = f": the box's certificate is {found[1].lower()}; see osb enrol"

    def _disconnected(self, *_: object) -> None:
        hint = "" if self._accepted else self._hint
        self._report(LostError(f"closed the connection{hint}", try_other_version=not self._accepted))

    def _arrived(self, _: object, __: object, message: paho.MQTTMessage) -> None:
        while not (self._room.acquire(timeout=0.1) or self._over.is_set()):
            pass
        self._on_loop(self._take, message)

    def _take(self, message: paho.MQTTMessage) -> None:
        self._room.release()
        self._on_message(message.topic, bytes(message.payload), message.retain)


def _send_at_once(_: object, __: object, opened: Any) -> None:
    """Nagle's algorithm would hold a command back for up to 40 ms."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
