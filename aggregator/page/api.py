"""The operator's page and API. Everything but the page's own files needs the login or the API key."""

import asyncio
import hmac
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from aggregator.controller import PoolController
from aggregator.orders import RefusedOrderError, ServiceOrder, cause_of
from aggregator.pool.offers import FIELDS, UP_PRICE
from aggregator.service import MAX_ORDER_BYTES, Service
from common.access import Access
from common.web import Login, RefusedError, admit, file_routes, refuse_other_sites
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of

COOKIE = "osb_operator"
MOST_LISTED = 50


def application(running: Service, access: Access) -> web.Application:
    api, files = _Api(running, access), file_routes(Path(__file__).with_name("static"))
    public = {"/api/session", *(each.path for each in files)}

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            refuse_other_sites(request)
            if request.path not in public and not api.admitted(request):
                raise RefusedError("login", "log in first, or send the API key", status=401)
            return await handler(request)
        except RefusedError as refused:
            return web.json_response(refused.refusal, status=refused.status)
        except (RefusedOrderError, ValidationError) as error:
            cause = cause_of(error) if isinstance(error, ValidationError) else str(error)
            return web.json_response(RefusedError("invalid", cause).refusal, status=422)

    made = web.Application(middlewares=[guarded], client_max_size=MAX_ORDER_BYTES)
    made.add_routes([*files, web.route("*", "/api/session", api.session), web.get("/api/pool", api.pool)])
    made.add_routes(
        [web.post("/api/{kind:setpoint|order}", api.told), web.get("/api/homes/{name}", api.home)]
    )
    return made


class _Api:
    def __init__(self, running: Service, access: Access) -> None:
        self._running, self._controller, self._access, self._hashing = (
            running,
            running.controller,
            access,
            asyncio.Lock(),
        )

    def admitted(self, request: web.Request) -> bool:
        key, shown = self._controller.settings.web.api_key, request.headers.get("Authorization", "")
        if key and hmac.compare_digest(
            shown.encode(errors="replace"), f"Bearer {key.get_secret_value()}".encode()
        ):
            return True
        return self._access.admits(request.cookies.get(COOKIE, ""))

    async def session(self, request: web.Request) -> web.Response:
        if request.method == "POST":
            body = Login.model_validate_json(await request.read())
            async with self._hashing:
                raise await admit(self._access, request, body, COOKIE)
        if request.method == "DELETE":
            self._access.log_out(request.cookies.get(COOKIE, ""))
        return web.json_response(
            {"admitted": self.admitted(request), "has_password": self._access.has_password}
        )

    async def told(self, request: web.Request) -> web.Response:
        return web.json_response(self._running.tell(request.match_info["kind"], await request.read()))

    async def pool(self, request: web.Request) -> web.Response:
        if (group := request.query.get("group") or None) and group not in self._controller.settings.groups:
            raise RefusedError("unknown", "there is no such group", status=404)
        overview = _overview(self._controller, group, self._running.now())
        return web.json_response(overview | {"connected": self._running.link.connected})

    async def home(self, request: web.Request) -> web.Response:
        if (place := self._controller.pool.places.get(request.match_info["name"])) is None:
            raise RefusedError("unknown", "there is no such home", status=404)
        return web.json_response(_home(self._controller, place, self._running.now()))


def _overview(controller: PoolController, group: str | None, time: float) -> dict[str, Any]:
    pool, slots = controller.pool, range(slot_of(time), slot_of(time) + SLOTS_PER_DAY)
    homes = pool.group(group)
    sums = pool.sums(slots, available := homes & pool.available(time))
    troubled = [
        (place, concerns)
        for place in np.flatnonzero(homes).tolist()
        if (concerns := pool.concerns(place, time))
    ]
    return {
        "name": controller.settings.pool.name,
        "timezone": controller.settings.pool.timezone,
        "groups": list(controller.settings.groups),
        "state": controller.state(time - controller.now(0)),
        "homes": int(homes.sum()),
        "available": int(available.sum()),
        "band": {
            "start": slots.start * SLOT_S,
            **dict(zip(FIELDS[:UP_PRICE], sums.T.round().tolist(), strict=False)),
        },
        "trace": [[round(value) for value in point] for point in controller.trace],
        "troubled": len(troubled),
        "attention": [
            {"home": pool.members[place].name, "concerns": words} for place, words in troubled[:MOST_LISTED]
        ],
        "orders": [
            live.order.model_dump(mode="json", exclude_none=True)
            | live.answer
            | {"refused": len(live.refusals)}
            for live in controller.live.values()
            if isinstance(live.order, ServiceOrder)
        ],
    }


def _home(controller: PoolController, place: int, time: float) -> dict[str, Any]:
    pool, member = controller.pool, controller.pool.members[place]
    rows = [
        row for slot in range(SLOTS_PER_DAY) if (row := pool.row(place, slot_of(time) + slot)) is not None
    ]
    series = np.reshape(rows, (-1, len(FIELDS))).T.astype(float).round(4).tolist()
    return {
        "home": member.name,
        "version": member.version,
        "groups": controller.settings.groups_of(member.name),
        "available": bool(pool.available(time)[place]),
        "concerns": pool.concerns(place, time),
        "reliability": round(float(pool.reliability[place]), 3),
        "used_h": round(float(pool.used_h[place]), 3),
        "offer": {
            "id": member.offer,
            "start": slot_of(time) * SLOT_S,
            **dict(zip(FIELDS, series, strict=True)),
        },
    }
