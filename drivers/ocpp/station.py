"""One charger, through all its connections."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from aiohttp import web

from drivers.driver import together
from drivers.ocpp.clock import Clock
from drivers.ocpp.connector import Connector
from drivers.ocpp.dialect import Dialect, Topic
from drivers.ocpp.link import Link
from drivers.ocpp.metering import CURRENT, ENERGY, POWER, SOC
from drivers.ocpp.settings import ChargerSettings
from drivers.ocpp.steering import Steering
from drivers.part import Part

log = logging.getLogger(__name__)

FIRST_WORD_S = 1
BOOTS_APART_S = 5
ASK_AGAIN_S = 120
FIRST_READINGS_S = 2
GLANCE_S = 8  # for the first readings, where there will be no others
# A fixed few, as some accept any list and then reboot for ever. The first that is accepted stands.
MEASURANDS = (POWER, ENERGY, CURRENT), (POWER, ENERGY), (POWER,)


class Station:
    def __init__(self, fallbacks_a: Mapping[Part[ChargerSettings], int]) -> None:
        self.parts = list(fallbacks_a)
        self.settings, self._glance = self.parts[0].settings, self.parts[0].glance
        self._connectors = {part.settings.connector: Connector(part) for part in self.parts}
        self._steerings = [
            Steering(each, fallbacks_a[each.part])
            for each in self._connectors.values()
            if each.part.role.commands and not self._glance
        ]
        self._serving: asyncio.Task[None] | None = None
        self._one_connection = asyncio.Lock()

    @property
    def online(self) -> bool:
        return self._serving is not None

    def fail(self, cause: str) -> None:
        for part in self.parts:
            part.fail(cause)

    def hang_up(self) -> None:
        if self._serving:
            self._serving.cancel()

    async def serve(self, socket: web.WebSocketResponse, speaks: type[Dialect]) -> None:
        """The newest connection wins: after a power cut, the one before has not been closed."""
        self.hang_up()
        serving = self._serving = asyncio.create_task(self._converse(socket, speaks))
        try:
            await asyncio.wait([serving])
        finally:
            serving.cancel()
            if self._serving is serving:
                self._serving = None
        if self.online or serving.cancelled():
            return
        if error := serving.exception():
            log.error("%s: the driver failed", self.parts[0].role.device, exc_info=error)
            self.fail("its ocpp driver failed; the log says why")
        elif not self._glance:
            self.fail("the charger has hung up; check its power and its network")

    async def _converse(self, socket: web.WebSocketResponse, speaks: type[Dialect]) -> None:
        async with self._one_connection:
            dialect, clock = speaks(Link(socket, speaks.VERSION), self._connectors), Clock()
            for connector in self._connectors.values():
                connector.called(clock)

            async def listen() -> None:
                await dialect.link.listen(dialect.handlers())
                raise ConnectionError

            with suppress(ConnectionError):
                await together(listen(), self._attend(dialect))

    async def _attend(self, dialect: Dialect) -> None:
        """Begins anew each time that the charger boots, as it may have forgotten everything."""
        await _until(dialect.link.called.is_set, FIRST_WORD_S)
        if not dialect.booted.is_set() and await dialect.trigger("boot"):
            await _until(dialect.booted.is_set, FIRST_WORD_S)
        while True:
            dialect.booted.clear()
            with suppress(_RebootedError):
                await together(_until_reboot(dialect), self._run(dialect))

    async def _run(self, dialect: Dialect) -> None:
        if not self._glance:
            with suppress(TimeoutError):
                await dialect.learn_abilities()
        standing = [asyncio.Event() for _ in self._steerings]

        async def read() -> None:
            for each in standing:  # a limit comes before all else
                await each.wait()
            await together(
                self._configure(dialect), *(self._read(dialect, c) for c in self._connectors.values())
            )

        await together(read(), *(s.run(dialect, e) for s, e in zip(self._steerings, standing, strict=True)))

    async def _configure(self, dialect: Dialect) -> None:
        if self._glance:
            return
        abilities, every_s = dialect.abilities, round(min(part.settings.every_s for part in self.parts))
        for measurands in MEASURANDS:
            # A charger that gives the car's charge already is known to bear being asked for it.
            wanted = [*measurands, *abilities.measurands & {SOC}]
            if abilities.measurands == set(wanted) or await dialect.change("measurands", ",".join(wanted)):
                break
        if abilities.interval_s != every_s:
            await dialect.change("interval", str(every_s))

    async def _read(self, dialect: Dialect, connector: Connector) -> None:
        part, count = connector.part, dialect.abilities.connectors
        if count and connector.number > count:
            part.fail(f"the charger has no connector {connector.number}, only {count}", for_certain=True)
            return

        def complete() -> bool:
            return connector.connected is False or None not in (connector.connected, connector.metered_at)

        async def report() -> None:
            await _until(complete, GLANCE_S if self._glance else FIRST_READINGS_S)
            while True:
                connector.report(complete=True)
                await asyncio.sleep(part.settings.every_s)

        await together(report(), _poll(dialect, connector))


async def _poll(dialect: Dialect, connector: Connector) -> None:
    """Asks for what the charger does not send by itself."""
    every_s = connector.part.settings.every_s
    await dialect.trigger("status", connector)
    await dialect.trigger("meter", connector)
    while True:
        await asyncio.sleep(every_s)
        silent_s = time.monotonic() - (connector.metered_at or -math.inf)
        if connector.connected is None or (connector.connected and silent_s > 1.5 * every_s):
            topic: Topic = "meter" if connector.connected else "status"
            # A call that is never answered holds up the next limit, so it is not tried again soon.
            if not await dialect.trigger(topic, connector):
                await asyncio.sleep(ASK_AGAIN_S)


class _RebootedError(Exception):
    pass


async def _until_reboot(dialect: Dialect) -> None:
    await asyncio.sleep(BOOTS_APART_S)  # a charger that boots without end must not be written to without end
    await dialect.booted.wait()
    raise _RebootedError


async def _until(condition: Callable[[], bool], patience_s: float) -> None:
    until = time.monotonic() + patience_s
    while not condition() and time.monotonic() < until:  # noqa: ASYNC110
        await asyncio.sleep(0.02)
