"""`osb cosim` as a process, in closed loop with the demo's virtual home."""

import json
import subprocess
from pathlib import Path

from simulator.demo import HOME_FILE
from simulator.forecasts import forecasts
from simulator.home import VirtualHome
from simulator.world import DAY_S
from tests.support.bench import START, iso
from tests.support.processes import OSB


class Cosimulated:
    def __init__(self, state: Path, config: Path = HOME_FILE, plant: VirtualHome | None = None) -> None:
        command = [OSB, "cosim", "--config", config, "--state", state]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.plant, self.offer, self._told_at = plant or VirtualHome(START), {}, 0.0

    def step(self, seconds: float, *inbox: dict) -> None:
        time = self.plant.time + seconds
        if time - self._told_at >= DAY_S / 4:
            inbox, self._told_at = (*inbox, *forecasts(self.plant.world, time)), time
        line = {"time": iso(time), "readings": self.plant.run_until(time), "inbox": inbox}
        print(json.dumps(line), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        for name, command in answer["commands"].items():
            self.plant.obey(name, command)
        for message in answer["outbox"]:
            assert message["payload"].get("status") != "rejected", message
            self.offer = message["payload"] if message["topic"] == "offer" else self.offer

    def activation(self, name: str, seconds: float, share: float) -> dict:
        window = {"start": iso(self.plant.time), "end": iso(self.plant.time + seconds)}
        side = "up" if share > 0 else "down"
        return {"type": "activate", "id": name, "offer": self.offer["id"], side: abs(share), **window}

    def close(self) -> None:
        self.process.communicate()
