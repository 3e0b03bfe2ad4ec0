"""Host names and ports."""

import ipaddress
from urllib.parse import urlsplit

from pydantic import field_validator

from local_control.vocabulary import Settings


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_and_port(listen: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{listen}")
        if parts.hostname and parts.port is not None and not parts.path:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError(f'must be a host and a port, such as "127.0.0.1:8080", not {listen!r}')


class Listener(Settings):
    listen: str = "127.0.0.1:8080"

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        host_and_port(listen)
        return listen

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)
