"""Adds a node to the network, and takes one out."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from typing import Any

from zwave_js_server.const import InclusionStrategy
from zwave_js_server.exceptions import BaseZwaveJSServerError
from zwave_js_server.model.controller import Controller
from zwave_js_server.model.node import Node

from drivers.driver import DriverError

INTERVIEW_S = 120
SECURING_S = 240  # the protocol's own limit for entering a PIN

Event = dict[str, Any]


def is_pin(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{5}", text)) and int(text) <= 0xFFFF


def _listen(controller: Controller, listeners: ExitStack, *names: str) -> asyncio.Queue[Event]:
    events = asyncio.Queue[Event]()
    for name in names:
        listeners.callback(controller.on(name, events.put_nowait))
    return events


async def include(
    controller: Controller, pin_for: Callable[[str], Awaitable[str]], patience_s: float
) -> Node:
    """With the best security that the node has. `pin_for` gets the rest of its key, to check on its label."""
    names = (
        "grant security classes",
        "validate dsk and enter pin",
        "node found",
        "node added",
        "inclusion failed",
    )
    with ExitStack() as listeners:
        events = _listen(controller, listeners, *names)
        if not await controller.async_begin_inclusion(InclusionStrategy.DEFAULT):
            raise DriverError("the Z-Wave controller is already pairing or unpairing; try again in a minute")
        try:
            async with asyncio.timeout(patience_s) as limit:
                while (event := await events.get())["event"] != "node added":
                    limit.reschedule(asyncio.get_running_loop().time() + SECURING_S)
                    await _answer(controller, event, pin_for)
        except TimeoutError:
            raise DriverError(
                "no device asked to join; if it was ever paired, run osb unpair first"
            ) from None
        finally:
            with suppress(BaseZwaveJSServerError):
                await controller.async_stop_inclusion()
        node: Node = event["node"]
        if event["result"].get("lowSecurity"):
            raise DriverError(
                f"node {node.node_id} joined without its security, most likely by a wrong PIN; "
                "run osb unpair, and pair it again"
            )
        ready = asyncio.Event()
        listeners.callback(node.on("ready", lambda _: ready.set()))
        with suppress(TimeoutError):
            async with asyncio.timeout(0 if node.ready else INTERVIEW_S):
                await ready.wait()
        return node


async def _answer(controller: Controller, event: Event, pin_for: Callable[[str], Awaitable[str]]) -> None:
    if event["event"] == "grant security classes":
        await controller.async_grant_security_classes(event["requested_grant"])
    elif event["event"] == "validate dsk and enter pin":
        await controller.async_validate_dsk_and_enter_pin(await pin_for(event["dsk"]))
    elif event["event"] == "inclusion failed":
        raise DriverError("pairing failed; bring the device closer to the box, and try again")


async def exclude(controller: Controller, patience_s: float) -> int | None:
    """The number of the node that left, or None if it belonged to another network."""
    with ExitStack() as listeners:
        events = _listen(controller, listeners, "node removed", "exclusion stopped", "exclusion failed")
        if not await controller.async_begin_exclusion():
            raise DriverError("the Z-Wave controller is already pairing or unpairing; try again in a minute")
        stopped = False
        try:
            async with asyncio.timeout(patience_s) as limit:
                while (event := await events.get())["event"] == "exclusion stopped":
                    stopped = True  # The server may name the node just after this.
                    limit.reschedule(asyncio.get_running_loop().time() + 2)
        except TimeoutError:
            if stopped:
                return None
            raise DriverError("no device asked to leave; press its button as its manual says") from None
        finally:
            with suppress(BaseZwaveJSServerError):
                await controller.async_stop_exclusion()
        if event["event"] == "exclusion failed":
            raise DriverError("unpairing failed; bring the device closer to the box, and try again")
        return int(event["node"].node_id)
