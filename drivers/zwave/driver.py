"""Z-Wave plugs, relays, dimmers, thermostats and sensors."""

import asyncio
import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import Field, field_validator
from zwave_js_server.const import NodeStatus
from zwave_js_server.model.controller import Controller
from zwave_js_server.model.node import Node

from drivers.driver import DriverSettings, together
from drivers.part import Part
from drivers.zwave.network import USUAL_URL, NodeError, node_errors, with_controller
from drivers.zwave.values import NOTIFICATION, Channels, is_motor
from local_control.vocabulary import DeviceCommand, Number, Value

ANSWER_S = 12
READ_BACKS_S = (0, 1, 4)  # a relay or dimmer may take a moment
POWER_SETTLES_S = 5
RETRY_S = 10
SLOW_POLL_EVERY = 10  # polls of the power, for each of everything
SAME_WITHIN = {"setpoint_c": 0.35, "level": 0.02, "on": 0}
CACHE_BELIEVED_S = 2 * 3600
FLIRS_POLL_S, FLIRS_RETRY_S = 1800, 300  # each poll costs its battery a little


class ZwaveSettings(DriverSettings):
    url: str = USUAL_URL
    node: Annotated[int, Field(ge=1, le=4000)]
    endpoint: Annotated[int, Field(ge=0, le=127)] | None = None
    every_s: Annotated[Number, Field(ge=1, le=600)] = 30

    @field_validator("url")
    @classmethod
    def _websocket(cls, url: str) -> str:
        with suppress(ValueError):
            if (parts := urlsplit(url)).scheme in ("ws", "wss") and parts.hostname and parts.port != 0:
                return url
        raise ValueError(f"must look like {USUAL_URL}")

    def line(self) -> str:
        return self.url

    def describe(self) -> str:
        endpoint = "" if self.endpoint is None else f", endpoint {self.endpoint},"
        return f"Z-Wave node {self.node}{endpoint} at {self.url}"

    def takes(self, commands: Collection[str]) -> bool:
        return bool(SAME_WITHIN.keys() & set(commands))

    @classmethod
    async def serve(cls, parts: Sequence[Part["ZwaveSettings"]]) -> None:
        async def serve_nodes(controller: Controller) -> None:
            await together(*(_serve_node(controller, part) for part in parts))

        await with_controller(parts[0].settings.url, serve_nodes)


async def _serve_node(controller: Controller, part: Part[ZwaveSettings]) -> None:
    number = part.settings.node
    while True:
        node = controller.nodes.get(number)
        if node is None:
            part.fail(f"Z-Wave node {number} is not in the network; see osb discover and osb pair", True)
        elif node.status == NodeStatus.DEAD:
            part.fail(f"Z-Wave node {number} does not answer; check its power, or bring it closer", True)
            with suppress(NodeError), node_errors(number):
                if await node.async_ping():
                    continue
            await _Link(node, part).until_news(part.settings.every_s)
            continue
        elif node.ready:
            try:
                await _Link(node, part).run(controller)
            except NodeError as error:
                part.fail(str(error))
        elif not part.glance:
            part.fail(f"Z-Wave node {number} is still being interviewed; wake it, or wait")
        await asyncio.sleep(1)


