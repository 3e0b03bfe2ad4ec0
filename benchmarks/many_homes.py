"""One pool and many simulated gateways, through Mosquitto: alone, and on two workers with PostgreSQL.

Each gateway answers every command with an ack, and sends telemetry every 4 s. A setpoint is timed from its
publication until the last home has its command. Every setpoint turns the direction round, so all get one.
"""

import json
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from aggregator.books import Books
from benchmarks.gateways import BASELINE_W, Gateways
from benchmarks.measures import cpu_s, peak_mib
from local_control.vocabulary import iso, slot_of
from tests.support.aggregator import Aggregator
from tests.support.postgres import PostgresServer
from tests.support.processes import Mosquitto, wait_for

ROUNDS, EVERY_S = 20, 4
TARGET_S, TARGET_MIB, LINEAR = 1, 1024, 1.25
CLUSTER_HOMES, CLUSTER_TARGET_S, TAKEOVER_S = 30_000, 3, 20
SHIPPED = Path(__file__).parents[1] / "deploy/broker/mosquitto.conf"


class Figures(NamedTuple):
    slowest_s: float
    mib: float
    each_s: float  # of CPU, for one home and one setpoint


class Pool:
    def __init__(self, folder: Path, count: int, workers: int, stack: ExitStack) -> None:
        limits = [line for line in SHIPPED.read_text().splitlines() if line.startswith("max_")]
        stack.callback((broker := Mosquitto(folder, "\n".join(["allow_anonymous true", *limits]))).stop)
        database, more = None, f"max_homes = {max(count, 20_000)}\n[afrr]\n"
        if workers > 1:
            stack.callback((postgres := PostgresServer(durable=True)).stop)
            database, more = postgres.url, f'{more}[cluster]\ndatabase = "{postgres.url}"'
        with closing(
            Books(folder / "0/state", database, "p")
        ) as books:  # as if it had run since before the gate
            books.put_by_slot("afrr", {slot_of(time.time()) + n: [1500 * count, 0.1] * 2 for n in range(4)})
            books.commit()
        self.processes = []
        for number in range(workers):
            self.processes.append(
                running := Aggregator(folder / str(number), f'url = "{broker.url}"', "p", more)
            )
            stack.callback(running.kill)
            running.until_connected()
        self.gateways, self.count, self._turn = Gateways(broker.port, count), count, 0

    def cpu_s(self) -> list[float]:
        return [cpu_s(each.process.pid) for each in self.processes]

    def baseline_w(self) -> float:
        return self.processes[0].api("pool")["state"]["baseline_w"]

    def turn(self, patience_s: float = 30) -> float:
        """One setpoint. Gives the time until every home had its command."""
        sent, self._turn = time.monotonic(), self._turn + 1
        aim = {"up_w" if self._turn % 2 else "down_w": 1000 * self.count}
        self.gateways.publish([("osb/pool/p/setpoint", json.dumps(aim))])
        assert self.gateways.wait(self.count, patience_s), "some homes got no command"
        took_s = time.monotonic() - sent
        self.gateways.answer()
        time.sleep(max(sent + EVERY_S - time.monotonic(), 0))
        return took_s

    def cap_w(self, limit_w: float) -> float:
        """The sum of the homes' caps."""
        window = {"start": iso(time.time() + 7200), "end": iso(time.time() + 10_800)}
        self.processes[0].api("order", {"type": "cap", "id": "c", "max_import_w": limit_w, **window})
        wait_for(lambda: time.sleep(2) or self.gateways.answer() or len(self.gateways.caps_w) == self.count)
        return sum(self.gateways.caps_w.values())

    def takeover_s(self) -> float:
        """From killing the leader until a setpoint of the other direction is delivered, to within 10 %."""
        self.processes[0].kill()
        killed, aim_w = time.monotonic(), 1000 * self.count * (1 if self._turn % 2 else -1)
        while (
            abs(sum(self.gateways.changes_w.values()) / aim_w - 1) > 0.1 and time.monotonic() < killed + 120
        ):
            self.gateways.publish(
                [("osb/pool/p/setpoint", json.dumps({"up_w" if aim_w < 0 else "down_w": abs(aim_w)}))]
            )
            self.gateways.wait(self.count, EVERY_S)
            self.gateways.answer()
        return time.monotonic() - killed


def measure(pool: Pool) -> Figures:
    began_s = pool.cpu_s()
    pool.gateways.come_online()
    wait_for(lambda: time.sleep(1) or pool.baseline_w() == BASELINE_W * pool.count, "every offer", 180)
    offers_s, began_s = sum(pool.cpu_s()) - sum(began_s), pool.cpu_s()
    took_s = [pool.turn() for _ in range(ROUNDS)]
    rounds_s = [(now - before) / ROUNDS for now, before in zip(pool.cpu_s(), began_s, strict=True)]
    mibs = [peak_mib(each.process.pid) for each in pool.processes]
    print(
        f"{pool.count:6} homes, {len(mibs)} at work: setpoint in {statistics.median(took_s):.2f} s, at most "
        f"{max(took_s):.2f}; CPU {' + '.join(f'{each:.2f}' for each in rounds_s)} s for each 4 s, "
        f"{offers_s:.1f} s for all offers; {' + '.join(f'{each:.0f}' for each in mibs)} MiB"
    )
    return Figures(max(took_s), max(mibs), sum(rounds_s) / pool.count)


def alone() -> list[str]:
    results = []
    for count in 1000, 10_000:
        with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
            results.append(measure(Pool(Path(name), count, 1, stack)))
    few, many = results
    print(f"CPU for each home, at 10,000 over that at 1,000: {many.each_s / few.each_s:.2f}")
    missed = many.slowest_s > TARGET_S or many.mib > TARGET_MIB or many.each_s > LINEAR * few.each_s
    return [f"one process within {TARGET_S} s and {TARGET_MIB} MiB, at a linear cost"] * missed


def cluster() -> list[str]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        figures = measure(pool := Pool(Path(name), CLUSTER_HOMES, 2, stack))
        caps_w = pool.cap_w(limit_w := 1000 * CLUSTER_HOMES)
        pool.turn()
        takeover_s = pool.takeover_s()
    print(
        f"a cap of {limit_w} W became caps of {caps_w} W; delivering {takeover_s:.1f} s after the "
        "leader was killed"
    )
    missed = figures.slowest_s > CLUSTER_TARGET_S or caps_w > limit_w or takeover_s > TAKEOVER_S
    return [f"two workers within {CLUSTER_TARGET_S} s, one cap, and a takeover in {TAKEOVER_S} s"] * missed


if __name__ == "__main__":
    parts = [part for part in (alone, cluster) if part.__name__ in (sys.argv[1:] or ["alone", "cluster"])]
    if missed := [each for part in parts for each in part()]:
        raise SystemExit(f"missed: {'; '.join(missed)}")
