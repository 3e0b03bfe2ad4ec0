"""The port that chargers call, and who is let in."""

import asyncio
import base64
import hmac
import logging
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pkgutil import resolve_name

from aiohttp import hdrs, web

from drivers.driver import DriverError
from drivers.ocpp.limits import fallback_a
from drivers.ocpp.settings import ChargerSettings
from drivers.ocpp.station import Station
from drivers.part import Part

log = logging.getLogger(__name__)
# aiohttp would log each malformed request, headers and all.
_unheard = logging.Logger("unheard", logging.CRITICAL + 1)

# A charger that offers both gets the first. Each is imported when a charger speaks it.
DIALECTS = {"ocpp1.6": "drivers.ocpp.v16:V16", "ocpp2.0.1": "drivers.ocpp.v201:V201"}
LARGEST_FRAME = 64 * 1024
PING_S = 60
FIRST_CALL_S = 60
LOG_IN_S = 10  # a connection that is no charger's is closed in twice this time
MOST_STRANGERS = 32  # such connections at a time
WARN_EVERY_S = 60


async def serve(parts: Sequence[Part[ChargerSettings]]) -> None:
    settings, door = parts[0].settings, _Door(_stations(parts))
    server = web.Server(door.answer, access_log=None, logger=_unheard)

    def accept() -> asyncio.Protocol:
        # The oldest make room, so that a crowd can neither use up the box's files nor keep a charger out.
        for stranger in door.strangers(server)[: -MOST_STRANGERS + 1]:
            stranger.force_close()
        return server()

    try:
        tls = settings.tls_context()
        listener = await asyncio.get_running_loop().create_server(
            accept, *settings.line(), ssl=tls, ssl_handshake_timeout=LOG_IN_S if tls else None
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        advice = "stop what has that port, such as a running agent, or set another address as listen"
        raise DriverError(f"cannot listen for chargers at {settings.listen}: {cause}; {advice}") from None
    for part in parts:
        part.fault = None
    try:
        await door.watch(server)
    finally:
        listener.close()
        for station in door.stations.values():
            station.hang_up()
        await server.shutdown(0.5)


def _stations(parts: Sequence[Part[ChargerSettings]]) -> dict[str, Station]:
    if len({(part.settings.cert_file, part.settings.key_file) for part in parts}) > 1:
        raise DriverError("chargers on one port need the same cert_file and key_file")
    by_id: dict[str, dict[Part[ChargerSettings], int]] = {}
    for place, part in enumerate(parts):
        settings, others = part.settings, by_id.setdefault(part.settings.id, {})
        if any(
            o.settings.connector == settings.connector or o.settings.password != settings.password
            for o in others
        ):
            raise DriverError(
                f"devices with the id {settings.id} need the same password, and each a connector"
            )
        others[part] = settings.fallback_a or fallback_a(part.role, place, len(parts))
    return {name: Station(fallbacks_a) for name, fallbacks_a in by_id.items()}


class _Door:
    def __init__(self, stations: dict[str, Station]) -> None:
        self.stations = stations
        self._admitted: set[web.RequestHandler] = set()
        self._warned_at: dict[str, float] = {}

    def strangers(self, server: web.Server) -> list[web.RequestHandler]:
        return [each for each in server.connections if each.transport and each not in self._admitted]

    async def watch(self, server: web.Server) -> None:
        began, lingering = time.monotonic(), list[web.RequestHandler]()
        while True:
            await asyncio.sleep(LOG_IN_S)
            for stranger in set(lingering) & set(lingering := self.strangers(server)):
                stranger.force_close()
            for station in self.stations.values():
                silent = not (station.online or station.parts[0].fault)
                if silent and time.monotonic() - began >= FIRST_CALL_S:
                    url = station.settings.url
                    station.fail(f"the charger has not called; in its OCPP settings, set the address {url}")

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        # Chargers add their id to the address, also if it has been typed there already.
        name = request.path.rstrip("/").rpartition("/")[2]
        if not (station := self.stations.get(name)):
            if hdrs.SEC_WEBSOCKET_KEY in request.headers:
                self._warn("", f"a charger calls with the id {name[:48]!r}, which no device has")
            return web.Response(status=404)
        if not _logs_in(request.headers.get(hdrs.AUTHORIZATION, ""), station.settings):
            # Some try without a password first, and give it when they are asked.
            self._refuse(station, f"with a wrong password, or none; set its user to {name}, and its password")
            return web.Response(status=401, headers={hdrs.WWW_AUTHENTICATE: 'Basic realm="OCPP"'})
        offers = ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ["ocpp1.6"]))
        offered = {each.strip() for each in offers.split(",")}
        if not (protocol := next((each for each in DIALECTS if each in offered), None)):
            self._refuse(station, "in a version that the box does not speak; set it to OCPP 1.6J or 2.0.1")
            return web.Response(status=400)
        socket = web.WebSocketResponse(
            protocols=[protocol], max_msg_size=LARGEST_FRAME, compress=False, heartbeat=PING_S, timeout=1
        )
        await socket.prepare(request)
        self._admitted.add(request.protocol)
        try:
            await station.serve(socket, resolve_name(DIALECTS[protocol]))
        finally:
            self._admitted.discard(request.protocol)
        return socket

    def _refuse(self, station: Station, how: str) -> None:
        """Anybody can call with a charger's id, so it is no fault of one that is connected."""
        self._warn(station.settings.id, f"{station.parts[0].role.device}: a charger calls {how}")
        if not (station.online or station.parts[0].glance):
            station.fail(f"the charger calls {how}")

    def _warn(self, about: str, text: str) -> None:
        if about not in self._warned_at or time.monotonic() - self._warned_at[about] >= WARN_EVERY_S:
            self._warned_at[about] = time.monotonic()
            log.warning("%s", text)


def _logs_in(header: str, settings: ChargerSettings) -> bool:
    scheme, _, encoded = header.strip().partition(" ")
    password, given = settings.password.get_secret_value(), b""
    passwords = [password.encode()]
    with suppress(ValueError):
        given = base64.b64decode(encoded)
        passwords.append(bytes.fromhex(password))  # by 1.6, a key is typed in hexadecimal and sent as bytes
    logins = [b":".join([settings.id.encode(), each]) for each in passwords]
    return scheme.lower() == "basic" and any(hmac.compare_digest(given, each) for each in logins)
