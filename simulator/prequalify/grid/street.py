"""Many homes and the real aggregator in step, with the homes spread over the processor's cores."""

import json
import multiprocessing
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.orders import ORDER
from aggregator.settings import Cooperative
from local_control.arrays import Array
from local_control.inbox import Delivery
from local_control.vocabulary import SLOT_S
from simulator.member import Member
from simulator.prequalify.grid.households import trips

STEP_S = 150  # The aggregator takes a home that is silent for longer to be away.
STEPS_PER_SLOT = SLOT_S // STEP_S

T = TypeVar("T")


class Heard(NamedTuple):
    """One home's step: what truly happened, and what its box said."""

    power_w: float
    room_c: float
    running: bool  # its compressor
    trips: list[bool]
    messages: list[tuple[str, bytes]]


_members: list[Member] = []  # of this worker process


def _move_in(members: Sequence[Member]) -> None:
    _members[:] = members
    for member in _members:
        trips(member.plant)  # Those before the test do not count.


def _residents() -> list[Member]:
    return _members


def _live(time: float, inboxes: Mapping[str, list[bytes]]) -> list[Heard]:
    """The commands reach the homes first, and then the time passes."""
    heard = []
    for member in _members:
        plant, inbox = member.plant, [Delivery(each) for each in inboxes.get(member.name, ())]
        said = member.step({}, inbox) if inbox else []
        said += member.step(plant.run_until(time), ())
        messages = [(message.topic, message.model_dump_json().encode()) for message in said]
        heard.append(
            Heard(
                plant.true_readings["grid"]["power_w"],
                plant.heat_pump.air_c,
                plant.heat_pump.running,
                trips(plant),
                messages,
            )
        )
    return heard


@dataclass
class History:
    """What an observer with true meters and thermometers saw, by step and home, from a slot's start."""

    powers_w: list[list[float]] = field(default_factory=list)
    rooms_c: list[list[float]] = field(default_factory=list)
    running: list[list[bool]] = field(default_factory=list)
    trips: list[bool] = field(default_factory=list)  # for each: whether the car left short of its charge

    @property
    def slots_w(self) -> Array:
        """Slots by homes."""
        powers_w = np.array(self.powers_w[: len(self.powers_w) // STEPS_PER_SLOT * STEPS_PER_SLOT], float)
        return np.asarray(powers_w.reshape(-1, STEPS_PER_SLOT, powers_w.shape[1]).mean(axis=1))


class Street:
    """It runs copies of the members. The number of cores makes no difference to what happens."""

    def __init__(self, members: Sequence[Member], settings: Cooperative, folder: Path | None = None) -> None:
        self._names, self.time = [member.name for member in members], members[0].plant.time
        self.controller, self.history = PoolController(settings, Books(folder), self.time), History()
        count, spawn = min(len(members), os.cpu_count() or 1), multiprocessing.get_context("spawn")
        self._workers = [ProcessPoolExecutor(1, spawn) for _ in range(count)]
        self._moving = [
            worker.submit(_move_in, members[index::count]) for index, worker in enumerate(self._workers)
        ]

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(cancel_futures=True)
        self.controller.books.close()

    def _set_to(self, job: Callable[..., list[T]], *arguments: object) -> list[Future[list[T]]]:
        while self._moving:
            self._moving.pop().result()
        return [worker.submit(job, *arguments) for worker in self._workers]

    def _answers(self, jobs: Sequence[Future[list[T]]]) -> list[T]:
        """In the order of the members."""
        parts = [job.result() for job in jobs]
        return [parts[index % len(parts)][index // len(parts)] for index in range(len(self._names))]

    def members(self) -> list[Member]:
        """Copies, as they are now."""
        return self._answers(self._set_to(_residents))

    def tell(self, news: Sequence[Mapping[str, Any]]) -> None:
        """Prices and weather, which the aggregator passes on."""
        for each in news:
            self.controller.take(ORDER.validate_json(json.dumps(each)), self.time)

    def step(self) -> None:
        inboxes = defaultdict[str, list[bytes]](list)
        for home, command in self.controller.step(self.time):
            inboxes[home].append(json.dumps(command).encode())
        living = self._set_to(_live, self.time + STEP_S, inboxes)
        self.controller.attend(self.time)
        self.time += STEP_S
        heard = self._answers(living)
        for name, each in zip(self._names, heard, strict=True):
            self.history.trips += each.trips
            for topic, payload in each.messages:
                self.controller.hear(name, topic, payload, self.time)
        self.history.powers_w.append([each.power_w for each in heard])
        self.history.rooms_c.append([each.room_c for each in heard])
        self.history.running.append([each.running for each in heard])
