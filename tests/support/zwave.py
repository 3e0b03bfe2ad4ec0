"""The real Z-Wave JS server, on the mock controller of tests/zwave_mock, and a scripted one."""

import asyncio
import json
import subprocess
import threading
from pathlib import Path

from aiohttp import web

from drivers.driver import DriverError
from drivers.zwave.network import with_controller
from tests.support.drivers import Background, public_data
from tests.support.processes import free_port, listening, wait_for

FOLDER = Path(__file__).parents[1] / "zwave_mock"
PLUG, THERMOSTAT, DIMMER, SLEEPER = 2, 3, 4, 5
KEYS = ["S0_Legacy", "S2_Unauthenticated", "S2_Authenticated", "S2_AccessControl"]


class ZwaveNetwork:
    def __init__(self, folder):
        assert (FOLDER / "node_modules").exists(), "the Z-Wave JS server is not installed; run make test"
        self._folder, self._stick, self.port = folder, free_port(), free_port()
        self.url, self.world, self.news = f"ws://127.0.0.1:{self.port}", {}, []
        command = ["node", FOLDER / "network.cjs", str(self._stick)]
        self._mock = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.server = None
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self._mock.stdout:
            if line.startswith("{"):
                self.news.append(json.loads(line))
                self.world |= self.news[-1]

    def start_server(self):
        wait_for(lambda: self.world.get("listening"), "the mock controller")
        settings = {
            "securityKeys": {name: str(digit) * 32 for digit, name in enumerate(KEYS, 1)},
            "storage": {"cacheDir": str(self._folder / "cache"), "throttle": "fast"},
            "logConfig": {"enabled": False},
            "features": {"softReset": False},
        }
        (self._folder / "zwave.json").write_text(json.dumps(settings))
        command = [
            FOLDER / "node_modules/.bin/zwave-server",
            f"tcp://127.0.0.1:{self._stick}",
            "--disable-dns-sd",
        ]
        command += ["--host", "127.0.0.1", "--port", str(self.port), "--config", self._folder / "zwave.json"]
        self.server = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for(lambda: listening(self.port) and self._all_ready(), "the nodes", 120)

    def _all_ready(self):
        async def ready(controller):
            await asyncio.sleep(0.3)
            if not controller.nodes[SLEEPER].ready and controller.nodes[DIMMER].ready:
                self.do("wake")
                await asyncio.sleep(2)
            return all(node.ready for node in controller.nodes.values())

        try:
            return asyncio.run(with_controller(self.url, ready))
        except DriverError:
            return False

    def stop_server(self):
        if self.server:
            self.server.terminate()
            self.server.wait()

    def do(self, action):
        self.world.pop("did", None)
        print(action, file=self._mock.stdin, flush=True)
        wait_for(lambda: self.world.get("did") == action, action)

    def driver(self, node, more=""):
        return f'{{ type = "zwave", url = "{self.url}", node = {node}{more} }}'

    def close(self):
        self.stop_server()
        self._mock.kill()
        self._mock.wait()


def published_state(name):
    (path,) = public_data("files/zwave").glob(f"*{name}_state.json")
    state = json.loads(path.read_text())
    # The client needs what the server has sent since, under these names.
    for each in state, *state["endpoints"]:
        if each.get("deviceClass"):
            each["deviceClass"].setdefault("mandatoryControlledCCs", [])
    for value in state["values"]:
        if value["commandClass"] == 50:
            value.setdefault("propertyKey", value["metadata"].get("ccSpecific", {}).get("scale"))
    return state


def value(endpoint, command_class, name, shown, unit=None, key=None, **details):
    metadata = {"type": "number", "unit": unit, "ccSpecific": details}
    place = {"endpoint": endpoint, "commandClass": command_class, "property": name, "propertyKey": key}
    return place | {"value": shown, "metadata": metadata}


def thermometer(endpoint, degrees, unit="°C"):
    return value(endpoint, 49, "Air temperature", degrees, unit, sensorType=1)


def setpoint(endpoint, degrees):
    return value(endpoint, 67, "setpoint", degrees, "°C", key=1)


def relay(endpoint):
    return [value(endpoint, 37, name, False) for name in ("currentValue", "targetValue")]


def node_state(*values, **more):
    endpoints = [{"nodeId": 7, "index": index} for index in {0, *(each["endpoint"] for each in values)}]
    state = {"nodeId": 7, "index": 0, "status": 4, "ready": True, "isListening": True}
    return state | {"values": list(values), "endpoints": endpoints} | more


class ScriptedServer(Background):
    """Speaks the server's protocol for one node, and sends what the real one cannot be made to."""

    def __init__(self, state):
        super().__init__()
        self.state, self.polls, self.connections, self.answers_polls = state, [], [], True
        self._port = free_port()
        self.driver = f'{{ type = "zwave", url = "ws://127.0.0.1:{self._port}", node = {state["nodeId"]} }}'
        self.wait(self._start())

    async def _start(self):
        self._runner = web.ServerRunner(web.Server(self._talk), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self._port).start()

    async def _talk(self, request):
        await (socket := web.WebSocketResponse()).prepare(request)
        self.connections.append(socket)
        versions = {
            "driverVersion": "15",
            "serverVersion": "3",
            "minSchemaVersion": 0,
            "maxSchemaVersion": 99,
        }
        await socket.send_json({"type": "version", "homeId": 1, **versions})
        async for message in socket:
            asked = message.json()
            answer = {"type": "result", "messageId": asked["messageId"], "success": True}
            result = {"config": {}, "state": {"controller": {"homeId": 1}, "nodes": [self.state]}}
            if asked["command"] == "node.poll_value":
                self.polls.append(asked["valueId"])
                result = {}
                answer |= {"success": self.answers_polls, "errorCode": "timeout", "message": ""}
            await socket.send_json(answer | {"result": result})
        return socket

    def send(self, message):
        socket = self.connections[-1]
        self.wait(socket.send_bytes(message) if isinstance(message, bytes) else socket.send_str(message))

    def event(self, name, source="node", **more):
        event = {"source": source, "event": name, "nodeId": self.state["nodeId"], **more}
        self.send(json.dumps({"type": "event", "event": event}))

    def report(self, changed):
        self.event("value updated", args=changed | {"newValue": changed["value"]})

    def close(self):
        self.wait(self._runner.cleanup())
        super().close()
