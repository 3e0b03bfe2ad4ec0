"""Batteries and other devices that a profile reaches over HTTP."""

import base64
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Self

import aiohttp
from pydantic import SecretStr, field_validator, model_validator

from common.errors import SettingError
from drivers.driver import Files, together
from drivers.http.link import HttpLink, new_session
from drivers.http.profile import BUILT_IN, HttpProfile
from drivers.part import Part
from drivers.ports import Port
from drivers.profiles.serving import serve_device
from drivers.profiles.settings import ProfileSettings, Timeout
from drivers.profiles.turns import Turns

PORTS = {"http": 80, "https": 443}


def _port_of(url: str) -> Port:
    return Port.of(url, PORTS, PORTS.get(url.partition(":")[0].lower(), 0))


class HttpSettings(ProfileSettings):
    url: str
    username: str | None = None
    password: SecretStr | None = None
    timeout_s: Timeout = 5

    @field_validator("url")
    @classmethod
    def _a_host(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("must hold no login; use the keys username and password")
        try:
            if _port_of(url).scheme in PORTS and not set(url) & set("?# "):
                return url
        except ValueError:
            pass
        raise ValueError("must look like http://host or http://host:8080, with nothing after it")

    @model_validator(mode="after")
    def _a_whole_login(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together")
        if ":" in (self.username or ""):
            raise ValueError("username must have no colon in it")
        return self

    def line(self) -> Port:
        return _port_of(self.url)

    def describe(self) -> str:
        name = self._sectioned.name if self._sectioned else self.profile
        return f"{name} over HTTP at {self.line()}{self._device.if_the_box_dies() if self._device else ''}"

    def prepared(self, files: Files, to_run: bool) -> Self:
        if (name := self.profile.lower()) not in BUILT_IN and not name.endswith(".toml"):
            raise SettingError("profile", f"must be {', '.join([*BUILT_IN, 'or a .toml file of your own'])}")
        profile = files.read(BUILT_IN.get(name) or files.folder / self.profile, HttpProfile)
        if profile.http.login and self.username is None:
            raise SettingError("username", f"is missing; {profile.name} needs a username and a password")
        return self.with_profile(profile, profile.http.model_dump(include={"timeout_s", "every_s"}))

    def needs_proof(self) -> str | None:
        return self._device.digest(self.invert) if self._device else None

    @asynccontextmanager
    async def linked(self) -> AsyncIterator[HttpLink]:
        async with new_session() as session:
            yield self._link(session, Turns())

    @classmethod
    async def serve(cls, parts: Sequence[Part["HttpSettings"]]) -> None:
        async with new_session() as session:
            turns, failures = Turns(), dict.fromkeys(parts, 0)
            await together(
                *(serve_device(part.settings._link(session, turns), part, failures) for part in parts)
            )

    def _link(self, session: aiohttp.ClientSession, turns: Turns) -> HttpLink:
        assert isinstance(self._sectioned, HttpProfile)
        headers = {}
        if self.password is not None:
            login = f"{self.username}:{self.password.get_secret_value()}".encode()
            headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        return HttpLink(session, turns, self.line(), self._sectioned, headers, self.timeout_s)
