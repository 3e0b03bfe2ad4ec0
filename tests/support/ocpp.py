"""Simulated chargers with cars, on `ocpp-rpc` in strict mode. They obey profiles as the standard says.

chargers = Chargers()                  # one Node.js process; close() it
charger = chargers.add(free_port())    # calls that port until it is answered, and again after a break
config = car(charger)                  # or a table of your own, with charger.driver()
charger.plug(soc=0.4)
charger.power_w, charger.limit_a, charger.currents_a, charger.profiles
"""

import json
import subprocess
import threading
from pathlib import Path

import pytest

from tests.support.processes import free_port, wait_for

FOLDER = Path(__file__).parents[1] / "ocpp_mock"
PASSWORD = "correct-horse-battery"
V16, V201 = "ocpp1.6", "ocpp2.0.1"
WRITES = {
    "SetChargingProfile",
    "ClearChargingProfile",
    "ChangeConfiguration",
    "SetVariables",
    "RemoteStartTransaction",
    "RequestStartTransaction",
}


class Chargers:
    def __init__(self):
        assert (FOLDER / "node_modules").exists(), "ocpp-rpc is not installed; run make test-devices"
        command = ["node", FOLDER / "main.cjs"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._one_request = threading.Lock()

    def add(self, port, name="CP1", password=PASSWORD, **options):
        """The options, with their defaults:

        versions [V16], phases 3, max_a 16, connectors 1, tells_soc False, clock_ahead_s 0, vendor
        starts_itself True: or it waits for a remote start
        meter_every_s: in place of the interval that the box sets
        ca: the PEM of an authority, to call with TLS
        settings {}: configuration keys of 1.6, also for 2.0.1. None leaves one out
        measurands: the only ones that it has
        lacks []: actions that it does not implement
        refuses [], ignores []: profiles by purpose, kind or unit, or "stacked", "periods" or "all"
        habits []: "no boot", "reboots on measurands", "power by phase", "no power while idle",
            "repeats timestamps", "never stops", "one thing at a time"
        """
        url = f"{'wss' if 'ca' in options else 'ws'}://127.0.0.1:{port}"
        return Charger(self, self.ask("add", url=url, id=name, password=password, **options), port, name)

    def ask(self, method, **given):
        with self._one_request:
            print(json.dumps({"method": method, **given}), file=self._process.stdin, flush=True)
            answer = json.loads(self._process.stdout.readline())
        assert "error" not in answer, answer["error"]
        return answer.get("result")

    def close(self):
        self._process.kill()
        self._process.communicate()


class Charger:
    """Its state is read as attributes, from any thread:

    power_w, currents_a, status, soc, transaction, most_w (since the car came),
    limit_a (None with no limit), profiles, settings, online, protocol, refusal, boots,
    calls (all that the box has asked), breaches (what did not fit the standard's schemas)
    """

    def __init__(self, chargers, index, port, name, connector=1):
        self._chargers, self._index, self._connector = chargers, index, connector
        self.port, self.name = port, name

    def __getattr__(self, name):
        return self._ask("state").get(name)

    def _ask(self, method, **given):
        return self._chargers.ask(method, charger=self._index, connector=self._connector, **given)

    def outlet(self, connector):
        return Charger(self._chargers, self._index, self.port, self.name, connector)

    def driver(self, more=""):
        keys = f'listen = "127.0.0.1:{self.port}", id = "{self.name}", password = "{PASSWORD}"'
        connector = "" if self._connector == 1 else f", connector = {self._connector}"
        return f'{{ type = "ocpp", {keys}{connector}{more} }}'

    def plug(self, soc=0.4, phases=3, max_a=32, capacity_wh=60_000, card="CARD"):
        self._ask("plug", soc=soc, phases=phases, max_a=max_a, capacity_wh=capacity_wh, card=card)

    def unplug(self):
        self._ask("unplug")

    def skip(self, seconds):
        """Moves its clock on, and its car's charge with it."""
        self._ask("skip", seconds=seconds)

    def fail(self, error):
        """With None, it recovers."""
        self._ask("fail", error=error)

    def reboot(self):
        """It forgets its profiles, and calls again."""
        self._ask("reboot")

    def call(self, action, **payload):
        return self._ask("call", action=action, payload=payload)

    def asked(self, *actions):
        return [call for call in self.calls if call["action"] in actions]

    def until(self, **expected):
        def differences():
            state = self._ask("state")
            return {name: state.get(name) for name, value in expected.items() if state.get(name) != value}

        try:
            wait_for(lambda: not differences())
        except AssertionError:
            pytest.fail(f"{self.name} shows {differences()} and not {expected}; it has {self.profiles}")

    def close(self):
        self._ask("close")


def car(charger, name="car", keys="", least_w=4140, most_w=11000, more=""):
    """A device's table. `keys` go to its driver."""
    ratings = f"capacity_wh = 60000\nmin_charge_w = {least_w}\nmax_charge_w = {most_w}\n{more}"
    return f'\n[devices.{name}]\nkind = "ev"\n{ratings}\ndriver = {charger.driver(keys)}\n'


def fuse(current_a):
    """A grid meter that never answers, for its fuse."""
    driver = f'{{ type = "p1", url = "tcp://127.0.0.1:{free_port()}" }}'
    limits = f"max_current_a = {current_a}"
    return f'\n[devices.grid]\nkind = "grid_meter"\n{limits}\ndriver = {driver}\n'


def die(running, charger):
    """Ends drivers that run in this process, with no release."""
    running.call(running._task.cancel)
    wait_for(running._task.done)
    charger.until(online=False)
