"""Steps and a tracking signal, applied to a pool under drop-outs and noise."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from aggregator.orders import Activation, Setpoint
from aggregator.pool.offers import fast_w, room_w
from common.errors import BadInputError
from common.toml_file import TomlFile
from local_control.arrays import Array, leaky_sum
from local_control.vocabulary import ANY_CASE, SLOT_S, Number, Settings, slot_of, utc
from simulator.fleet import Fleet, pool_settings
from simulator.member import Kind, Member, member_of
from simulator.parallel import Each, each
from simulator.world import DAY_S, HOUR_S, World

USUAL_POOL = Path(__file__).with_name("pool.toml")
MAX_HOMES = 1000
START = 20_494 * DAY_S + 16 * HOUR_S  # a February afternoon
RUN_IN_S, NOISE_EVERY_S = 3 * SLOT_S, 300
STEP_S = {"afrr": 4, "activation": 60}
# Shares of the volume, where positive is up, and for how long.
STEPS: dict[str, list[tuple[float, int]]] = {
    "afrr": [(1, 240), (0, 120), (-1, 240), (0, 120), (0.5, 180)],
    "activation": [(1, SLOT_S), (0, 2 * SLOT_S), (-1, SLOT_S)],
}
SIGNAL_S, SIGNAL_MEMORY_S = 900, 120
RESPONSE_S = {"afrr": 30, "activation": 300}
ACTIVATED_SHARE = 0.6  # of the band, for a pool that is not bid as aFRR
WITHIN = 0.1

Levels = Field(min_length=1, max_length=10)


class Test(Settings):
    product: Annotated[Literal["afrr", "activation"], ANY_CASE] = "afrr"
    runs: Annotated[int, Field(ge=1, le=1000)] = 2
    seed: Annotated[int, Field(ge=0)] = 1
    outdoor_c: Annotated[Number, Field(ge=-15, le=18)] = 6
    availability: Annotated[tuple[Annotated[Number, Field(ge=0.1, le=1)], ...], Levels] = (1, 0.9, 0.8)
    noise_k: Annotated[tuple[Annotated[Number, Field(ge=0, le=1)], ...], Levels] = (0, 0.1)
    meter_noise_w: Annotated[Number, Field(ge=0, le=1000)] = 20
    max_error: Annotated[Number, Field(gt=0, le=1)] = 0.1
    max_response_s: Annotated[Number, Field(gt=0)] | None = None
    hold_s: Annotated[int, Field(ge=60, le=4 * HOUR_S, multiple_of=60)] | None = None

    @property
    def response_limit_s(self) -> float:
        return self.max_response_s or RESPONSE_S[self.product]

    @property
    def held_s(self) -> int:
        return self.hold_s or STEPS[self.product][0][1]

    @property
    def steps(self) -> list[tuple[float, int]]:
        return [(share, self.held_s if abs(share) == 1 else s) for share, s in STEPS[self.product]]

    def parts(self) -> Iterator[tuple[float, slice]]:
        """Each step's share, and where it lies in a run's series."""
        first = 0
        for share, seconds in self.steps:
            yield share, slice(first, first := first + seconds // STEP_S[self.product])


class PoolFile(Settings):
    test: Test = Test()
    homes: Annotated[tuple[Kind, ...], Field(min_length=1, max_length=50)]


def read_pool(path: Path) -> PoolFile:
    file = TomlFile(path)
    pool = file.validate((), PoolFile, file.content)
    if sum(kind.count for kind in pool.homes) > MAX_HOMES:
        raise file.error(("homes",), f"are more than the limit of {MAX_HOMES}")
    if pool.test.product == "afrr" and not any(kind.battery_wh for kind in pool.homes):
        raise file.error(
            ("homes",), 'have no battery, which aFRR needs; add one, or set product = "activation"'
        )
    return pool


@dataclass(frozen=True)
class Outcome:
    availability: float
    noise_k: float
    asked_w: Array  # by step; negative is up
    delivered_w: Array
    responses_s: list[float]  # to each step; infinite if it never came within tolerance
    discomfort_kh: float  # of the mean home

    @property
    def error(self) -> float:
        """The mean error over the mean request."""
        return float(np.abs(self.delivered_w - self.asked_w).sum() / np.abs(self.asked_w).sum())


class Case(NamedTuple):
    availability: float
    noise_k: float
    run: int


def members_of(pool: PoolFile, time: float, each: Each = each) -> list[Member]:
    world, kinds = (
        World(pool.test.seed, pool.test.outdoor_c),
        [kind for kind in pool.homes for _ in range(kind.count)],
    )
    return each(member_of, [(kind, number, world, time) for number, kind in enumerate(kinds)], "learning")


def _run_in(members: list[Member], test: Test) -> Fleet:
    """Long enough for the first bids to have passed their gate."""
    market = {"afrr": {"step_w": 100}} if test.product == "afrr" else {}
    fleet = Fleet(members, pool_settings(len(members), **market))
    fleet.run_until(START, 10 if market else 60)
    return fleet


def _signal(test: Test, chance: np.random.Generator) -> Array:
    step_s = STEP_S[test.product]
    steps = np.concatenate([np.full(seconds // step_s, share) for share, seconds in test.steps])
    if test.product != "afrr":
        return steps
    wander = leaky_sum(chance.normal(size=SIGNAL_S // step_s), np.exp(-step_s / SIGNAL_MEMORY_S))
    wander = leaky_sum(wander, 0.8)
    return np.concatenate([steps, wander / np.abs(wander).max()])


def _ask(fleet: Fleet, share: float, before: float, hold_s: int) -> float:
    """Gives the change that is asked for, or NaN if the one before stands."""
    controller, side = fleet.controller, "up_w" if share > 0 else "down_w"
    if controller.afrr:
        asked_w = abs(share) * getattr(controller.bid(slot_of(fleet.time)), side)
        controller.follow(Setpoint.model_validate({side: asked_w}), fleet.time)
    elif share != before and share:
        rows, window = (
            controller.pool.rows(slot_of(fleet.time)),
            {"start": utc(fleet.time), "end": utc(fleet.time + hold_s)},
        )
        asked_w = ACTIVATED_SHARE * float(room_w(rows, share > 0) @ controller.pool.available(fleet.time))
        controller.take(
            Activation.model_validate({"type": "activate", "id": side, side: asked_w, **window}), fleet.time
        )
    else:
        return np.nan if share else 0
    return float(-np.sign(share) * asked_w)


def run_case(frozen: bytes, test: Test, case: Case) -> Outcome:
    fleet: Fleet = pickle.loads(frozen)
    chance, step_s = np.random.default_rng([test.seed, case.run]), STEP_S[test.product]
    signal, count = _signal(test, chance), len(fleet.members)
    fleet.meter_noise_w, fleet.noise = test.meter_noise_w, chance
    # Each of those that drop out does so at a moment of its own, without a word.
    lost_at = np.where(
        chance.permutation(count) < round(case.availability * count),
        np.inf,
        chance.uniform(0, len(signal) / 2, count),
    )
    counted = (
        fast_w(fleet.controller.tracker.rows, True) + fast_w(fleet.controller.tracker.rows, False) > 0
        if fleet.controller.afrr
        else np.ones(count, bool)
    )
    asked_w, delivered_w, outside_k = np.zeros((3, len(signal)))
    for step, share in enumerate(signal):
        fleet.cut_off = {member.name for member, at in zip(fleet.members, lost_at, strict=True) if at <= step}
        asked_w[step] = np.nan_to_num(
            _ask(fleet, share, signal[step - 1] if step else 0, test.held_s), nan=asked_w[step - 1]
        )
        fleet.dispatch()
        baselines_w = fleet.baselines_w
        for member in fleet.members:
            member.plant.heat_pump.air_c += chance.normal(0, case.noise_k * np.sqrt(step_s / NOISE_EVERY_S))
        grid_w = fleet.advance(step_s)
        delivered_w[step], outside_k[step] = (
            (grid_w - baselines_w) @ counted,
            np.mean([m.outside_band_k for m in fleet.members]),
        )
    return Outcome(
        *case[:2],
        asked_w,
        delivered_w,
        _responses_s(test, asked_w, delivered_w),
        outside_k.sum() * step_s / HOUR_S,
    )


def _responses_s(test: Test, asked_w: Array, delivered_w: Array) -> list[float]:
    """Until the pool is first within a tenth of the step from what is asked."""
    step_s, responses_s = STEP_S[test.product], []
    for share, part in test.parts():
        if share:
            near = np.flatnonzero(np.abs(delivered_w - asked_w)[part] <= WITHIN * np.abs(asked_w[part]))
            responses_s.append(float(step_s * (near[0] + 1)) if len(near) else np.inf)
    return responses_s


def run_all(pool: PoolFile, each: Each = each) -> list[Outcome]:
    test = pool.test
    fleet = _run_in(members_of(pool, START - RUN_IN_S, each), test)
    rows = fleet.controller.tracker.rows
    if not (
        any(fleet.controller.bid(slot_of(START)))
        if fleet.controller.afrr
        else (room_w(rows, True) + room_w(rows, False)).any()
    ):
        raise BadInputError(
            "this pool offers nothing firm enough to test; give it more homes, or larger devices"
        )
    frozen, cases = pickle.dumps(fleet), product(test.availability, test.noise_k, range(test.runs))
    return each(run_case, [(frozen, test, Case(*case)) for case in cases], "runs")
