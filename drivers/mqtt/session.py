"""Keeps a connection to an MQTT broker, with a new one for each attempt."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import closing

from common.backoff import Backoff
from common.broker import Broker
from drivers.mqtt.connection import Connection, LostError, OnMessage

Done = Callable[[], None]

log = logging.getLogger(__name__)


class Session:
    """Callbacks come on the event loop. With a `client_id`, the broker queues messages while we are away."""

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        on_message: OnMessage,
        on_connect: Done = lambda: None,
        on_lost: Callable[[str], None] = lambda _: None,
        client_id: str = "",
        will: tuple[str, str] | None = None,
        keep_session: bool = True,
    ) -> None:
        self._keep_session = keep_session
        self._broker, self._topics, self._client_id, self._will = broker, topics, client_id, will
        self._on_message, self._on_connect, self._on_lost = on_message, on_connect, on_lost
        self._name = f"broker {broker.host} port {broker.port}"
        self._connection: Connection | None = None
        self._unconfirmed: dict[int, Done | None] = {}
        self._confirmed, self._up = asyncio.Event(), asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def publish(
        self, topic: str, payload: str, qos: int = 1, retain: bool = False, done: Done | None = None
    ) -> None:
        """Calls `done` when the broker has it. Nothing outlives a connection: send again in `on_connect`."""
        if self._connection and (number := self._connection.publish(topic, payload, qos, retain)):
            self._unconfirmed[number] = done

    async def until_connected(self) -> None:
        await self._up.wait()

    async def deliver(self, topic: str, payload: str) -> bool:
        """Waits for the broker's answer. False if the connection was lost first."""
        connection = self._connection
        self.publish(topic, payload)
        await self.flush()
        await asyncio.sleep(0)
        return connection is not None and connection is self._connection

    async def flush(self) -> None:
        while self._unconfirmed:
            self._confirmed.clear()
            await self._confirmed.wait()

    async def run(self) -> None:
        # Only MQTT 5 shows that a live message was retained; older brokers get 3.1.1.
        version_5 = preferred = self._broker.mqtt_version == "5"
        backoff = Backoff()
        while True:
            try:
                await self._connect_once(version_5)
            except LostError as lost:
                if version_5 and lost.try_other_version:
                    version_5 = False
                    continue
                if lost.id_refused and "." in self._client_id:
                    # NATS takes no dot there. No gateway id has a tilde, so this is nobody else's.
                    self._client_id = self._client_id.replace(".", "~")
                    continue
                version_5 = preferred
                self._on_lost(f"{self._name}: {lost}")
            await backoff.wait()

    async def _connect_once(self, version_5: bool) -> None:
        who = self._broker, version_5, self._client_id, self._will
        with closing(Connection(*who, self._on_message, self._confirm, self._keep_session)) as connection:
            await connection.open()
            log.info("%s: connected", self._name)
            for topic in self._topics:
                connection.subscribe(topic)
            self._connection = connection
            self._up.set()
            try:
                self._on_connect()
                await connection.until_lost()
            finally:
                self._connection = None
                self._up.clear()
                self._unconfirmed.clear()
                self._confirmed.set()

    def _confirm(self, number: int, refused: bool) -> None:
        done = self._unconfirmed.pop(number, None)
        if refused:
            log.warning("%s: refused a message; check its access rules", self._name)
        elif done:
            done()
        self._confirmed.set()
