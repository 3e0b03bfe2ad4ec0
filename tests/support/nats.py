"""A NATS cluster on loopback, from the shipped files: authority, three nodes, callouts and HAProxy."""

import json
import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import NameOID
from paho.mqtt import client as paho

from aggregator.authority.register import Register
from common.enrolment import Application
from common.keys import load_certificate, new_key, save_key
from tests.support.processes import OSB, Peer, fetch, listening, osb, wait_for

SHIPPED = Path(__file__).parents[2] / "deploy/nats"
NODES = range(3)


def free_ports(many):
    """Below the range that outgoing connections take theirs from, so that a killed node gets its own back."""
    with ExitStack() as held:
        ports = []
        while len(ports) < many:
            port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
            with suppress(OSError):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
                ports.append(port)
        return ports


def _replaced(text, changes):
    for old, new in changes.items():
        assert old in text, f"the shipped file no longer has {old}"
        text = text.replace(old, str(new))
    return text


class Client(Peer):
    """A peer with a client id. It reconnects, and `connections` counts how often it has got in."""

    def __init__(self, port, tls, client_id, topic=None, clean=True, will=None):
        self.heard, self.answers, self.granted, self.connections = [], [], [], 0
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id, clean_session=clean)
        client.tls_set_context(tls)
        client.reconnect_delay_set(0.3, 0.3)
        if will:
            client.will_set(*will, qos=1, retain=True)

        def connected(_, __, ___, reason, ____):
            self.answers.append(str(reason))
            if not reason.is_failure:
                self.connections += 1
                if topic:
                    client.subscribe(topic, qos=1)

        def subscribed(_, __, ___, reasons, ____):
            self.granted.append(not any(reason.is_failure for reason in reasons))

        client.on_connect, client.on_subscribe = connected, subscribed
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_message = lambda _, __, message: self.heard.append(message)
        client.connect_async("127.0.0.1", port)
        client.loop_start()


