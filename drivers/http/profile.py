"""A profile over HTTP: its table `http`, and registers that are fields of JSON documents."""

import math
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from drivers.json_paths import as_number
from drivers.profiles.profile import MOST_REGISTERS, DeviceProfile, ProfileRegister, Raw, refuse
from drivers.profiles.sections import FOLDED, Name
from drivers.profiles.settings import Interval, Timeout
from local_control.vocabulary import ANY_CASE, Settings

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("profiles").glob("*.toml"))}
MOST_TEXT = 256


def _on_the_device(address: str) -> str:
    """Nothing in a profile may send the login to another host."""
    if not re.fullmatch(r"/(?!/)[\w\-./?=&%:,~]{0,255}", address, re.ASCII):
        raise ValueError("must be an address on the device, such as /api/status")
    return address


Address = Annotated[str, AfterValidator(_on_the_device)]
JsonPath = Annotated[str, Field(min_length=1, max_length=MOST_TEXT)]


class Http(Settings):
    timeout_s: Timeout | None = None
    every_s: Interval | None = None
    login: StrictBool = False
    success: Annotated[dict[JsonPath, str], Field(max_length=4)] = {}  # noqa: RUF012


class HttpRegister(ProfileRegister):
    get: Address | None = None
    post: Address | None = None
    path: JsonPath
    post_path: JsonPath | None = None
    type: Annotated[Literal["number", "integer", "text"], ANY_CASE] = "number"

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if not (self.get or self.post):
            raise ValueError("needs get or post")
        return self

    @property
    def body_keys(self) -> list[str]:
        return (self.post_path or self.path).split(".")

    @property
    def place(self) -> str:
        return f"{self.post} {self.post_path or self.path}"

    @property
    def readable(self) -> bool:
        return self.get is not None

    @property
    def writable(self) -> bool:
        return self.post is not None

    @property
    def is_text(self) -> bool:
        return self.type == "text"

    def follows(self, other: Self) -> bool:
        return self.post == other.post

    def decode(self, raw: Raw) -> float | str | None:
        if self.is_text:
            return raw if isinstance(raw, str) and len(raw) <= MOST_TEXT else None
        number = float(raw) if isinstance(raw, bool) else as_number(raw)
        return number if number is not None and math.isfinite(number) and self.holds(number) else None

    def encode(self, value: float | str) -> Raw:
        number = round(float(value), 0 if self.type == "integer" else 4)
        if not (math.isfinite(number) and self.holds(number)):
            raise ValueError(f"the value is not valid for {self.path}")
        return int(number) if number == int(number) else number


class HttpProfile(DeviceProfile):
    http: Http = Http()
    registers: Annotated[dict[Name, HttpRegister], FOLDED, Field(min_length=1, max_length=MOST_REGISTERS)]

    @model_validator(mode="after")
    def _fits_the_protocol(self) -> Self:
        for kind, section in self.sections.items():
            if section.unit is not None:
                refuse((kind, "unit"), "is only for Modbus")
            for step in section.every_step():
                paths = [".".join([*self.registers[name].body_keys, ""]) for name in step.registers]
                if sum(one.startswith(other) for one in paths for other in paths) > len(paths):
                    refuse((kind, "steps"), f"{' and '.join(step.registers)} overlap in one body")
        return self

    def manner(self) -> Hashable:
        return tuple(sorted(self.http.success.items()))
