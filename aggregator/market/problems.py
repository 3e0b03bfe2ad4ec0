"""What a power flow finds wrong on a feeder, and how much each home can do about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aggregator.market.documents import Document
from aggregator.market.feeder import Feeder, Flow
from local_control.arrays import Array

Kind = Literal["overload", "voltage", "phase"]
KINDS: tuple[Kind, ...] = "overload", "voltage", "phase"
NUDGE_W = 10


class Limits(Document):
    loading_pct: Annotated[float, Field(strict=True, ge=5, le=300)] = 100
    min_pu: Annotated[float, Field(strict=True, ge=0.5, le=1.2)] = 0.9
    max_pu: Annotated[float, Field(strict=True, ge=0.8, le=1.5)] = 1.1
    unbalance_pct: Annotated[float, Field(strict=True, ge=0.1, le=100)] = 2


@dataclass(frozen=True)
class Problem:
    step: int
    kind: Kind
    place: str  # a transformer or a line, or else a home
    value: float  # loading and unbalance in percent, voltage per unit
    limit: float

    @property
    def excess(self) -> float:
        return abs(self.value / self.limit - 1)


def problems_in(feeder: Feeder, flow: Flow, limits: Limits, step: int) -> Iterator[Problem]:
    for branch, loading_pct in flow.loading_pct.items():
        if loading_pct > limits.loading_pct:
            yield Problem(step, "overload", branch, loading_pct, limits.loading_pct)
    for home, voltages_pu, unbalance_pct in zip(
        feeder.homes, flow.voltages_pu.tolist(), flow.unbalance_pct.tolist(), strict=True
    ):
        if min(voltages_pu) < limits.min_pu:
            yield Problem(step, "voltage", home.name, min(voltages_pu), limits.min_pu)
        if max(voltages_pu) > limits.max_pu:
            yield Problem(step, "voltage", home.name, max(voltages_pu), limits.max_pu)
        if unbalance_pct > limits.unbalance_pct:
            yield Problem(step, "phase", home.name, unbalance_pct, limits.unbalance_pct)


def sensitivities(feeder: Feeder, powers_w: Array, flow: Flow, problems: list[Problem]) -> Array:
    """A row for each of `KINDS`: how much less power at each home helps, up to 1. Below 0, more helps."""
    phases = np.array([home.phases for home in feeder.homes])
    rows = {home.name: index for index, home in enumerate(feeder.homes)}
    # An overload may be of import or of export. A slightly lower load tells which.
    nudged = feeder.flow(powers_w - NUDGE_W)

    def sensitivity(problem: Problem) -> Array:
        if problem.kind == "overload":
            phase = np.argmax(flow.phase_loading_pct[problem.place])
            downstream = np.array([problem.place in home.path_ohm for home in feeder.homes])
            imports = nudged.loading_pct[problem.place] < problem.value
            return np.asarray((1 if imports else -1) * downstream * phases[:, phase])
        voltages_pu = flow.voltages_pu[rows[problem.place]]
        if problem.kind == "phase":
            sags = voltages_pu.mean() - voltages_pu
            return np.asarray(np.round(phases @ sags / np.abs(sags).max(), 6))
        path, low = feeder.homes[rows[problem.place]].path_ohm, problem.value < problem.limit
        shared_ohm = np.array([sum(path.get(branch, 0) for branch in home.path_ohm) for home in feeder.homes])
        on_phase = phases[:, voltages_pu.argmin()] if low else -phases[:, voltages_pu.argmax()]
        return np.asarray(shared_ohm * on_phase)

    summed = np.zeros((len(KINDS), len(feeder.homes)))
    for problem in problems:
        summed[KINDS.index(problem.kind)] += problem.excess * sensitivity(problem)
    return normalised(summed.T).T


def normalised(values: Array) -> Array:
    """Each column over its largest magnitude."""
    largest = np.abs(values).max(axis=0, initial=0)
    return np.asarray(values / np.where(largest > 0, largest, 1))