class NatsCluster:
    """Ready when it is made. Each program's log is in `folder`."""

    def __init__(self, folder, cleanup):
        self.folder, self.state, self._cleanup, self._numbers = folder, folder / "authority", cleanup, count()
        self.authority_port, self.port, *ports = free_ports(14)
        self.node_ports, self.route_ports, self.client_ports, self.monitor_ports = (
            ports[first::4] for first in range(4)
        )
        self.url, self.authority_pem = f"mqtts://127.0.0.1:{self.port}", self.state / "authority.pem"
        self.run("init", "--host", "127.0.0.1", "--port", self.authority_port, "--broker-port", self.port)
        self.run("nats", "--out", folder, *(f"--node=127.0.0.1:{port}" for port in self.route_ports))
        self.register, self.nodes, self.callouts = Register(self.state), {}, {}
        self._probe = self.operator("probe")
        self.start_authority()
        for index in NODES:
            self._configure(index)
            self._start_node(index)
            self.start_callout(index)
        self._start_balancer()
        # One first: nodes that all make the MQTT streams at once hold each other up.
        for port in *self.node_ports, self.port:
            self._until_ready(port)

    def _spawn(self, name, *command):
        program = shutil.which(
            command[0], path=f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
        )
        assert program, f"{command[0]} is not installed; run make test-cluster"
        with (self.folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen([program, *map(str, command[1:])], stdout=log, stderr=log)
        self._cleanup(process.wait)
        self._cleanup(process.kill)
        return process

    def _configure(self, index):
        home = self.folder / f"n{index + 1}"
        changes = {
            "/var/lib/osb-nats": home,
            "127.0.0.1:4222": f"127.0.0.1:{self.client_ports[index]}",
            "0.0.0.0:8884": f"127.0.0.1:{self.node_ports[index]}",
            "$MONITOR": f"127.0.0.1:{self.monitor_ports[index]}",
        }
        (home / "nats.conf").write_text(_replaced((SHIPPED / "nats.conf").read_text(), changes))
        # NATS refuses a variable that is not used.
        (home / "node.conf").write_text(re.sub("MONITOR = .*\n", "", (home / "node.conf").read_text()))

    def _start_node(self, index):
        name = f"n{index + 1}"
        self.nodes[index] = self._spawn(name, "nats-server", "--config", self.folder / name / "nats.conf")

    def _start_balancer(self):
        changes = {"bind :8883": f"bind 127.0.0.1:{self.port}", "log /dev/log": "log stderr"}
        # What only root may do.
        changes |= {"maxconn 100000": "maxconn 400", "user haproxy": "", "group haproxy": ""}
        for index in NODES:
            here = f"127.0.0.1:{self.node_ports[index]} port {self.monitor_ports[index]}"
            changes[f"10.0.0.{index + 1}:8884 port 8222"] = here
        file = self.folder / "haproxy.cfg"
        file.write_text(_replaced((SHIPPED / "haproxy.cfg").read_text(), changes))
        self._spawn("haproxy", "haproxy", "-db", "-f", file)

    def _until_ready(self, port):
        self.connect(self._probe, "osb/pool/probe", port=port).close()

    def start_authority(self):
        listen = f"--listen=127.0.0.1:{self.authority_port}"
        self.authority = self._spawn("authority", OSB, "authority", "serve", "--state", self.state, listen)
        wait_for(lambda: listening(self.authority_port), "the authority")

    def start_callout(self, index):
        home, node = self.folder / f"n{index + 1}", f"--node=127.0.0.1:{self.client_ports[index]}"
        self.callouts[index] = self._spawn(f"callout{index + 1}", OSB, "authority", "callout", home, node)

    def kill(self, index):
        self.nodes[index].kill()
        self.nodes[index].wait()

    def start(self, index):
        """Returns when the node takes clients again."""
        self._start_node(index)
        self._until_ready(self.node_ports[index])

    def leader(self, stream="$MQTT_msgs"):
        """The index of the node that leads a stream. That of QoS 1 messages is the worst to lose."""

        def named():
            for index in NODES:
                if self.nodes[index].poll() is None:
                    with fetch(f"http://127.0.0.1:{self.monitor_ports[index]}/jsz?streams=true") as reply:
                        accounts = json.load(reply).get("account_details", [])
                    for each in (each for account in accounts for each in account.get("stream_detail", [])):
                        if each["name"] == stream and each["cluster"].get("leader") == f"n{index + 1}":
                            return [index]
            return None

        return wait_for(named, "a leader")[0]

    def run(self, *arguments):
        done = osb("authority", *arguments, "--state", self.state)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def operator(self, name):
        return self.register.operator(name, self.folder)[1]

    def box(self, name):
        """Enrols it. A second box of one name replaces the first."""
        key, path = new_key(), self.folder / f"box-{next(self._numbers)}.pem"
        request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
        application = Application(
            request=request.public_bytes(serialization.Encoding.PEM).decode(),
            secret=self.register.token(name, 1).secret.hex(),
        )
        path.write_text(self.register.enrol(application).certificate)
        save_key(path.with_suffix(".key"), key)
        return path

    def tls(self, certificate):
        context = ssl.create_default_context(cafile=self.authority_pem)
        context.load_cert_chain(certificate, certificate.with_suffix(".key"))
        return context

    def attempt(self, certificate, client_id, topic=None, port=None, **options):
        """A client that may well be refused."""
        client = Client(port or self.port, self.tls(certificate), client_id, topic, **options)
        self._cleanup(client.close)
        return client

    def connect(self, certificate=None, topic="osb/v1/#", client_id=None, **options):
        """As an operator, unless a certificate is named. NATS refuses a topic wider than its rights."""
        certificate = certificate or self._probe
        name = load_certificate(certificate).subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value
        usual = f"pool:tests:{next(self._numbers)}" if ":" in name else name.replace(".", "~")
        client = self.attempt(certificate, client_id or usual, topic, **options)
        wait_for(lambda: any(client.granted) if topic else client.connections, f"{name} on {topic}")
        return client
