"""Homes and the real aggregator in one process, in step, exchanging the contract's messages."""

import json
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.settings import Cooperative
from local_control.arrays import Array
from local_control.inbox import Delivery
from simulator.member import PLACE, Member


def pool_settings(homes: int, **tables: object) -> Cooperative:
    pool = {"name": "virtual", "timezone": PLACE.zone.key, "max_homes": homes}
    return Cooperative.model_validate({"pool": pool, "broker": {"url": "mqtt://127.0.0.1"}} | tables)


class Fleet:
    def __init__(self, members: Sequence[Member], settings: Cooperative) -> None:
        self.members, self.time = members, members[0].plant.time
        self.controller = PoolController(settings, Books(None), self.time)
        self.cut_off: set[str] = set()  # Their messages are lost, both ways, and nobody is told.
        self.meter_noise_w = 0.0
        self.noise = np.random.default_rng(0)

    @property
    def baselines_w(self) -> Array:
        return np.array(
            [member.gateway.target.baseline_w if member.gateway.target else 0 for member in self.members]
        )

    def advance(self, seconds: float) -> Array:
        """Gives each home's true power over that time."""
        self.time, grid_w = self.time + seconds, np.zeros(len(self.members))
        for index, member in enumerate(self.members):
            readings = member.plant.run_until(self.time)
            grid_w[index] = getattr(member.plant, "true_readings", readings)["grid"]["power_w"]
            if readings["grid"]:
                readings["grid"]["power_w"] += round(self.noise.normal(0, self.meter_noise_w))
            self._step(member, readings, ())
        return grid_w

    def dispatch(self) -> None:
        inboxes = defaultdict[str, list[Delivery]](list)
        for home, command in self.controller.step(self.time):
            inboxes[home].append(Delivery(json.dumps(command).encode()))
        for member in self.members:
            if member.name in inboxes and member.name not in self.cut_off:
                self._step(member, {}, inboxes[member.name])
        self.controller.attend(self.time)

    def run_until(self, end: float, step_s: float) -> None:
        while self.time < end:
            self.advance(min(step_s, end - self.time))
            self.dispatch()

    def _step(self, member: Member, readings: dict[str, dict[str, float]], inbox: Sequence[Delivery]) -> None:
        for message in member.step(readings, inbox):
            if member.name not in self.cut_off:
                self.controller.hear(
                    member.name, message.topic, message.model_dump_json().encode(), self.time
                )
