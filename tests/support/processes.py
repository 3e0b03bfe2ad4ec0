"""Real programs, started on loopback: Mosquitto, and `osb` itself."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from paho.mqtt import client as paho

OSB = str(Path(sys.executable).with_name("osb"))
PATIENCE_S = 40


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, what="a condition", patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch(request):
    return build_opener(ProxyHandler({})).open(request, timeout=PATIENCE_S)


def api(url, path, body=None, method=None, **headers):
    """The answer as JSON, with `status` added if it is a refusal."""
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} | {
        name.replace("_", "-"): v for name, v in headers.items()
    }
    try:
        with fetch(Request(f"{url}api/{path}", data, headers, method=method)) as reply:
            return (
                json.loads(reply.read() or "{}") if "Set-Cookie" not in reply.headers else dict(reply.headers)
            )
    except HTTPError as refusal:
        return json.load(refusal) | {"status": refusal.status}


def osb(*arguments, text=None):
    command = [OSB, *map(str, arguments)]
    return subprocess.run(command, input=text, capture_output=True, text=True, timeout=180, check=False)


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true", port=None):
        self.port, self._file = port or free_port(), folder / f"mosquitto-{time.monotonic_ns()}.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        as_we_are = "user root" if os.geteuid() == 0 else ""
        self._file.write_text(
            f"{as_we_are}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self.start()

    def start(self):
        program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        assert program, "Mosquitto is not installed; run make test"
        self.process = subprocess.Popen([program, "-c", self._file], stderr=subprocess.DEVNULL)
        wait_for(lambda: listening(self.port), "Mosquitto")

    def stop(self):
        self.process.terminate()
        self.process.wait()


class Peer:
    """An MQTT client that hears everything, and reconnects."""

    def __init__(self, port, tls=None, topic="#"):
        self.heard, subscribed = [], []
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if tls:
            client.tls_set_context(tls)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _, __, message: self.heard.append(message)
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: subscribed, "a subscription")

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload if isinstance(payload, bytes) else json.dumps(payload), 1, retain)

    def payloads(self, topic):
        return [json.loads(message.payload) for message in list(self.heard) if message.topic == topic]

    def latest(self, topic, condition=lambda payload: True):
        """Waits until the newest message on the topic meets the condition."""
        return wait_for(lambda: [p for p in self.payloads(topic)[-1:] if condition(p)], f"news on {topic}")[0]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Agent:
    def __init__(self, folder, config, *program):
        self.folder, self._log = folder, folder / f"agent-{time.monotonic_ns()}.log"
        (folder / "home.toml").write_text(config)
        with self._log.open("w") as log:
            command = [
                OSB,
                *(program or ["run"]),
                "--config",
                folder / "home.toml",
                "--state",
                folder / "state",
            ]
            self.process = subprocess.Popen(command, stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        return wait_for(lambda: re.search(r"the page is at (\S+)", self.log), "the page")[1]

    def state(self):
        return api(self.url, "now")

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def kill(self):
        self.process.kill()
        self.process.wait()
