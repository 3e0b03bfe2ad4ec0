"""Runs drivers on a loop in the background, as the agent does, for a test to poke at."""

import asyncio
import threading
from pathlib import Path

import pytest

from agent.config import load_config
from agent.devices import Devices
from local_control.vocabulary import CURRENTS, LOST
from tests.support.mqtt_home import GATEWAY
from tests.support.processes import PATIENCE_S, wait_for

FAKE_PI = Path(__file__).with_name("fake_pi")
KINDS = {
    "grid_meter": "",
    "room_sensor": "",
    "pv": "peak_w = 20000",
    "battery": "capacity_wh = 10000\nmax_charge_w = 5000\nmax_discharge_w = 5000",
    "water_heater": "rated_w = 2000\nvolume_l = 150\ncomfort = { min_c = 45, preferred_c = 60, max_c = 75 }",
    "hvac": 'room = "room"\nrated_w = 2000\ncomfort = { min_c = 19, preferred_c = 21, max_c = 23 }',
    "curtailable": "rated_w = 100",
}


def device(name, kind, driver, more=""):
    return f'\n[devices.{name}]\nkind = "{kind}"\n{KINDS[kind]}\n{more}\ndriver = {driver}\n'


def by_phase(*currents_a):
    return dict(zip(CURRENTS.values(), currents_a, strict=False))


def write_home(folder, *tables):
    (folder / "home.toml").write_text(GATEWAY + "".join(tables))
    return folder / "home.toml"


def public_data(name):
    """A file or folder of the public test data, which is kept beside the checkout and not in it."""
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public test data is absent: {name}")
    return path


class Background:
    def __init__(self):
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    def wait(self, job):
        return asyncio.run_coroutine_threadsafe(job, self.loop).result(PATIENCE_S)

    def call(self, function, *arguments):
        async def called():
            return function(*arguments)

        return self.wait(called())

    def close(self):
        async def cancel_all():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.wait(cancel_all())
        self.loop.call_soon_threadsafe(self.loop.stop)


class Running(Background):
    def __init__(self, path, saved=None):
        super().__init__()
        self.devices = Devices(load_config(path).wiring, saved or {})
        self._task = self.call(self.loop.create_task, self.devices.run())

    def values(self, name):
        return self.call(lambda: dict(self.devices.values[name]))

    def until(self, name, **expected):
        def shown():
            values = self.values(name)
            return all(values.get(key) == value for key, value in expected.items())

        try:
            wait_for(shown)
        except AssertionError:
            pytest.fail(f"{name} shows {self.values(name)} and not {expected}; faults: {self.faults()}")

    def lost(self, name):
        return self.call(self.devices.take_readings).get(name, {}).get(LOST)

    def faults(self):
        return self.call(self.devices.faults)

    def until_fault(self, words):
        return wait_for(lambda: [fault for fault in self.faults() if words in fault], words)[0]

    def write(self, name, wait=True, **command):
        self.call(self.devices.write, {name: command})
        if wait:
            self.until_written()

    def until_written(self):
        wait_for(lambda: all(part.idle.is_set() for part in self.devices.parts), "the write")

    def saved(self):
        return {record.key: record.value for record in self.call(self.devices.take_records)}
