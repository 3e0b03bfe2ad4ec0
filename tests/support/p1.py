"""A smart meter behind a TCP bridge."""

import socket
import threading
from contextlib import suppress

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from drivers.p1.telegram import checksum

KEY, SMARTY = "A1B2C3D4E5F60718293A4B5C6D7E8F90", "00112233445566778899AABBCCDDEEFF"


def telegram(import_kw=0.75, export_kw=0.0, version="1-3:0.2.8(50)", star="*", phases="21.7.0(09.999*kW)"):
    lines = ["/ABC5\\meter", "", version, "0-0:1.0.0(260115070000W)"]
    lines += [f"1-0:{way}.8.{tariff}(00010{way}.{tariff}00{star}kWh)" for way in (1, 2) for tariff in (1, 2)]
    lines += [f"1-0:1.7.0({import_kw:06.3f}{star}kW)", f"1-0:2.7.0({export_kw:06.3f}{star}kW)"]
    body = "\r\n".join(
        [*lines, *(f"1-0:{line}" for line in phases.split()), "0-1:24.2.1(260115065500W)(00123.456*m3)", "!"]
    ).encode()
    return body + (b"%04X" % checksum(body) if version else b"") + b"\r\n"


def encrypted(plain, key=KEY, authentication_key=SMARTY, security=0x30, counter=7):
    title, count, control = b"SAGgp\x00/!", counter.to_bytes(4), bytes([security])
    sealed = AESGCM(bytes.fromhex(key)).encrypt(
        title + count, plain, control + bytes.fromhex(authentication_key)
    )
    body = control + count + sealed[: -4 if security & 0x10 else -16]
    return b"\xdb\x08" + title + b"\x82" + len(body).to_bytes(2) + body


class Bridge:
    def __init__(self, data, period_s=0.1):
        self.data, self.connections, self._period_s = data, 0, period_s
        self._socket, self._over = socket.create_server(("127.0.0.1", 0)), threading.Event()
        self.url = f"tcp://127.0.0.1:{self._socket.getsockname()[1]}"
        self.driver = f'{{ type = "p1", url = "{self.url}" }}'
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._send, args=self._socket.accept()[:1], daemon=True).start()
                self.connections += 1

    def _send(self, connection):
        with connection, suppress(OSError):
            while not self._over.wait(self._period_s):
                connection.sendall(self.data)

    def close(self):
        self._over.set()
        self._socket.close()
