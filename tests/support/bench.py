"""The core in closed loop with a virtual home, with no sockets and no clock."""

import json
from collections import defaultdict
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import count

import numpy as np

from agent.config import load_config
from local_control.gateway import Gateway
from local_control.kinds import KINDS
from local_control.preferences.tariff import Tariff
from local_control.vocabulary import SLOT_S, utc
from simulator.demo import HOME_FILE, live_through
from simulator.forecasts import forecasts
from simulator.home import VirtualHome

HOUR_S, DAY_S = 3600, 86_400
START = datetime(2026, 2, 10, 3, tzinfo=UTC).timestamp()
CONFIG = load_config(HOME_FILE)


def iso(time):
    return utc(time).isoformat()


def home_without(*names, **changes):
    devices = {name: device for name, device in CONFIG.home.devices.items() if name not in names}
    return replace(CONFIG.home, devices=devices, **changes)


def home_of(*names, tariff=None, **tables):
    """The meter, the named devices of the virtual home, and devices given or changed by their settings."""
    devices = {name: device for name, device in CONFIG.home.devices.items() if name in (*names, "grid")}
    for name, table in tables.items():
        table = (
            CONFIG.home.devices[name].model_dump(exclude_unset=True) if name in CONFIG.home.devices else {}
        ) | table
        devices[name] = KINDS[table["kind"]].SETTINGS.model_validate(table)
    return replace(CONFIG.home, devices=devices, tariff=Tariff(**tariff or {}))


def plant_of(home, time=START, **devices):
    """A virtual home in which only the configured devices take power."""
    own = {name: devices.pop(name) for name in ("heat_pump", "hot_water", "battery") if name in devices}
    plant = VirtualHome(time, others=devices, **own)
    plant.heat_pump.rated_w *= "heat_pump" in home.devices
    plant.hot_water.rated_w *= "hot_water" in home.devices
    plant.solar.peak_w *= "solar" in home.devices
    return plant


@cache
def _week_lived():
    plant = VirtualHome(START - 7 * DAY_S)
    return plant, live_through(CONFIG, plant, START)


class Bench:
    def __init__(self, home=CONFIG.home, plant=None, records=(), step_s=60):
        self.home, self.plant, self.step_s = home, plant or VirtualHome(START), step_s
        self.saved = defaultdict(dict)
        self._keep(records)
        self.gateway = Gateway(home, deepcopy(self.saved))
        self.messages, self.commands, self.trace, self.failures = defaultdict(list), [], [], []
        self.garble = lambda readings: readings
        self.clock_ahead_s = 0
        self.inbox, self.readings, self._ids = [], [], count()

    @classmethod
    def learned(cls, home=CONFIG.home, **options):
        """After a week of watching the home, and half an hour of running it."""
        bench = cls(home, *deepcopy(_week_lived()), **options)
        bench.inbox += forecasts(bench.plant.world, START)
        bench.run(2 * SLOT_S)
        return bench

    @property
    def time(self):
        return self.plant.time

    @property
    def offer(self):
        return self.messages["offer"][-1]

    @property
    def faults(self):
        return self.messages["status"][-1].faults

    @property
    def next_slot(self):
        return (self.time // SLOT_S + 1) * SLOT_S

    def offered(self, field, time):
        return getattr(self.offer, field)[int((time - self.offer.start.timestamp()) // SLOT_S)]

    def step(self, seconds=None):
        seconds = self.step_s if seconds is None else seconds
        readings = self.plant.run_until(self.time + seconds)
        state, truth = (self.plant.heat_pump.air_c, self.plant.hot_water.water_c), self.plant.true_readings
        self.trace.append((self.time - seconds, seconds, truth["grid"]["power_w"], *state))
        self.readings += [(self.time, deepcopy(truth))] if seconds else []
        inbox, self.inbox = self.inbox, []
        return self._take(self.gateway.step(self.time + self.clock_ahead_s, self.garble(readings), inbox))

    def run(self, seconds):
        self.run_until(self.time + seconds)

    def run_until(self, end):
        while self.time < end:
            self.step(min(self.step_s, end - self.time))

    def send(self, kind, **fields):
        """Sends a command now, and returns its ack."""
        times = {
            key: iso(fields[key]) for key in ("start", "end") if isinstance(fields.get(key), int | float)
        }
        self.inbox.append({"type": kind, "id": f"c{next(self._ids)}", **fields, **times})
        self.step(0)
        return self.messages["ack"][-1]

    def activate(self, start, seconds=SLOT_S, **share):
        return self.send("activate", offer=self.offer.id, start=start, end=start + seconds, **share)

    def prices(self, hourly, sell=None, step_s=HOUR_S):
        """From the start of this hour, with the last price going on for two days."""
        buy, sell = (
            [*each, *each[-1:] * (2 * DAY_S // step_s)] for each in (hourly, sell or [0.0] * len(hourly))
        )
        return self.send(
            "prices", start=self.time // HOUR_S * HOUR_S, step_s=step_s, buy_eur_kwh=buy, sell_eur_kwh=sell
        )

    def device(self, name):
        return next(device for device in self.gateway.household.devices if device.name == name)

    def planned_w(self, name):
        return self.gateway.plan.solution.schedules[name]

    def power_w(self, name, since=0):
        """What the device really took, step by step."""
        return np.array([readings[name]["power_w"] for time, readings in self.readings if time > since])

    def restart(self, cleanly=False):
        if cleanly:
            self._take(self.gateway.stop())
        self.gateway = Gateway(self.home, deepcopy(self.saved))

    def grid_w(self, start, seconds=SLOT_S):
        times, steps, powers, *_ = np.array(self.trace).T
        return np.average(powers, weights=steps * ((start <= times) & (times < start + seconds)))

    def commands_to(self, device, since=0):
        return [(time, command) for time, name, command in self.commands if name == device and time >= since]

    def _take(self, answer):
        self._keep(answer.records)
        self.failures += [answer.failure] if answer.failure else []
        for message in answer.outbox:
            self.messages[message.topic].append(message)
        for name, command in answer.commands.items():
            self.commands.append((self.time, name, command))
            self.plant.obey(name, command)
        return answer

    def _keep(self, records):
        for table, key, value in records:
            if value is None:
                self.saved[table].pop(key, None)
            else:
                self.saved[table][key] = json.loads(json.dumps(value, allow_nan=False))
