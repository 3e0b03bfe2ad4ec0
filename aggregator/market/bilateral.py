"""The bilateral way: score the homes, cluster them, and take clusters until the power flow passes."""

import numpy as np
from pydantic import BaseModel

from aggregator.market.contracts import Case, Contract
from aggregator.market.documents import PlacedError
from aggregator.market.feeder import Feeder, NoFlowError
from aggregator.market.problems import KINDS, Problem, normalised, problems_in, sensitivities
from common.toml_file import nearest
from local_control.arrays import Array, Indices

CLUSTERS = 6


class Cluster(BaseModel):
    homes: list[str]
    score: float  # the mean of its homes' effect times their priority
    taken: bool = False


class Relief(BaseModel):
    passes: bool
    problems: list[Problem]
    remaining: list[Problem]
    effects: dict[str, dict[str, float]]  # of each home that can help, on each kind; the best home has 1
    left_out: dict[str, str]  # homes that could help but for their contract, with the reason
    clusters: list[Cluster]  # the best first
    changes_w: dict[str, list[float]]  # of each home that is called, in each step


def relieve(feeder: Feeder, case: Case, clusters: int = CLUSTERS, seed: int = 0) -> Relief:
    homes, powers_w = _homes(feeder, case)
    problems: list[Problem] = []
    pulls = np.zeros((len(powers_w), len(KINDS), len(homes)))
    for step, step_w in enumerate(powers_w):
        flow = feeder.flow(step_w)
        if found := list(problems_in(feeder, flow, case.limits, step)):
            problems += found
            pulls[step] = sensitivities(feeder, step_w, flow, found)
    changes_w, left_out = _available_w(case, homes, pulls.sum(axis=1))
    able = np.flatnonzero(changes_w.any(axis=0))
    effects = normalised(-(pulls * changes_w[:, None]).sum(axis=0).T[able])
    terms = np.array([(homes[each].availability, homes[each].priority) for each in able]).reshape(-1, 2)
    scores = effects.sum(axis=1) * terms[:, 1]
    groups = sorted(_clustered(np.hstack([effects, terms]), clusters, seed), key=lambda g: -scores[g].mean())

    ranked, called, remaining = [], np.zeros(len(homes), bool), problems
    for group in groups:
        ranked.append(Cluster(homes=[homes[each].id for each in able[group]], score=scores[group].mean()))
        if not remaining:
            continue
        trial = called | np.isin(np.arange(len(homes)), able[group])
        after = _checked(feeder, case, powers_w + changes_w * trial, {each.step for each in problems})
        # A cluster can overshoot, or help only where nothing is wrong any more.
        if after is not None and _excess(after) < _excess(remaining):
            called, remaining, ranked[-1].taken = trial, after, True
    return Relief(
        passes=not remaining,
        problems=problems,
        remaining=remaining,
        effects={
            homes[each].id: dict(zip(KINDS, row, strict=True))
            for each, row in zip(able, (effects.round(6) + 0.0).tolist(), strict=True)
        },
        left_out=left_out,
        clusters=ranked,
        changes_w={homes[each].id: (changes_w[:, each] + 0.0).tolist() for each in np.flatnonzero(called)},
    )


def _homes(feeder: Feeder, case: Case) -> tuple[list[Contract], Array]:
    """In the network's order, and their forecast with a row for each step."""
    by_name = {home.name: Contract(id=home.name[:128]) for home in feeder.homes}
    for index, contract in enumerate(case.homes):
        if contract.id not in by_name:
            near = nearest(contract.id, by_name)
            cause = f"{feeder.name} has no load {contract.id!r}; the nearest is {near!r}"
            raise PlacedError(("homes", index, "id"), cause)
        by_name[contract.id] = contract
    for name, contract in by_name.items():
        if not (contract.power_w or case.power_w):
            raise PlacedError(("power_w",), f"is missing, and {name!r} has no forecast of its own")
    return list(by_name.values()), np.array([home.power_w or case.power_w for home in by_name.values()]).T


def _available_w(case: Case, homes: list[Contract], pulls: Array) -> tuple[Array, dict[str, str]]:
    """The change that each home can be counted on for in each step, in the direction that helps."""
    changes_w, left_out = np.zeros(pulls.shape), {}
    for index, (home, pull) in enumerate(zip(homes, pulls.T, strict=True)):
        change_w = home.availability * ((pull < 0) * home.down_w - (pull > 0) * home.up_w)
        if reason := home.refusal(list(map(case.start_of, np.flatnonzero(change_w).tolist())), case.step_s):
            left_out[home.id] = reason
        else:
            changes_w[:, index] = change_w
    return changes_w, left_out


def _clustered(features: Array, most: int, seed: int) -> list[Indices]:
    from scipy.cluster.vq import kmeans, vq

    if not len(features):
        return []
    distinct = np.unique(features.round(6), axis=0)
    centres = distinct if len(distinct) <= most else kmeans(features, most, rng=seed)[0]
    labels = vq(features, centres)[0]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _checked(feeder: Feeder, case: Case, powers_w: Array, steps: set[int]) -> list[Problem] | None:
    try:
        flows = {step: feeder.flow(powers_w[step]) for step in sorted(steps)}
    except NoFlowError:
        return None
    return [each for step, flow in flows.items() for each in problems_in(feeder, flow, case.limits, step)]


def _excess(problems: list[Problem]) -> float:
    """Rounded, so that the power flow's own noise is not taken for a gain."""
    return round(sum(problem.excess for problem in problems), 6)
