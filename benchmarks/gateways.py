"""Many simulated gateways on one connection. They are only their messages, in bare MQTT packets.

A client library here would take the core that the aggregator needs.
"""

import json
import socket
import threading
import time
from contextlib import suppress

from local_control.vocabulary import iso
from tests.support.pool import offer

BASELINE_W, RANGE_W = 500, 2000


class Gateways:
    def __init__(self, port: int, count: int) -> None:
        self.count, self._socket = count, socket.create_connection(("127.0.0.1", port), 120)
        self._socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("gateways")))
        self._socket.sendall(_packet(0x82, b"\x00\x01" + _text("osb/v1/+/command") + b"\x00"))
        self._chunks, self._arrived = list[bytes](), 0
        self.changes_w: dict[str, float] = {}
        self.caps_w: dict[str, float] = {}
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with suppress(OSError):
            while chunk := self._socket.recv(2**22):
                self._chunks.append(chunk)
                self._arrived += chunk.count(b"}")

    def publish(self, messages: list[tuple[str, str]], retain: bool = False) -> None:
        self._socket.sendall(
            b"".join(_packet(0x30 | retain, _text(topic) + body.encode()) for topic, body in messages)
        )

    def come_online(self) -> None:
        status = json.dumps({"online": True, "version": "0", "participating": True, "faults": []})
        offers = [json.dumps(offer(time.time(), price=0.05 + n / 1000), separators=",:") for n in range(7)]
        for first in range(0, self.count, 1000):
            homes = range(first, min(first + 1000, self.count))
            self.publish([(f"osb/v1/home-{n}/status", status) for n in homes], retain=True)
            self.publish([(f"osb/v1/home-{n}/offer", offers[n % 7]) for n in homes], retain=True)

    def wait(self, commands: int, patience_s: float) -> bool:
        """Until that many have come since they were last answered."""
        deadline = time.monotonic() + patience_s
        while self._arrived < commands and time.monotonic() < deadline:
            time.sleep(0.005)
        return self._arrived >= commands

    def answer(self) -> None:
        """Each home acknowledges its commands, and sends its telemetry."""
        taken = [self._chunks.pop(0) for _ in range(len(self._chunks))]
        whole, _, rest = b"".join(taken).rpartition(b"}")
        self._chunks.insert(0, rest)
        answers, now = [], iso(time.time())
        for part in whole.split(b"osb/v1/")[1:]:
            home, _, payload = part.partition(b"}")[0].decode().partition("/command")
            command = json.loads(payload + "}")
            self._arrived -= 1
            if command["type"] == "cap":
                self.caps_w[home] = command["max_import_w"]
            elif command["type"] == "activate":
                self.changes_w[home] = RANGE_W * (command.get("down", 0) - command.get("up", 0))
            answers.append((f"osb/v1/{home}/ack", f'{{"id":"{command["id"]}","status":"accepted"}}'))
        for home in (f"home-{n}" for n in range(self.count)):
            power_w = round(BASELINE_W + self.changes_w.get(home, 0))
            told = f'{{"time":"{now}","power_w":{power_w},"baseline_w":{BASELINE_W},"reference_w":{power_w}}}'
            answers.append((f"osb/v1/{home}/telemetry", told))
        self.publish(answers)


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    head, left = [kind], len(body)
    while left > 127:
        head, left = [*head, left & 127 | 128], left >> 7
    return bytes([*head, left]) + body
