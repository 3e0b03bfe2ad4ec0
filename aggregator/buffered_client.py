"""paho's client, with buffers. It asks the system for each byte of a header, and for each packet it sends."""

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

CHUNK_BYTES = 262_144


class BufferedClient(paho.Client):
    """For one connection. It uses private methods, which is safe while paho's version is pinned."""

    _read, _at = b"", 0
    _unsent: bytearray | None = None
    _stalled = b""  # TLS must be offered the very same bytes again.

    @property
    def has_read_ahead(self) -> bool:
        """The system no longer shows these bytes, nor those that TLS holds."""
        return self._at < len(self._read) or bool(getattr(self.socket(), "pending", int)())

    def _sock_recv(self, bufsize: int) -> bytes:
        if (at := self._at) >= len(self._read):
            self._read, at = super()._sock_recv(CHUNK_BYTES), 0
        self._at = at + bufsize
        return self._read[at : at + bufsize]

    def _sock_send(self, buf: bytes | bytearray) -> int:
        if self._unsent is None:
            return super()._sock_send(buf)
        self._unsent += buf
        if buf[0] & 0xF0 == paho.DISCONNECT:  # paho closes the socket right after it.
            self._flush()
        return len(buf)

    def _handle_on_message(self, message: paho.MQTTMessage) -> None:
        """paho's search for a topic's own callback leaves a cycle of garbage for every message."""
        if self._on_message:
            self._on_message(self, None, message)

    def buffer_writes(self) -> None:
        self._unsent = bytearray()

    def want_write(self) -> bool:
        return bool(self._stalled or self._unsent) or super().want_write()

    def loop_write(self) -> MQTTErrorCode:
        """Raises `OSError` if the connection is lost."""
        outcome = super().loop_write()
        self._flush()
        if not self.want_write():
            self._call_socket_unregister_write()  # or paho would not say when it has more
        return outcome

    def _flush(self) -> None:
        while self.socket() and (self._stalled or self._unsent):
            if not self._stalled and self._unsent:
                self._stalled, self._unsent[:CHUNK_BYTES] = bytes(self._unsent[:CHUNK_BYTES]), b""
            try:
                self._stalled = self._stalled[super()._sock_send(self._stalled) :]
            except BlockingIOError:
                return