class _Link:
    """One node, from when it is ready until it dies or leaves."""

    def __init__(self, node: Node, part: Part[ZwaveSettings]) -> None:
        self._node, self._part = node, part
        self._channels = Channels.of(node, part.settings.endpoint, part.role.cools)
        # Being written. The server shows a value as set before the node has agreed, or even heard.
        self._unsure: set[str] = set()
        self._switched = asyncio.Event()

    @property
    def _asleep(self) -> bool:
        return self._node.status == NodeStatus.ASLEEP

    @property
    def _names(self) -> list[str]:
        return [name for name in self._channels.sources if name in self._part.role.readings]

    async def until_news(self, patience_s: float | None) -> None:
        news = asyncio.Event()
        with ExitStack() as listeners, suppress(TimeoutError):
            for event in "alive", "wake up", "ready":
                listeners.callback(self._node.on(event, lambda _: news.set()))
            async with asyncio.timeout(patience_s):
                await news.wait()

    async def run(self, controller: Controller) -> None:
        node, gone = self._node, asyncio.Event()

        async def until_gone() -> None:
            await gone.wait()
            raise NodeError(
                f"Z-Wave node {node.node_id} does not answer; check its power, or bring it closer"
            )

        with ExitStack() as listeners:
            for event in "value updated", "value added":
                listeners.callback(node.on(event, self._updated))
            # Whatever a node has not reported by the time it wakes has not changed.
            listeners.callback(node.on("wake up", lambda _: self._report(self._names)))
            for event in "dead", "interview started", "ready":
                listeners.callback(node.on(event, lambda _: gone.set()))
            listeners.callback(
                controller.on("node removed", lambda e: gone.set() if e["node"] is node else None)
            )
            await together(until_gone(), self._watch(), self._steer())

    def _updated(self, event: dict[str, Any]) -> None:
        def names() -> list[str]:
            return [
                name for name in self._names if any(v is event["value"] for v in self._channels.sources[name])
            ]

        if event["event"] == "value added" or not names():
            self._channels = Channels.of(self._node, self._part.settings.endpoint, self._part.role.cools)
        if self._part.heard.is_set() and names():
            self._report(names())

    def _report(self, names: Iterable[str]) -> None:
        readings = {name: self._channels.reading(name) for name in names if name not in self._unsure}
        self._part.report({name: value for name, value in readings.items() if value is not None})

    async def _poll(self, names: Iterable[str]) -> None:
        values = {value.value_id: value for name in names for value in self._channels.sources.get(name, [])}
        for value in values.values():
            if value.command_class != NOTIFICATION:
                with node_errors(self._node.node_id):
                    async with asyncio.timeout(ANSWER_S):
                        await self._node.async_poll_value(value)

    async def _watch(self) -> None:
        node, part = self._node, self._part
        if not self._names:
            raise NodeError(
                f"Z-Wave node {node.node_id} has no reading for a {part.role.kind}; see osb discover"
            )
        if self._asleep or node.is_listening is False:
            silent_s = time.time() - node.last_seen.timestamp() if node.last_seen else 0
            self._report(self._names if part.glance or silent_s < CACHE_BELIEVED_S else [])
            if node.is_frequent_listening:
                await self._poll_now_and_then()
            return  # It cannot hear a poll, and reports when it wakes.
        for turn in range(2**62):
            names = [n for n in self._names if n == "power_w" or turn % SLOW_POLL_EVERY == 0]
            # A node that has died says so by an event; one value that cannot be polled is no failure.
            with suppress(NodeError):
                await self._poll(names)
            if node.status != NodeStatus.DEAD:
                self._report(names)
            with suppress(TimeoutError):
                async with asyncio.timeout(part.settings.every_s):
                    await self._switched.wait()
                await asyncio.sleep(POWER_SETTLES_S)
            self._switched.clear()

    async def _poll_now_and_then(self) -> None:
        """A FLiRS node listens in short bursts. It can always be reached, and so never says that it woke."""
        while True:
            try:
                await self._poll(self._names)
            except NodeError:
                await asyncio.sleep(FLIRS_RETRY_S)
                continue
            if self._node.status not in (NodeStatus.ASLEEP, NodeStatus.DEAD):  # or the answer was not awaited
                self._report(self._names)
            await asyncio.sleep(FLIRS_POLL_S)

    async def _steer(self) -> None:
        part = self._part
        await part.heard.wait()
        while True:
            command = await part.next_command()
            try:
                await self._write(await part.undoably(command))
            except NodeError as error:
                part.write_fault = str(error)
                await asyncio.sleep(RETRY_S)
                continue
            part.carried_out(command)
            self._switched.set()

    async def _write(self, values: DeviceCommand) -> None:
        node, fault = self._node, None
        for name, wanted in values.items():
            if name == "level" and values.get("on") is False:
                continue
            if setting := self._channels.setting(name, wanted):
                self._unsure.add(name)
                try:
                    with node_errors(node.node_id):
                        async with asyncio.timeout(ANSWER_S):
                            await node.async_set_value(*setting)
                    if not await self._reads_back(name, wanted):
                        fault = (
                            f"Z-Wave node {node.node_id} did not take its {name}; check its limits and lock"
                        )
                finally:
                    self._unsure.discard(name)
                self._report([] if self._asleep else [name])
            elif name != "level" or "on" not in values:
                what = (
                    "drives a motor"
                    if is_motor(node, self._part.settings.endpoint or 0)
                    else f"takes no {name}"
                )
                fault = f"Z-Wave node {node.node_id} {what}; check the node and endpoint with osb discover"
        self._part.write_fault = fault

    async def _reads_back(self, name: str, wanted: Value) -> bool:
        for wait_s in READ_BACKS_S:
            await asyncio.sleep(wait_s)
            await self._poll([name])
            # The server keeps the command and the question for a sleeping node, until it wakes.
            shown = self._channels.reading(name)
            if self._asleep or (shown is not None and abs(shown - wanted) <= SAME_WITHIN[name]):
                return True
        return False
