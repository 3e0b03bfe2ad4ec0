"""The cheapest schedule for every steered device: one linear programme, rounded in stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from local_control.arrays import Array, Indices
from local_control.models.horizon import GAPS, STAGES, HorizonModel, PlanConditions
from local_control.models.linear_programme import INFINITY, LinearProgramme, Term
from local_control.vocabulary import SLOT_H

# Between slots of equal price, buy late and sell early: less is lost, and less depends on forecasts.
DISCOUNT_EUR_KWH_SLOT = 1e-6
SHORTFALL_CHANCES = 0.2, 0.6


@dataclass(frozen=True)
class Limit:
    """Bounds on the grid power in each slot, infinite where there are none, and the price of passing them."""

    low_w: Array
    high_w: Array
    eur_kwh: float


@dataclass(frozen=True)
class Peak:
    """A charge on the highest import of some slots, as far as it is above `paid_w`."""

    slots: Indices
    paid_w: float
    eur_kw: float


@dataclass(frozen=True)
class Problem:
    """All of a plan's linear programme that is not a device: load, prices and limits, by slot."""

    rest_w: Array  # the power that is not steered
    buy_eur_kwh: Array
    sell_eur_kwh: Array
    most_w: Array  # the fuse or a cap, which holds at every moment and not only for a slot's mean
    droop_w: Array
    limits: Sequence[Limit] = ()
    peaks: Sequence[Peak] = ()
    errors_w: Array | None = None  # of `rest_w`: equally likely ones for each slot, ascending
    price_blind: Sequence[str] = ()  # devices that are to be planned as if the price never changed
    surplus_wh: Array | float = 0  # for fast devices to leave room for, so that droop can be offered


@dataclass(frozen=True)
class Solution:
    """Each device's power by slot, and what its energy is worth to the plan."""

    schedules: Mapping[str, Array]
    # For each device and slot: what it costs to make up for a kWh less, and what a kWh more saves later.
    worth_eur_kwh: Mapping[str, tuple[Array, Array]]
    unrounded_w: Array | float = (
        0  # the devices' total before rounding, which would blur a comparison of plans
    )
    modes: Mapping[str, Indices] = field(default_factory=dict)  # of the devices that have them

    def later(self, slots: int) -> "Solution":
        """As seen from so many slots on, with nothing planned for the new ones at the end."""

        def shifted(series: Array) -> Array:
            return np.append(series[slots:], np.zeros(slots))

        return Solution(
            {name: shifted(schedule) for name, schedule in self.schedules.items()},
            {name: (shifted(less), shifted(more)) for name, (less, more) in self.worth_eur_kwh.items()},
            modes={name: shifted(modes * 1.0).astype(int) for name, modes in self.modes.items()},
        )


def cheapest(horizon_models: Mapping[str, HorizonModel], problem: Problem) -> Solution:
    if not horizon_models:
        return Solution({}, {})
    programme, count = LinearProgramme(), len(problem.rest_w)
    grid = _grid(programme, problem)
    relief_w = sum(horizon_model.relief_w for horizon_model in horizon_models.values())
    room_w = problem.most_w - problem.rest_w + relief_w
    fast_w = max(sum(horizon_model.fast_w for horizon_model in horizon_models.values()), 1)
    prices = problem.buy_eur_kwh, problem.sell_eur_kwh
    shares = {name: horizon_model.fast_w / fast_w for name, horizon_model in horizon_models.items()}
    powers = {
        name: horizon_models[name].add_to(
            programme,
            PlanConditions(
                *prices, room_w, problem.droop_w * share, problem.surplus_wh * share, problem.rest_w
            ),
        )
        for name, share in shares.items()
    }
    _refund_swing(programme, problem, [powers[name] for name in problem.price_blind])
    _bar_export(programme, problem, powers, [name for name, p in horizon_models.items() if p.follows_load])
    taken = [(variables, -sign) for terms in powers.values() for variables, sign in terms]
    balance = programme.define([*grid, *taken], problem.rest_w / 1000)
    if problem.errors_w is not None and not any(
        horizon_model.smooths for horizon_model in horizon_models.values()
    ):
        runs = [(powers[name][0][0], p.step_w) for name, p in horizon_models.items() if p.step_w]
        _price_shortfall(programme, problem.rest_w[:, None] + problem.errors_w, grid, runs)
    values = programme.solve()

    row_prices, reduced_costs = programme.marginals()
    worth = {}
    for name, terms in powers.items():
        each = np.array([row_prices[balance] - sign * reduced_costs[variables] for variables, sign in terms])
        # What is moved in a slot may have to be made up in the next.
        each = np.vstack([each, np.hstack([each[:, 1:], each[:, -1:]])])
        worth[name] = each.max(axis=0) / SLOT_H, each.min(axis=0) / SLOT_H

    def power_w(name: str) -> Array:
        return 1000 * sum((sign * values[variables] for variables, sign in powers[name]), np.zeros(count))

    unrounded_w = sum(map(power_w, horizon_models), np.zeros(count))
    for stage in STAGES:
        changed = False
        for peak in problem.peaks if stage == GAPS else ():
            # Rounding a small power up must not make a new peak.
            level_w = max(peak.paid_w, 1000 * values[grid[0][0][peak.slots]].max())
            room_w[peak.slots] = np.minimum(
                room_w[peak.slots], level_w + 1 - problem.rest_w[peak.slots] + relief_w
            )
        for name in (name for name, horizon_model in horizon_models.items() if horizon_model.stage == stage):
            schedule = horizon_models[name].priced(problem.buy_eur_kwh).realise(power_w(name), room_w)
            changed |= not np.allclose(schedule, power_w(name), atol=0.1)
            room_w = room_w - schedule
            for (variables, _), (low, high) in zip(
                powers[name], horizon_models[name].settled(schedule), strict=True
            ):
                programme.bound(variables, low / 1000, high / 1000)
                values[variables] = np.clip(values[variables], low / 1000, high / 1000)
        if changed and any(
            horizon_model.stage is None or horizon_model.stage > stage or stage == STAGES[-1]
            for horizon_model in horizon_models.values()
        ):
            values = programme.solve()
    free_w = np.full(count, INFINITY)
    return Solution(
        {
            name: horizon_model.realise(power_w(name), free_w)
            if horizon_model.stage is None
            else power_w(name)
            for name, horizon_model in horizon_models.items()
        },
        worth,
        unrounded_w,
    )


