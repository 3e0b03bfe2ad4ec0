"""The signed tokens in which a node asks the callout, and is answered."""

import base64
import json
import secrets
import time
from typing import Any

import nkeys


class Issuer:
    """The key by which nodes know the callout's answers."""

    def __init__(self, seed: str) -> None:
        self._pair = nkeys.from_seed(seed.encode())
        self.public_key: str = self._pair.public_key.decode()

    @staticmethod
    def new_seed() -> str:
        return str(nkeys.encode_seed(secrets.token_bytes(32), nkeys.PREFIX_BYTE_ACCOUNT).decode())

    def sign(self, kind: str, body: dict[str, Any], **claims: object) -> str:
        claims |= {
            "iss": self.public_key,
            "iat": int(time.time()),
            "nats": body | {"type": kind, "version": 2},
        }
        parts = {"typ": "JWT", "alg": "ed25519-nkey"}, claims
        signed = b".".join(_encoded(json.dumps(part).encode()) for part in parts)
        return (signed + b"." + _encoded(self._pair.sign(signed))).decode()


def body_of(token: bytes) -> dict[str, Any]:
    """Its signature is not checked: only a node can publish in the callout's account."""
    return dict(json.loads(base64.urlsafe_b64decode(token.split(b".")[1] + b"=="))["nats"])


def _encoded(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")
