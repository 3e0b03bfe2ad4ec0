"""Closes the open connections of revoked certificates, on every node."""

import asyncio
import json
import logging
from collections.abc import Container
from contextlib import suppress
from itertools import count
from typing import Any

from nats.aio.client import Client
from nats.errors import Error

from aggregator.authority.cluster.admission import serial_of
from aggregator.authority.cluster.revocations import Revocations

# After a change. Again and again, since another callout may hear of it later, and a node may be away.
SWEEP_AFTER_S, SWEEP_EVERY_S = (3, 10), 60
ROLL_CALL_S, PATIENCE_S = 0.5, 5
PAGE = 500

log = logging.getLogger(__name__)


async def keep_out(system: Client, revocations: Revocations) -> None:
    waits_s = iter(SWEEP_AFTER_S)
    while True:
        if revocations.changed.is_set():
            revocations.changed.clear()
            waits_s = iter(SWEEP_AFTER_S)
        if revocations.serials:
            await _sweep(system, revocations.serials)
        with suppress(TimeoutError):
            async with asyncio.timeout(next(waits_s, SWEEP_EVERY_S)):
                await revocations.changed.wait()


async def _sweep(system: Client, revoked: Container[int | None]) -> None:
    try:
        nodes = await _nodes(system)
    except Error as error:
        log.warning("cannot ask for the nodes: %s", error)
        return
    for node in nodes:
        try:
            for number, user in await _connections(system, node["id"]):
                if serial_of(user) in revoked:
                    await _ask(system, node["id"], "KICK", cid=number)
                    log.info("%s: is revoked, and was put off %s", user.partition("/")[0], node["name"])
        except Error as error:
            log.warning("%s: cannot be searched for revoked certificates: %s", node["name"], error)


async def _nodes(system: Client) -> list[dict[str, Any]]:
    answers = await system.subscribe(inbox := system.new_inbox())
    try:
        await system.publish("$SYS.REQ.SERVER.PING.IDZ", reply=inbox)
        await asyncio.sleep(ROLL_CALL_S)
        heard = [await answers.next_msg() for _ in range(answers.pending_msgs)]
        return [json.loads(answer.data) for answer in heard if answer.data]
    finally:
        await answers.unsubscribe()


async def _connections(system: Client, node: str) -> list[tuple[int, str]]:
    found: list[tuple[int, str]] = []
    for offset in count(0, PAGE):
        answer = await _ask(system, node, "CONNZ", auth=True, offset=offset, limit=PAGE)
        page = answer.get("data", {}).get("connections") or []
        found += [(each["cid"], each.get("authorized_user", "")) for each in page]
        if len(page) < PAGE:
            break
    return found


async def _ask(system: Client, node: str, what: str, **question: object) -> dict[str, Any]:
    answer = await system.request(f"$SYS.REQ.SERVER.{node}.{what}", json.dumps(question).encode(), PATIENCE_S)
    return dict(json.loads(answer.data))
