"""The published test of 100 houses: its allocator, and ours, on the same houses and seeds."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress, product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from aggregator.orders import Activation
from local_control.arrays import Array, Mask
from local_control.vocabulary import utc
from simulator.fleet import Fleet, pool_settings
from simulator.member import LEARNING_DAYS, ROOM, Member, having_watched, home_of
from simulator.parallel import Each, each
from simulator.prequalify.houses import (
    BAND_K,
    COUNT,
    NOISE_EVERY_S,
    PREFERRED_C,
    START,
    STEP_S,
    STEPS,
    Frost,
    House,
    Houses,
)
from simulator.world import DAY_S

UP_W, PASS_KW = 250_000, 60
AVAILABILITIES = [percent / 100 for percent in range(70, 101, 5)]
SIGMAS_K = [hundredths / 100 for hundredths in range(0, 31, 5)]
HOUSES = Houses.drawn()
SETPOINT_W = float(HOUSES.baseline_w.sum() - UP_W)


class Case(NamedTuple):
    availability: float
    sigma_k: float
    seed: tuple[int, ...]

    def drawn(self) -> tuple[Mask, Array]:
        """Which houses hear their commands, and the noise for each step and house."""
        chance = np.random.default_rng(self.seed)
        available = chance.permutation(COUNT) < round(self.availability * COUNT)
        return available, chance.normal(0, self.sigma_k * np.sqrt(STEP_S / NOISE_EVERY_S), (STEPS, COUNT))


@dataclass(frozen=True)
class Course:
    """Steps by houses."""

    power_w: Array
    room_c: Array

    @property
    def error_kw(self) -> Array:
        return np.asarray((self.power_w.sum(axis=1) - SETPOINT_W) / 1000)

    @property
    def rms_kw(self) -> float:
        return float(np.sqrt(np.mean(self.error_kw**2)))

    @property
    def discomfort_kh(self) -> float:
        """Of the mean house."""
        return float(np.maximum(np.abs(self.room_c - PREFERRED_C) - BAND_K, 0).mean() * STEPS * STEP_S / 3600)


def published_allocation_w(room_c: Array, among: Mask, total_w: float) -> Array:
    """Minimises |sum of powers - total| + sum of powers * W. That is a merit order by W."""
    weights = (HOUSES.next_c(room_c, 0) - PREFERRED_C) / BAND_K
    order = weights.argsort()
    room_w, powers_w = (HOUSES.rated_w * among * (weights <= 1))[order], np.zeros(COUNT)
    powers_w[order] = np.clip(total_w - room_w.cumsum() + room_w, 0, room_w)
    return np.asarray(np.where(weights < -1, HOUSES.rated_w, powers_w) * among)


def _course(case: Case, allocate: Callable[[int, Array, Mask, Array], Array]) -> Course:
    """A house that does not hear its command stays on its own thermostat."""
    (available, noise_k), room_c = case.drawn(), HOUSES.start_c
    course = Course(*np.zeros((2, STEPS, COUNT)))
    for step in range(STEPS):
        own_w = HOUSES.thermostat_w(room_c)
        course.power_w[step] = np.where(available, allocate(step, room_c, available, own_w), own_w)
        course.room_c[step] = room_c = HOUSES.next_c(room_c, course.power_w[step]) + noise_k[step]
    return course


def published(case: Case) -> Course:
    return _course(
        case, lambda _, room_c, __, ___: published_allocation_w(room_c, np.ones(COUNT, bool), SETPOINT_W)
    )


def informed(case: Case) -> Course:
    """The same allocator, if it were told at once which houses do not listen, and what they take."""
    return _course(
        case,
        lambda _, room_c, heard, own_w: published_allocation_w(
            room_c, heard, SETPOINT_W - float(own_w @ ~heard)
        ),
    )


def unavoidable_kw(case: Case, compared: Course) -> float:
    """A lower bound, even with foresight, if no house may get colder than the band or `compared`.

    Heating as late as can be takes the least energy up to every step. What lies beyond the setpoint's
    energy is error, and its root mean square is least when it is spread evenly over those steps.
    """
    noise_k, floor_c = case.drawn()[1], np.minimum(compared.room_c, PREFERRED_C - BAND_K)

    def least_w(step: int, room_c: Array, *_: object) -> Array:
        short_k = floor_c[step] - HOUSES.next_c(room_c, 0) - noise_k[step]
        return np.asarray(np.maximum(short_k, 0) * HOUSES.capacity_j_k / STEP_S)

    beyond_kw = _course(case, least_w).error_kw.cumsum()
    return float(max((beyond_kw / np.sqrt(np.arange(1, STEPS + 1) * STEPS)).max(), 0))


def learned(index: int) -> Member:
    house, end = HOUSES.one(index), START + STEPS * STEP_S
    heater = {
        "kind": "hvac",
        "room": "living_room",
        "control": "power",
        "rated_w": float(house.rated_w),
        "comfort": ROOM,
    }
    home = home_of(f"house-{index}", {"heater": heater | {"min_on_s": 0, "min_off_s": 0, "min_share": 0.05}})
    member = having_watched(House(house, START - LEARNING_DAYS * DAY_S, house.start_c), home, Frost(), START)
    member.plant.room_c, member.plans_until = house.start_c, end - 2 * STEP_S
    return member


def ordered(each: Each = each) -> Fleet:
    """The pool as the test begins. Every house has taken the order, so nothing shows which will fail."""
    fleet = Fleet(each(learned, [[index] for index in range(COUNT)], "learning"), pool_settings(COUNT))
    fleet.advance(0)
    start, end = utc(START), utc(START + STEPS * STEP_S)
    fleet.controller.take(
        Activation(type="activate", id="test", power_w=SETPOINT_W, start=start, end=end), START
    )
    fleet.dispatch()
    return fleet


def ours(case: Case, file: Path) -> Course:
    """The real aggregator and the real core. Only its silence shows that a house does not listen."""
    (available, noise_k), fleet = case.drawn(), pickle.loads(file.read_bytes())
    for index, member in enumerate(fleet.members):
        member.plant.noise_k = noise_k[:, index]
    fleet.members = list(compress(fleet.members, available))

    def steered_w(*_: object) -> Array:
        powers_w = np.zeros(COUNT)
        powers_w[available] = fleet.advance(STEP_S)
        fleet.dispatch()
        return powers_w

    return _course(case, steered_w)


def compare(case: Case, file: Path) -> dict[str, Any]:
    courses = {"ours": ours(case, file), "published": published(case), "informed": informed(case)}
    return {
        "availability": case.availability,
        "sigma_k": case.sigma_k,
        "unavoidable_kw": unavoidable_kw(case, courses["published"]),
        **{f"{name}_rms_kw": course.rms_kw for name, course in courses.items()},
        **{f"{name}_discomfort_kh": course.discomfort_kh for name, course in courses.items()},
        **{f"{name}_error_kw": course.error_kw for name, course in courses.items()},
    }


def run_all(runs: int, seed: int, each: Each = each) -> list[dict[str, Any]]:
    cells = enumerate(product(AVAILABILITIES, SIGMAS_K))
    cases = [Case(*cell, (seed, number, run)) for number, cell in cells for run in range(runs)]
    with TemporaryDirectory(prefix="osb-") as folder:
        (file := Path(folder, "houses")).write_bytes(pickle.dumps(ordered(each)))
        return each(compare, [(case, file) for case in cases], "runs")
