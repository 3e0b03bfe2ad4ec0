"""One pool on three workers, PostgreSQL and three NATS nodes, while each in turn is killed."""

import itertools
import json
import signal
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from aggregator.books import Books
from local_control.vocabulary import SLOT_S, iso, slot_of
from tests.support.aggregator import Aggregator
from tests.support.nats import NatsCluster
from tests.support.pool import PaperHome, offer, report
from tests.support.processes import wait_for

pytestmark = pytest.mark.cluster
HOMES, TARGET_S, POOL = 12, 20, "osb/pool/oak/"
ONLINE = {"online": True, "version": "0.1.0", "participating": True, "faults": []}


class Box(PaperHome):
    """As a released box does, it forgets a report once the broker has it."""

    def __init__(self, name, nats):
        super().__init__()
        self.name, self._topic, self.sent = name, f"osb/v1/{name}/", []
        self._peer = nats.connect(nats.box(name), self._topic + "command", clean=False)
        self._connections = 0

    def say(self, topic, payload, qos=1, retain=False):
        return self._peer.client.publish(self._topic + topic, json.dumps(payload), qos, retain)

    def tick(self, second):
        if self._connections != self._peer.connections:
            self._connections = self._peer.connections
            self.say("status", ONLINE, retain=True)
            self.say("offer", offer(time.time(), wh=50_000), retain=True)
        while self._peer.heard:
            for answer in self.hear(json.loads(self._peer.heard.pop(0).payload), time.time()):
                self.say(*answer)
        if second is not None:
            self.say("telemetry", self.telemetry(time.time()), qos=0)
            if second % 2:
                self.sent.append(slot := slot_of(time.time()) - 1000 - len(self.sent))
                self.say("report", report(slot * SLOT_S))


class Cluster:
    def __init__(self, folder, postgres, cleanup):
        self.folder, self.database, self._cleanup = folder, postgres.url, cleanup
        self.nats, self.workers = NatsCluster(folder, cleanup), {}
        with closing(self.books()) as books:  # as if it had been running since before the gate
            books.put_by_slot("afrr", {slot_of(time.time()) + n: [1000 * HOMES, 0.1] * 2 for n in range(4)})
            books.commit()
        for name in "abc":
            self.start(name)
        self.boxes = [Box(f"home-{n}", self.nats) for n in range(HOMES)]
        self.operator = self.nats.connect(topic=POOL + "answer", clean=False)
        self.setpoint_w, self.ordered, self._stop = 0, [], threading.Event()
        self._signs = itertools.cycle([-1, 1])
        (thread := threading.Thread(target=self._live)).start()
        cleanup(thread.join)
        cleanup(self._stop.set)

    def books(self):
        return Books(None, self.database, "oak")

    def start(self, name):
        certificate = self.nats.operator(name)
        files = {
            "ca_file": self.nats.authority_pem,
            "cert_file": certificate,
            "key_file": certificate.with_suffix(".key"),
        }
        broker = "\n".join(
            [f'url = "{self.nats.url}"', *(f'{key} = "{path}"' for key, path in files.items())]
        )
        more = f'[afrr]\nstep_w = 100\n[cluster]\ndatabase = "{self.database}"'
        self.workers[name] = worker = Aggregator(self.folder / name, broker, more=more)
        self._cleanup(lambda: print(name, worker.log))
        self._cleanup(worker.kill)
        worker.until_connected()

    def _live(self):
        last = 0
        while not self._stop.wait(0.1):
            second = int(time.time()) if int(time.time()) != last else None
            last = int(time.time())
            for box in self.boxes:
                box.tick(second)
            if second and second % 2:
                aim = {"up_w" if self.setpoint_w < 0 else "down_w": abs(self.setpoint_w)}
                self.operator.client.publish(POOL + "setpoint", json.dumps(aim))

    def order(self):
        """Over MQTT, where only the broker says that it has it."""
        window = {"start": iso(time.time() + 7200), "end": iso(time.time() + 8100)}
        self.ordered.append(name := f"cap-{len(self.ordered)}")
        self.operator.publish(POOL + "order", {"type": "cap", "id": name, "max_import_w": 50_000, **window})

    def worker(self, leading):
        return wait_for(lambda: [name for name, each in self.workers.items() if each.leading == leading])[0]

    def follows_anew(self):
        """Turns the setpoint round, which no command from before can deliver. Gives the seconds taken."""
        began, self.setpoint_w = time.monotonic(), next(self._signs) * 800 * HOMES

        def delivers():
            return abs(sum(box.change_w(time.time()) for box in self.boxes) / self.setpoint_w - 1) < 0.1

        wait_for(delivers, "the delivery", 60)
        return time.monotonic() - began

    def has_lost_nothing(self):
        sent = {(box.name, slot) for box in self.boxes for slot in box.sent}
        with closing(self.books()) as books:
            stored = "SELECT home, slot FROM reports UNION SELECT home, slot FROM doubts"
            wait_for(lambda: sent <= set(books.sql(stored).fetchall()), "every report")
            wait_for(lambda: all(map(books.answer_to, self.ordered)), "every order")
        commands = {f"order:{name}" for name in self.ordered}
        wait_for(
            lambda: all(commands <= {each["id"] for each in box.heard} for box in self.boxes), "every cap"
        )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, postgres):
    with ExitStack() as stack:
        cluster = Cluster(Path(tmp_path_factory.mktemp("cluster")), postgres, stack.callback)
        cluster.follows_anew()
        yield cluster


def survives(cluster, record_property, kill):
    cluster.order()
    kill()
    for _ in range(5):  # before there is a new leader, and while that one waits for the offers
        cluster.order()
        time.sleep(0.2)
    record_property("seconds", took_s := 1 + cluster.follows_anew())
    print(f"delivering again after {took_s:.1f} s")
    assert took_s < TARGET_S
    cluster.has_lost_nothing()


def test_one_cap_holds_for_the_homes_of_all_workers(cluster):
    leader, window = (
        cluster.workers[cluster.worker(True)],
        {"start": iso(time.time() + 9000), "end": iso(time.time() + 9900)},
    )
    wait_for(lambda: leader.api("pool")["available"] == HOMES, "every home")
    assert (
        leader.api("order", {"type": "cap", "id": "whole", "max_import_w": 10_000, **window})["homes"]
        == HOMES
    )

    def caps_w():
        return [
            each["max_import_w"] for box in cluster.boxes for each in box.heard if each["id"] == "order:whole"
        ]

    wait_for(lambda: len(caps_w()) >= HOMES, "the caps")
    assert 9900 < sum(caps_w()[:HOMES]) <= 10_000
    assert cluster.workers[cluster.worker(False)].api("pool")["status"] == 503


@pytest.mark.parametrize("leading", [False, True], ids=["worker", "leader"])
def test_a_killed_process_is_replaced(cluster, record_property, leading):
    name = cluster.worker(leading)
    survives(cluster, record_property, cluster.workers[name].kill)
    cluster.start(name)
    assert sum(each.leading for each in cluster.workers.values()) == 1


def test_a_frozen_leader_is_replaced_and_stops_when_it_wakes(cluster, record_property):
    frozen = cluster.workers[name := cluster.worker(True)].process
    survives(cluster, record_property, lambda: frozen.send_signal(signal.SIGSTOP))
    frozen.send_signal(signal.SIGCONT)
    assert frozen.wait(20) == 1
    assert "Traceback" not in cluster.workers[name].log
    cluster.start(name)


def test_a_killed_broker_node_is_replaced(cluster, record_property):
    node = cluster.nats.leader()
    survives(cluster, record_property, lambda: cluster.nats.kill(node))
