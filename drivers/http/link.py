"""A profile's registers on a device's web server. aiohttp's errors end here."""

import json
from collections.abc import Collection, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

import aiohttp

from drivers.http.profile import HttpProfile
from drivers.json_paths import at
from drivers.ports import Port
from drivers.profiles.profile import Raw
from drivers.profiles.steering import RefusedError, UnitError
from drivers.profiles.turns import Turns

MAX_BYTES = 65_536  # of an answer


def new_session() -> aiohttp.ClientSession:
    """With one connection: the web server in a small device has few to give."""
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=1), cookie_jar=aiohttp.DummyCookieJar())


class HttpLink:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        turns: Turns,
        port: Port,
        profile: HttpProfile,
        headers: Mapping[str, str],
        timeout_s: float,
    ) -> None:
        self._session, self._turns, self._port, self._profile = session, turns, port, profile
        self._headers, self._timeout = headers, aiohttp.ClientTimeout(timeout_s)
        host = f"[{port.place}]" if ":" in port.place else port.place
        self._origin = f"{port.scheme}://{host}:{port.number}"

    def undisturbed(self) -> AbstractAsyncContextManager[None]:
        return self._turns.kept()

    async def read(self, names: Collection[str]) -> dict[str, Raw]:
        registers = {name: self._profile.registers[name] for name in names}
        addresses = sorted({register.get for register in registers.values() if register.get})
        documents = {address: self._parsed(address, await self._ask(address)) for address in addresses}
        return {name: at(each.path, documents[each.get]) for name, each in registers.items() if each.get}

    async def write(self, values: Mapping[str, Raw]) -> None:
        body: dict[str, Any] = {}
        for name, value in values.items():
            register, table = self._profile.registers[name], body
            for key in register.body_keys[:-1]:
                table = table.setdefault(key, {})
            table[register.body_keys[-1]] = value
        assert register.post
        answer = await self._ask(register.post, body)
        for path, text in self._profile.http.success.items():
            if at(path, self._parsed(register.post, answer)) != text:
                raise RefusedError(f"{self._port}: {register.post} refused the write; check the profile")

    async def _ask(self, address: str, body: object = None) -> bytes:
        try:
            async with (
                self._turns.request(),
                self._session.request(
                    "GET" if body is None else "POST",
                    self._origin + address,
                    json=body,
                    headers=self._headers,
                    timeout=self._timeout,
                    allow_redirects=False,
                ) as response,
            ):
                self._check(address, response.status)
                answer = b""
                while chunk := await response.content.read(MAX_BYTES):
                    if len(answer := answer + chunk) > MAX_BYTES:
                        raise UnitError(f"{self._port}: {address} gives more than {MAX_BYTES // 1024} KiB")
                return answer
        except aiohttp.ClientSSLError:
            raise UnitError(f"{self._port}: no trusted TLS connection; check the url") from None
        except aiohttp.ClientConnectorError as error:
            raise self._port.failure(error.os_error) from None
        except (aiohttp.ClientError, TimeoutError):
            raise UnitError(
                f"{self._port}: {address} does not answer; check the url and the network"
            ) from None

    def _check(self, address: str, status: int) -> None:
        if status in (401, 403):
            raise UnitError(f"{self._port}: the login was refused; check the driver's username and password")
        if status >= 500 or status in (408, 429):
            raise UnitError(
                f"{self._port}: {address} fails with status {status}; restart the device if it lasts"
            )
        if status >= 300:
            raise RefusedError(
                f"{self._port}: {address} gives status {status}; check the url and the profile"
            )

    def _parsed(self, address: str, answer: bytes) -> Any:
        try:
            return json.loads(answer)
        except (ValueError, RecursionError):
            raise UnitError(f"{self._port}: {address} gives no JSON; check the url and the profile") from None
