"""The real Z-Wave JS server, on the mock controller of tests/zwave_mock."""

import asyncio
import json
import subprocess
import threading
from pathlib import Path

from drivers.driver import DriverError
from drivers.zwave.network import with_controller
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
