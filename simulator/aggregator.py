"""The demo's aggregator. It knows the gateway only by its MQTT messages, and the visitor operates it."""

import asyncio
import json
from collections import deque
from pathlib import Path
from typing import Any

from aiohttp import web

from agent.running_box import Panel
from common.broker import Broker
from common.clock import Clock
from drivers.mqtt.session import Session
from local_control.messages import Ack, Offer, Report
from local_control.vocabulary import SLOT_S, slot_of, utc
from simulator.forecasts import forecasts
from simulator.world import HOUR_S, World

LEAST_WINDOW_S = 600  # with less of the slot left, an activation starts in the next
LEAST_REQUEST_W = 100
SHOWN = 3


class Aggregator:
    def __init__(self, broker: Broker, gateway_id: str, world: World, clock: Clock) -> None:
        self._prefix, self._world, self._clock = f"osb/v1/{gateway_id}/", world, clock
        topics = [self._prefix + message.topic for message in (Offer, Ack, Report)]
        self._session = Session(broker, topics, self._receive)
        self.offer: Offer | None = None
        self._requests = deque[dict[str, Any]](maxlen=SHOWN)
        self._count = 0

    @property
    def ready(self) -> bool:
        return self.offer is not None and self.offer.min_w != self.offer.max_w

    async def run(self) -> None:
        await asyncio.gather(self._session.run(), self._send_forecasts())

    def panel(self) -> Panel:
        async def script(_: web.Request) -> web.FileResponse:
            return web.FileResponse(Path(__file__).with_name("panel.js"))

        async def requests(_: web.Request) -> web.Response:
            return web.json_response(list(self._requests))

        routes = [web.get("/demo/panel.js", script), web.get("/demo/requests", requests)]
        return Panel("/demo/panel.js", [*routes, web.post("/demo/{side:up|down}", self._activate)])

    async def _activate(self, request: web.Request) -> web.Response:
        side, offer, now = request.match_info["side"], self.offer, self._clock.now()
        if offer is None:
            raise web.HTTPConflict(text="The home has made no offer yet.")
        # A slot that is already asked for keeps its request, so that each has a report of its own.
        earliest = max([slot_of(now + LEAST_WINDOW_S), *(slot_of(r["start"]) + 1 for r in self._requests)])
        first, limits = slot_of(offer.start.timestamp()), offer.min_w if side == "up" else offer.max_w
        for index in range(earliest - first, len(limits)):
            if (asked_w := abs(limits[index] - offer.baseline_w[index])) >= LEAST_REQUEST_W:
                break
        else:
            raise web.HTTPConflict(text="The home offers nothing in that direction.")
        start, end = max((first + index) * SLOT_S, int(now)), (first + index + 1) * SLOT_S
        self._count += 1
        name, times = f"visitor-{self._count}", {"start": utc(start).isoformat(), "end": utc(end).isoformat()}
        self._send({"type": "activate", "id": name, "offer": offer.id, side: 1.0, **times})
        self._requests.append({"id": name, "side": side, "asked_w": asked_w, "start": start, "end": end})
        return web.json_response(self._requests[-1])

    async def _send_forecasts(self) -> None:
        sent_at = self._clock.now()
        while True:
            await asyncio.sleep(1)
            if self._clock.now() - sent_at >= 6 * HOUR_S:
                sent_at = self._clock.now()
                for command in forecasts(self._world, sent_at):
                    self._send(command)

    def _send(self, command: dict[str, Any]) -> None:
        self._session.publish(self._prefix + "command", json.dumps(command))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._prefix + Offer.topic:
            self.offer = Offer.model_validate_json(payload)
        elif topic in (self._prefix + Ack.topic, self._prefix + Report.topic):
            message = json.loads(payload)
            for request in self._requests:
                if request["id"] in message.get("commands", [message.get("id")]):
                    request[topic.removeprefix(self._prefix)] = message
