"""Where an MQTT broker is, and how to be let in."""

import ssl
from pathlib import Path
from typing import Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator, model_validator

from common.addresses import is_loopback
from common.errors import SettingError
from common.toml_file import TomlFile
from local_control.vocabulary import Settings

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FILES = ("ca_file", "cert_file", "key_file")


class Broker(Settings):
    url: str
    mqtt_version: Literal["5", "3.1.1"] = "5"  # 5 falls back to 3.1.1 by itself, but that can take a while
    username: str | None = None
    password: SecretStr | None = None
    ca_file: Path | None = None  # without it, the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None

    @field_validator("url")
    @classmethod
    def _well_formed(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            sound = parts.scheme in _PORTS and parts.hostname and parts.port != 0 and parts.path in ("", "/")
            (parts.hostname or "").encode("idna")
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("must look like mqtts://host:8883 or mqtt://host:1883")
        if parts.username is not None:
            raise ValueError("must hold no login; use the keys username and password")
        return url

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("certificates are set, but url does not start with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password and not self.username:
            raise ValueError("password needs username")
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    def describe(self) -> str:
        security = (
            "TLS with a client certificate" if self.cert_file else "TLS" if self.tls else "not encrypted"
        )
        return f"{self.host} port {self.port}, {security}"

    def located(self, folder: Path, to_run: bool) -> Self:
        """With relative paths taken from `folder`. `to_run` also asks that the files can be loaded."""
        broker = self.model_copy(
            update={key: folder / path for key in _FILES if (path := getattr(self, key))}
        )
        if to_run and (problem := broker.tls_problem()):
            raise SettingError(*problem)
        return broker

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            # The empty password makes an encrypted key an error, and not a prompt.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context

    def tls_problem(self) -> tuple[str, str] | None:
        """The key whose file cannot be used, and why."""
        for key in _FILES:
            try:
                if path := getattr(self, key):
                    path.open("rb").close()
            except OSError as error:
                return key, f"{path} cannot be read: {error.strerror}"
        key, cause = "ca_file", "holds no PEM certificate"
        try:
            if self.ca_file:
                ssl.create_default_context(cafile=self.ca_file)
            key, cause = "cert_file", "must be a PEM certificate that matches a key_file with no passphrase"
            if self.cert_file:
                self.tls_context()
        except ssl.SSLError:
            return key, cause
        return None


class EncryptedBroker(Broker):
    allow_plaintext: bool = False

    @model_validator(mode="after")
    def _encrypted(self) -> Self:
        if not (self.tls or self.allow_plaintext or is_loopback(self.host)):
            raise ValueError("url is not encrypted; use mqtts://, or set allow_plaintext = true")
        return self


B = TypeVar("B", bound=Broker)


def located(file: TomlFile, key: str, broker: B, to_run: bool) -> B:
    try:
        return broker.located(file.path.parent, to_run)
    except SettingError as error:
        raise file.error((key, error.key), str(error)) from None
