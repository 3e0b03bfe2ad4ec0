"""Homes that are only their messages, for the aggregator to be tested on."""

import json
from datetime import datetime

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.orders import ORDER, Setpoint, read
from local_control.vocabulary import SLOT_S, iso
from simulator.fleet import pool_settings

NOON = datetime.fromisoformat("2026-02-10T12:00:00+01:00").timestamp()


def offer(
    time,
    name="o1",
    baseline_w=500,
    up_w=2000,
    down_w=2000,
    fast=True,
    price=0.05,
    wh=4000,
    slots=160,
    **changes,
):
    series = {
        "baseline_w": baseline_w, "baseline_p10_w": baseline_w, "baseline_p90_w": baseline_w,
        "min_w": baseline_w - up_w, "max_w": baseline_w + down_w,
        "energy_min_wh": -wh, "energy_max_wh": wh,
        "fast_up_w": up_w * fast, "fast_down_w": down_w * fast, "droop_w": min(up_w, down_w) // 2 * fast,
        "up_eur_kwh": price, "down_eur_kwh": price,
    }  # fmt: skip
    head = {"id": name, "issued": iso(time), "start": iso(time // SLOT_S * SLOT_S), "step_s": SLOT_S}
    return head | {field: [value] * slots for field, value in series.items()} | changes


def report(start, requested_wh=100, moved_wh=100, side="up", **changes):
    energies = {
        "requested_wh": requested_wh,
        "delivered_wh": min(moved_wh, requested_wh),
        "not_delivered_wh": max(requested_wh - moved_wh, 0),
        "additional_wh": max(moved_wh - requested_wh, 0),
    }
    quality = {"response_s": 1, "eta": 0.2, "epsilon": 0, "overridden": False}
    return {
        "start": iso(start),
        "commands": ["c"],
        **{n: {"up": 0, "down": 0, side: wh} for n, wh in energies.items()},
        **quality,
        **changes,
    }


class PaperHome:
    """It holds its newest activation, as far as it is `able`."""

    def __init__(self, **offered):
        self.offered, self.able, self.silent, self.heard = offered, 1, False, []

    def change_w(self, time):
        live = [c for c in self.heard if c["type"] == "activate" and c["start"] <= iso(time) < c["end"]]
        cancelled = {command.get("target") for command in self.heard}
        newest = next((command for command in reversed(live) if command["id"] not in cancelled), {})
        return newest.get("down", 0) * self.offered.get("down_w", 2000) - newest.get(
            "up", 0
        ) * self.offered.get("up_w", 2000)

    def telemetry(self, time):
        baseline_w, change_w = self.offered.get("baseline_w", 500), self.change_w(time)
        powers = {
            "power_w": round(baseline_w + self.able * change_w),
            "reference_w": round(baseline_w + change_w),
        }
        return {"time": iso(time), "baseline_w": baseline_w, **powers}


class PaperPool:
    def __init__(self, homes, folder=None, time=NOON, **tables):
        self.homes, self.time, self._folder = homes, time, folder
        self.settings = pool_settings(100, **tables)
        self.restart()

    def restart(self):
        """As after a kill: only what was committed is there, and the broker's retained offers."""
        self.controller = PoolController(self.settings, Books(self._folder), self.time)
        for name, home in self.homes.items():
            self.say(name, "offer", offer(self.time, **home.offered))

    def say(self, name, topic, payload):
        self.controller.hear(
            name, topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), self.time
        )

    def order(self, kind, start=0, seconds=None, **fields):
        window = {"start": iso(self.time + start), "end": iso(self.time + start + seconds)} if seconds else {}
        fields.setdefault("id", f"{kind}-{len(self.controller.live)}-{self.time:.0f}")
        return self.controller.take(
            read(ORDER, json.dumps({"type": kind, **window, **fields}).encode()), self.time
        )

    def run(self, seconds, step_s=4, **setpoint):
        for _ in range(int(seconds // step_s)):
            if setpoint:
                self.answer = self.controller.follow(Setpoint(**setpoint), self.time)
            for name, command in self.controller.step(self.time):
                if not self.homes[name].silent:
                    self.homes[name].heard = [*self.homes[name].heard[-50:], command]
            self.controller.attend(self.time)
            self.controller.books.commit()
            self.time += step_s
            for name, home in self.homes.items():
                if not home.silent:
                    self.say(name, "telemetry", home.telemetry(self.time - 1))

    def changes_w(self):
        return {
            name: home.able * home.change_w(self.time - 1) * (not home.silent)
            for name, home in self.homes.items()
        }

    @property
    def delivered_w(self):
        return sum(self.changes_w().values())
