"""The signed envelope around each message, and the keys for it, in libsodium's formats."""

import os
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from aggregator.uftp.codec import BadMessageError, document, from_xml, parse, to_xml
from aggregator.uftp.messages import Message
from common.errors import BadInputError
from common.private_files import write_whole
from common.text import read_text

MAX_BYTES = 4 * 2**20
SIGNATURE_BYTES, KEY_BYTES = 64, 32
ENVELOPE_TAGS = 10


class Envelope(NamedTuple):
    """A SignedMessage. Nothing in it is to be believed before `opened`."""

    domain: str
    role: str
    signature: bytes
    xml: bytes

    def opened(self, public_keys: Sequence[str]) -> Message:
        """The keys are in base64. A sender has two while it changes them."""
        for key in public_keys:
            with suppress(InvalidSignature):
                Ed25519PublicKey.from_public_bytes(b64decode(key)).verify(self.signature, self.xml)
                return from_xml(self.xml)
        raise BadMessageError("the signature is not that of the sender's key", 401)


def seal(message: Message, role: str, key: Ed25519PrivateKey) -> bytes:
    """What is posted. `role` is the sender's: AGR or DSO."""
    body = b64encode(key.sign(xml := to_xml(message)) + xml).decode()
    return document(Element("SignedMessage", SenderDomain=message.sender_domain, SenderRole=role, Body=body))


def envelope_of(sealed: bytes) -> Envelope:
    if len(sealed) > MAX_BYTES:
        raise BadMessageError(f"is larger than the limit of {MAX_BYTES} bytes", 413)
    root = parse(sealed, ENVELOPE_TAGS)
    if root.tag != "SignedMessage" or len(root) or {"SenderDomain", "SenderRole", "Body"} - set(root.keys()):
        raise BadMessageError("is no SignedMessage with a SenderDomain, a SenderRole and a Body")
    try:
        body = b64decode("".join(root.attrib["Body"].split()), validate=True)
    except ValueError:
        raise BadMessageError("SignedMessage/Body: is not base64") from None
    domain, role = root.attrib["SenderDomain"], root.attrib["SenderRole"]
    return Envelope(domain, role, body[:SIGNATURE_BYTES], body[SIGNATURE_BYTES:])


def public_key(key: Ed25519PrivateKey) -> str:
    return b64encode(key.public_key().public_bytes_raw()).decode()


def save_key(path: Path, key: Ed25519PrivateKey) -> None:
    write_whole(path, b64encode(key.private_bytes_raw() + key.public_key().public_bytes_raw()) + b"\n")


def load_key(path: Path) -> Ed25519PrivateKey:
    """Only with its public half, since 32 bytes alone could as well be a public key."""
    if not os.path.lexists(path) and os.access(path.parent, os.X_OK):
        raise BadInputError(f"{path}: is missing; make it with osb aggregator uftp key {path}")
    text = read_text(path, 4096)
    with suppress(ValueError):
        both = b64decode("".join(text.split()), validate=True)
        key = Ed25519PrivateKey.from_private_bytes(both[:KEY_BYTES])
        if both[KEY_BYTES:] == key.public_key().public_bytes_raw():
            return key
    raise BadInputError(
        f"{path}: is no secret Ed25519 key of 64 bytes in base64; see osb aggregator uftp key"
    )
