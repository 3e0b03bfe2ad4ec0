"""Homes that are only their messages, for the aggregator to be tested on."""

import json
import secrets
import zlib
from collections import defaultdict
from datetime import datetime
from subprocess import CompletedProcess

import tomlkit
from click.testing import CliRunner

from aggregator.books import Books, books_of
from aggregator.cli import aggregator
from aggregator.controller import PoolController
from aggregator.orders import ORDER, Setpoint, read
from aggregator.settlement import payments
from common.errors import AgentError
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
    """It holds its newest activation, as far as it is `able`. Its clock is `ahead_s` of the pool's."""

    def __init__(self, **offered):
        self.offered, self.able, self.silent, self.heard, self.ahead_s = offered, 1, False, [], 0

    def greeting(self, time):
        return [("offer", offer(time, **self.offered))]

    def hear(self, command, time):
        """Gives its answers."""
        if command["type"] == "activate" and command["end"] <= iso(time + self.ahead_s):
            return [("ack", {"id": command["id"], "status": "rejected", "reason": "end: has already passed"})]
        orders = [each for each in self.heard[:-50] if each["id"].startswith("order:")]
        self.heard = [*orders, *self.heard[-50:], command]
        return [("ack", {"id": command["id"], "status": "accepted"})]

    def live(self, since, until):
        """Gives what it has to say after that time."""
        return [("telemetry", self.telemetry(until - 1))]

    def in_force(self, time):
        now, cancelled = iso(time + self.ahead_s), {command.get("target") for command in self.heard}
        live = (c for c in reversed(self.heard) if c["type"] == "activate" and c["start"] <= now < c["end"])
        return next((command for command in live if command["id"] not in cancelled), {})

    def change_w(self, time):
        newest, offered = self.in_force(time), {"up_w": 2000, "down_w": 2000} | self.offered
        return newest.get("down", 0) * offered["down_w"] - newest.get("up", 0) * offered["up_w"]

    def telemetry(self, time):
        baseline_w, change_w = self.offered.get("baseline_w", 500), self.change_w(time)
        powers = {
            "power_w": round(baseline_w + self.able * change_w),
            "reference_w": round(baseline_w + change_w),
        }
        return {"time": iso(time + self.ahead_s), "baseline_w": baseline_w, **powers}


class ReportingHome(PaperHome):
    """It also keeps its own account, and each report until it has a receipt."""

    def __init__(self, **offered):
        super().__init__(**offered)
        self.reports, self.unconfirmed, self.statements, self.known = {}, set(), [], set()
        self.falsify = lambda report: report
        self._sums, self._ids = defaultdict(float), []

    def greeting(self, time):
        features = ["receipt", "resend", "statement"]
        status = {"online": True, "version": "2", "participating": True, "faults": [], "features": features}
        return [("status", status), *super().greeting(time), *self._reported(self.unconfirmed)]

    def hear(self, command, time):
        ack = [("ack", {"id": command["id"], "status": "accepted"})]
        if command["type"] == "receipt":
            self.unconfirmed -= set(command["reports"])
            return []
        if command["id"] in self.known:
            return ack
        self.known.add(command["id"])
        if command["type"] == "resend":
            self.unconfirmed |= (again := {start for start in self.reports if start >= command["since"]})
            return ack + self._reported(again)
        self.statements += [command] * (command["type"] == "statement")
        return super().hear(command, time)

    def live(self, since, until):
        """Steps must not cross the end of a slot."""
        if command := self.in_force(since):
            wh, side = abs(self.change_w(since)) * (until - since) / 3600, "up" if "up" in command else "down"
            self._sums["requested", side] += wh
            self._sums["moved", side] += self.able * wh
            self._ids += [command["id"]] * (command["id"] not in self._ids)
        if until % SLOT_S:
            return super().live(since, until)
        made = [self._close(until - SLOT_S)] if self._ids else []
        return [*super().live(since, until), ("offer", offer(until, **self.offered)), *self._reported(made)]

    def _close(self, start):
        up, down = (
            report(start, *(round(self._sums[what, side], 2) for what in ("requested", "moved")), side)
            for side in ("up", "down")
        )
        both = {key: value | {"down": down[key]["down"]} for key, value in up.items() if key.endswith("_wh")}
        self.reports[iso(start)] = up | both | {"commands": self._ids}
        self.unconfirmed.add(iso(start))
        self._sums, self._ids = defaultdict(float), []
        return iso(start)

    def _reported(self, starts):
        return [("report", self.falsify(self.reports[start])) for start in sorted(starts)]


