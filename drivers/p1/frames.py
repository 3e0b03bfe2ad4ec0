"""What a meter may send in place of plain telegrams: encrypted ones, or another protocol.

Luxembourg and parts of Austria seal each telegram with AES-GCM, in a DLMS general-glo-ciphering frame.
"""

import re

from drivers.p1.telegram import MAX_TELEGRAM_BYTES, Stream, Telegram

SMARTY_AUTHENTICATION_KEY = "00112233445566778899AABBCCDDEEFF"  # public, and the same for all of Luxembourg
MAX_FRAME_BYTES = MAX_TELEGRAM_BYTES
TAG_BYTES = 12
AUTHENTICATED = 0x10  # in the security byte
DATA_NOTIFICATION = b"\x0f"  # how DLMS's own binary readings begin

_HEADER = re.compile(
    rb"\xdb\x08(?P<title>.{8})(?P<length>\x82..|\x81.|[\x12-\x7f])"
    rb"(?P<security>[\x20\x21\x30\x31])(?P<count>.{4})",
    re.DOTALL,
)
_OTHER_PROTOCOLS = {
    "M-Bus frames, as meters with DLMS do": re.compile(rb"\x68(.)\1\x68[\x08\x53\x73]", re.DOTALL),
    "DLMS in HDLC frames": re.compile(rb"\x7e[\xa0-\xaf].{4,12}\xe6\xe7\x00", re.DOTALL),
    "SML": re.compile(rb"\x1b{4}\x01{4}"),
}
_NOT_READ = "sends {}, which this driver cannot read; use a reader that publishes to MQTT or Home Assistant"


class Receiver:
    """Gives the telegrams of a stream, plain or encrypted."""

    def __init__(self, key: bytes | None = None, authentication_key: bytes = b"") -> None:
        self._key, self._authentication_key = key, authentication_key
        self._plain, self._buffer, self._damaged_frames = Stream(), b"", 0
        self._encrypted = False
        self.unreadable: str | None = None  # why, if what came since the last telegram was recognised

    @property
    def damaged(self) -> int:
        # Among encrypted bytes, some look like a damaged telegram.
        return self._damaged_frames if self._encrypted else self._plain.damaged

    def feed(self, data: bytes) -> list[Telegram]:
        self._buffer += data
        if telegrams := self._plain.feed(data):
            self._buffer, self._encrypted = b"", False
        other = next((name for name, start in _OTHER_PROTOCOLS.items() if start.search(self._buffer)), None)
        telegrams += self._from_frames()
        self._buffer = self._buffer[-MAX_FRAME_BYTES:]
        if telegrams or other:
            self.unreadable = None if telegrams else _NOT_READ.format(other)
        return telegrams

    def _from_frames(self) -> list[Telegram]:
        telegrams, used, header = [], 0, _HEADER.search(self._buffer)
        while header:
            length = int.from_bytes(header["length"][1:] or header["length"])
            self._encrypted, end, found = True, header.end("length") + length, []
            if end <= len(self._buffer):
                found = self._open(header, self._buffer[header.end() : end])
                # A frame that was cut short runs into the next, so only a sound one is skipped whole.
                used = end if found else header.start() + 1
            telegrams += found
            header = _HEADER.search(self._buffer, max(used, header.start() + 1))
        self._buffer = self._buffer[used:]
        return telegrams

    def _open(self, header: re.Match[bytes], sealed: bytes) -> list[Telegram]:
        if self._key is None:
            self.unreadable = (
                "sends encrypted telegrams; ask the grid operator for the key, and put it in the driver"
            )
            return []
        plain, genuine = _decrypt(self._key, self._authentication_key, header, sealed)
        telegrams = Stream().feed(plain + b"\r\n")
        if telegrams and genuine:
            return telegrams
        if telegrams:
            self.unreadable = (
                "sends encrypted telegrams; the key is right, but authentication_key is missing or wrong; "
                "ask the grid operator for it"
            )
        elif genuine and plain.startswith(DATA_NOTIFICATION):
            self.unreadable = _NOT_READ.format("DLMS")
        elif plain[:16].isascii():  # A wrong key leaves nothing but noise.
            self._damaged_frames += 1
        else:
            self.unreadable = (
                "sends encrypted telegrams, and the key is wrong; check it with the grid operator"
            )
        return []


def _decrypt(
    key: bytes, authentication_key: bytes, header: re.Match[bytes], sealed: bytes
) -> tuple[bytes, bool]:
    """The text, and whether its tag is right, if it has one. The text alone tells which key is wrong."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    mode = modes.GCM(header["title"] + header["count"], min_tag_length=TAG_BYTES)
    decryptor = Cipher(algorithms.AES(key), mode).decryptor()
    if not header["security"][0] & AUTHENTICATED:
        return decryptor.update(sealed), True
    decryptor.authenticate_additional_data(header["security"] + authentication_key)
    plain = decryptor.update(sealed[:-TAG_BYTES])
    try:
        decryptor.finalize_with_tag(sealed[-TAG_BYTES:].ljust(TAG_BYTES))
    except InvalidTag:
        return plain, False
    return plain, True