def _refund_swing(programme: LinearProgramme, problem: Problem, powers: Sequence[list[Term]]) -> None:
    """Pays these devices back what each slot's price is off the mean, so that they do not see it."""
    swing = problem.buy_eur_kwh - problem.buy_eur_kwh.mean()
    for terms in powers:
        refund = programme.variables(len(swing), -INFINITY, cost=-swing * SLOT_H)
        programme.define([(refund, 1), *((variables, -sign) for variables, sign in terms)])


def _bar_export(
    programme: LinearProgramme, problem: Problem, powers: Mapping[str, list[Term]], followers: Sequence[str]
) -> None:
    """These devices give no more than the load and the others take."""
    if followers:
        given = [(each[1:], 1) for name in followers for each, sign in powers[name] if sign < 0]
        others = (term for name, terms in powers.items() if name not in followers for term in terms)
        taken = [(each[1:], -1) for each, sign in others if sign > 0]
        programme.rows([*given, *taken], -INFINITY, np.maximum(problem.rest_w[1:], 0) / 1000)


def _grid(programme: LinearProgramme, problem: Problem) -> list[Term]:
    """Import less export, with what they cost."""
    count = len(problem.rest_w)
    discount = DISCOUNT_EUR_KWH_SLOT * np.arange(count)
    # Were selling to pay more than buying costs, the programme would do both at once.
    buy, sell = (
        problem.buy_eur_kwh - discount,
        np.minimum(problem.sell_eur_kwh, problem.buy_eur_kwh) - discount,
    )
    bought = programme.variables(count, cost=buy * SLOT_H)
    grid: list[Term] = [(bought, 1), (programme.variables(count, cost=-sell * SLOT_H), -1)]
    for limit in problem.limits:
        slots = np.flatnonzero(np.isfinite(limit.low_w) | np.isfinite(limit.high_w))
        if len(slots):
            misses = [
                (programme.variables(len(slots), cost=limit.eur_kwh * SLOT_H), sign) for sign in (1, -1)
            ]
            power = [(variables[slots], sign) for variables, sign in grid]
            programme.rows([*power, *misses], limit.low_w[slots] / 1000, limit.high_w[slots] / 1000)
    for peak in problem.peaks:
        above = programme.variables(1, cost=peak.eur_kw).repeat(len(peak.slots))
        programme.rows([(bought[peak.slots], 1), (above, -1)], -INFINITY, peak.paid_w / 1000)
    return grid


def _price_shortfall(
    programme: LinearProgramme, rests_w: Array, grid: list[Term], runs: list[tuple[Indices, float]]
) -> None:
    """With no battery to smooth it, a surplus is worth less than its mean.

    It is uncertain, and a heater that runs half the time needs all its power while it does.
    """
    slots = np.flatnonzero(rests_w[1:, rests_w.shape[1] // 10] < 0) + 1
    if not len(slots):
        return
    rests_kw, (bought, _), (sold, _) = rests_w[slots] / 1000, *grid
    mean_kw = rests_kw.mean(axis=1)

    def imported_kw(taken_kw: float) -> Array:
        return np.asarray(np.maximum(rests_kw + taken_kw, 0).mean(axis=1))

    for share in SHORTFALL_CHANCES:  # tangents of the expected import, against the mean power
        worst = rests_kw[:, -round(share * rests_kw.shape[1]) :]
        least_kw = share * (worst.mean(axis=1) - mean_kw)
        programme.rows([(bought[slots], 1 - share), (sold[slots], share)], least_kw, INFINITY)
    if runs:
        alone = [imported_kw(on_w / 1000) - imported_kw(0) for _, on_w in runs]
        clash_kw = imported_kw(sum(on_w for _, on_w in runs) / 1000) - imported_kw(0) - np.sum(alone, axis=0)
        for together_kw in 0 * clash_kw, clash_kw:
            terms = [
                (power[slots], -(each + together_kw) * 1000 / on_w)
                for (power, on_w), each in zip(runs, alone, strict=True)
            ]
            programme.rows(
                [(bought[slots], 1), *terms], imported_kw(0) - (len(runs) - 1) * together_kw, INFINITY
            )
