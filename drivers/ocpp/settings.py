"""The keys of a charger that speaks OCPP."""

import re
import ssl
from abc import ABC
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from common.addresses import host_and_port
from common.errors import SettingError
from drivers.driver import DriverSettings, Files
from drivers.ocpp.limits import LEAST_A, Rating
from drivers.part import Role
from local_control.vocabulary import Number

Secret = Annotated[SecretStr, Field(min_length=1, max_length=200)]


class ChargerSettings(DriverSettings, ABC):
    listen: str = "0.0.0.0:9000"
    id: str
    password: Secret
    connector: Annotated[int, Field(strict=True, ge=1, le=32)] = 1
    cards: Annotated[tuple[Secret, ...], Field(max_length=100)] | None = None  # None lets any car charge
    fallback_a: Annotated[int, Field(strict=True, ge=LEAST_A, le=2000)] | None = None
    every_s: Annotated[Number, Field(ge=1, le=60)] = 5
    cert_file: Path | None = None
    key_file: Path | None = None

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        if host_and_port(listen)[1] == 0:
            raise ValueError("needs a port that the charger can be told, such as 9000")
        return listen

    @field_validator("id")
    @classmethod
    def _identifier(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9*=+|@._ -]{1,48}", name) or not name.strip("."):
            raise ValueError("must be the charger's own id: up to 48 letters, digits or any of *=+|@._-")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def line(self) -> tuple[str, int]:
        return host_and_port(self.listen)

    @property
    def url(self) -> str:
        """What is typed into the charger."""
        host, port = self.line()
        host = "BOX-ADDRESS" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        return f"{'wss' if self.cert_file else 'ws'}://{host}:{port}/{self.id.replace(' ', '%20')}"

    def describe(self) -> str:
        connector = "" if self.connector == 1 else f"connector {self.connector} of the "
        return f"{connector}OCPP charger that calls {self.url}"

    def takes(self, commands: Collection[str]) -> bool:
        return "power_w" in commands

    def implies(self, role: Role) -> dict[str, object]:
        """A car's usual least power is that of one phase."""
        rating = Rating.of(role)
        least_w = rating.power_w(LEAST_A, rating.phases)
        return {"min_charge_w": least_w} if rating.least_w < least_w <= rating.most_w else {}

    def for_kind(self, kind: str) -> Self:
        if kind != "ev":
            raise SettingError("type", 'is for a car\'s charger, which has kind = "ev"')
        return self

    def prepared(self, files: Files, to_run: bool) -> Self:
        paths = {
            key: files.folder / path for key in ("cert_file", "key_file") if (path := getattr(self, key))
        }
        located = self.model_copy(update=paths)
        if not to_run:
            return located
        for key, path in paths.items():
            try:
                path.open("rb").close()
            except OSError as error:
                raise SettingError(key, f"{path} cannot be read: {error.strerror}") from None
        try:
            located.tls_context()
        except ssl.SSLError:
            cause = "must be a PEM certificate that matches a key_file with no passphrase"
            raise SettingError("cert_file", cause) from None
        return located

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.cert_file:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        # The empty password makes an encrypted key an error, and not a prompt.
        context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context
