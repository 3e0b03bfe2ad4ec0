"""A serial port, or a TCP address that stands for one."""

import errno
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from drivers.driver import DriverError


@dataclass(frozen=True)
class Port:
    scheme: str  # "serial" for a path
    place: str  # the path or the host
    number: int = 0

    @classmethod
    def of(cls, url: str, schemes: Collection[str], usual_number: int) -> "Port":
        path = url.removeprefix("serial://")
        if path.startswith("/") and path.isprintable():
            return cls("serial", path)
        try:
            parts = urlsplit(url)
            (parts.hostname or "").encode("idna")
            if parts.scheme in schemes and parts.hostname and parts.path in ("", "/") and parts.port != 0:
                return cls(parts.scheme, parts.hostname, parts.port or usual_number)
        except ValueError:
            pass
        raise ValueError(
            f"must be a serial port such as /dev/ttyUSB0, or look like tcp://host:{usual_number}"
        )

    def __str__(self) -> str:
        return self.place if self.scheme == "serial" else f"{self.place} port {self.number}"

    @property
    def files(self) -> list[Path]:
        return [Path(self.place)] if self.scheme == "serial" else []

    def failure(self, error: Exception) -> DriverError:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number and number > 0 else str(error) or "no answer"
        advice = "check the address, and that the device is on the network"
        if self.scheme == "serial":
            advice = {
                errno.ENOENT: "plug it in, and look for its name under /dev/serial/by-id",
                errno.EACCES: "add this user to the group dialout",
                errno.EAGAIN: "another program has the port; stop that first",
            }.get(number or 0, "check the cable")
        return DriverError(f"{self}: {cause}; {advice}")