class PaperPool:
    database = None  # The fixture of that name sets it.

    def __init__(self, homes, folder=None, time=NOON, **tables):
        self.homes, self.time, self.folder, self.controller = homes, time, folder, None
        if self.database:
            name = f"p{zlib.crc32(bytes(folder))}" if folder else secrets.token_hex(4)
            tables["pool"] = {"name": name, "timezone": "Europe/Amsterdam", "max_homes": 100}
            tables["cluster"] = {"database": self.database}
        self.settings, self._tables = pool_settings(100, **tables), tables
        self.restart()

    @property
    def books(self):
        return self.controller.books

    def restart(self):
        """As after a kill: only what was committed is there, and the broker's retained offers."""
        if self.controller:
            self.books.close()
        if self.folder:
            books = books_of(self.settings, self.folder)
        else:
            books = Books(None, self.database, self.settings.pool.name)
        self.controller = PoolController(self.settings, books, self.time)
        for name, home in self.homes.items():
            self._listen(name, home.greeting(self.time))

    def say(self, name, topic, payload, retained=False):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.controller.hear(name, topic, payload, self.time, retained)

    def _listen(self, name, messages):
        for message in () if self.homes[name].silent else messages:
            self.say(name, *message)

    def settle(self, **pay):
        """Pays all that is checked. Gives the last run."""
        self.books.commit()
        rates = pool_settings(1, pay=pay).pay if pay else self.settings.pay
        return payments.settle_until(self.books, 2**40, rates, self.settings.pool.zone, self.time)

    @property
    def config(self):
        pool = {"name": self.settings.pool.name, "timezone": self.settings.pool.timezone}
        path = self.folder.with_name(f"{self.folder.name}.toml")
        path.write_text(tomlkit.dumps({"pool": pool, "broker": {"url": "mqtt://127.0.0.1"}} | self._tables))
        return path

    def osb(self, *arguments):
        """A subcommand of `osb aggregator`, on these books."""
        if arguments[0] != "restore":  # which needs them closed
            self.books.commit()
        given = [*map(str, arguments), "--config", str(self.config), "--state", str(self.folder)]
        try:  # In this process, since starting another takes a second.
            done = CliRunner().invoke(aggregator, given, catch_exceptions=False)
        except AgentError as error:
            return CompletedProcess(given, error.exit_status, "", f"osb: {error}\n")
        return CompletedProcess(given, done.exit_code, done.stdout, done.stderr)

    def alarms(self):
        return {alarm["kind"]: alarm for alarm in self.controller.state(self.time)["alarms"]}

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
            commands = self.controller.step(self.time)
            self.books.commit()
            for name, command in commands:
                if not self.homes[name].silent:
                    self._listen(name, self.homes[name].hear(command, self.time))
            self.controller.attend(self.time)
            self.books.commit()
            self.time += step_s
            for name, home in self.homes.items():
                self._listen(name, home.live(self.time - step_s, self.time))

    def deliver(self, slots=1, **aim):
        """An activation from now, which has to be a quarter hour, and a step more for its reports."""
        self.order("activate", seconds=slots * SLOT_S, **aim)
        self.run(slots * SLOT_S + 20, 10)

    def changes_w(self):
        return {
            name: home.able * home.change_w(self.time - 1) * (not home.silent)
            for name, home in self.homes.items()
        }

    @property
    def delivered_w(self):
        return sum(self.changes_w().values())
