"""What a box and the cooperative's authority say to each other."""

import base64
import hashlib
import re
import zlib
from typing import Annotated, NamedTuple, Self

from pydantic import BaseModel, Field

GATEWAY_ID = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
HOST = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
PART_BYTES = 16
MAX_MESSAGE_BYTES = 8192


def fingerprint(certificate_der: bytes) -> bytes:
    return hashlib.sha256(certificate_der).digest()[:PART_BYTES]


class Token(NamedTuple):
    """Where the authority is, how to know it, and a secret that it takes once."""

    address: str
    fingerprint: bytes
    secret: bytes

    def __str__(self) -> str:
        body = self.fingerprint + self.secret
        check = zlib.crc32(self.address.encode() + body).to_bytes(4)[:3]
        return f"{self.address}/{base64.b32encode(body + check).decode().lower()}"

    @classmethod
    def read(cls, typed: str) -> Self:
        text = "".join(typed.lower().split()).removeprefix("https://")
        if not (
            found := re.fullmatch(
                rf"(?P<address>{HOST}:\d{{1,5}})/(?P<letters>[a-z2-7]{{56}})", text, re.ASCII
            )
        ):
            raise ValueError("must be a host and port, a slash, and 56 letters and digits; copy all of it")
        body = base64.b32decode(found["letters"].upper())
        token = cls(found["address"], body[:PART_BYTES], body[PART_BYTES : 2 * PART_BYTES])
        if str(token) != text:
            raise ValueError("has a typing mistake; copy it again")
        return token


class Application(BaseModel, defer_build=True):
    request: str  # a certificate request, in PEM
    secret: str = ""  # the token's, in hexadecimal; a renewal has none


class Grant(BaseModel, defer_build=True):
    id: Annotated[str, Field(pattern=f"^{GATEWAY_ID}$")]
    certificate: str
    broker: str
