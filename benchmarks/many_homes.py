"""One aggregator process and many simulated gateways, through Mosquitto.

The gateways are only their messages, and share one connection. Each answers every command with an ack and
telemetry. A setpoint is timed from its publication until the last home has its command.
"""

import json
import socket
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from aggregator.books import Books
from benchmarks.measures import cpu_s, peak_mib
from local_control.vocabulary import iso, slot_of
from tests.support.pool import offer
from tests.support.processes import Agent, Mosquitto, api, wait_for

SIZES, ROUNDS, EVERY_S = (1000, 10_000), 10, 4
TARGET_S, TARGET_MIB, LINEAR = 1, 1024, 1.25
KEY = "k" * 24
SHIPPED = Path(__file__).parents[1] / "deploy/broker/mosquitto.conf"


class Gateways:
    """Bare MQTT packets: a client library here would take the core that the aggregator needs."""

    def __init__(self, port: int) -> None:
        self._socket, self._unread = socket.create_connection(("127.0.0.1", port), 30), b""
        self._socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("gateways")))
        self._socket.sendall(_packet(0x82, b"\x00\x01" + _text("osb/v1/+/command") + b"\x00"))

    def publish(self, messages: list[tuple[str, dict]]) -> None:
        self._socket.sendall(
            b"".join(_packet(0x30, _text(topic) + json.dumps(body).encode()) for topic, body in messages)
        )

    def commands(self, count: int) -> list[bytes]:
        """Each is its topic and its payload."""
        while self._unread.count(b"/command{") < count or not self._unread.endswith(b"}"):
            self._unread += self._socket.recv(2**22)
        parts, self._unread = self._unread.split(b"osb/v1/")[1:], b""
        return [part[: part.index(b"}") + 1] for part in parts]


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    head, left = [kind], len(body)
    while left > 127:
        head, left = [*head, left & 127 | 128], left >> 7
    return bytes([*head, left]) + body


def measure(folder: Path, count: int, stack: ExitStack) -> tuple[float, float, float, float]:
    limits = [line for line in SHIPPED.read_text().splitlines() if line.startswith("max_")]
    stack.callback((broker := Mosquitto(folder, "\n".join(["allow_anonymous true", *limits]))).stop)
    with closing(Books(folder / "state")) as books:  # as if it had been running since before the gate
        books.put_by_slot("afrr", {slot_of(time.time()) + n: [1500 * count, 0.1] * 2 for n in range(3)})
        books.commit()
    settings = f'[pool]\nname = "p"\ntimezone = "UTC"\n[broker]\nurl = "{broker.url}"\n[afrr]\n'
    running = Agent(
        folder, settings + f'[web]\nlisten = "127.0.0.1:0"\napi_key = "{KEY}"', "aggregator", "run"
    )
    stack.callback(running.stop)

    def overview() -> dict:
        return api(running.url, "pool", Authorization=f"Bearer {KEY}")

    wait_for(lambda: overview()["connected"])
    gateways, began_s = Gateways(broker.port), cpu_s(running.process.pid)
    gateways.publish(
        [(f"osb/v1/home-{n}/offer", offer(time.time(), price=0.05 + n % 7 / 1000)) for n in range(count)]
    )
    wait_for(lambda: time.sleep(1) or overview()["available"] == count, "every offer", 120)
    offers_s, began_s, took_s = cpu_s(running.process.pid) - began_s, cpu_s(running.process.pid), []
    for turn in range(ROUNDS):
        sent = time.monotonic()
        gateways.publish([("osb/pool/p/setpoint", {"up_w" if turn % 2 else "down_w": 1000 * count})])
        commands = gateways.commands(count)
        took_s.append(time.monotonic() - sent)
        answers = []
        for home, _, payload in (command.decode().partition("/command") for command in commands):
            command = json.loads(payload)
            power_w = round(500 + 2000 * (command.get("down", 0) - command.get("up", 0)))
            told = {"time": iso(time.time()), "power_w": power_w, "baseline_w": 500, "reference_w": power_w}
            answers += [
                (f"osb/v1/{home}/ack", {"id": command["id"], "status": "accepted"}),
                (f"osb/v1/{home}/telemetry", told),
            ]
        gateways.publish(answers)
        time.sleep(max(sent + EVERY_S - time.monotonic(), 0))
    round_s = (cpu_s(running.process.pid) - began_s) / ROUNDS
    print(
        f"{count:6} homes: setpoint in {statistics.median(took_s):.2f} s, at most {max(took_s):.2f}; "
        f"CPU {round_s:.2f} s for each 4 s, {offers_s:.1f} s for all offers; "
        f"{peak_mib(running.process.pid):.0f} MiB"
    )
    return max(took_s), peak_mib(running.process.pid), round_s / count, offers_s / count


def main() -> None:
    results = []
    for count in SIZES:
        with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
            results.append(measure(Path(name), count, stack))
    slowest_s, mib, each_s, _ = results[-1]
    print(f"CPU for each home, at {SIZES[1]} over that at {SIZES[0]}: {each_s / results[0][2]:.2f}")
    if slowest_s > TARGET_S or mib > TARGET_MIB or each_s > LINEAR * results[0][2]:
        raise SystemExit(f"missed: within {TARGET_S} s and {TARGET_MIB} MiB, at a linear cost")


if __name__ == "__main__":
    main()
