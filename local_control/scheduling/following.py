"""The last step of a plan, for devices that follow the load: their modes, beside all that is planned."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from local_control.arrays import Array
from local_control.models.horizon import HorizonModel, PlanConditions
from local_control.models.modes import LoadFollower, Site
from local_control.scheduling.optimiser import Problem, Solution
from local_control.vocabulary import SLOT_H


def with_modes(
    horizon_models: Mapping[str, HorizonModel],
    solution: Solution,
    problem: Problem,
    owed_w: Array,
    offers: bool,
) -> tuple[dict[str, HorizonModel], Solution]:
    """Gives the models with their modes, and the solution with the powers that those give."""
    models, schedules = dict(horizon_models), dict(solution.schedules)
    planned_w = problem.rest_w + sum(schedules.values())
    # The linear programme has weighed each peak against its price, so only a higher one costs more.
    peaks = [replace(peak, paid_w=max(peak.paid_w, planned_w[peak.slots].max())) for peak in problem.peaks]

    def penalty_eur(grid_w: Array) -> Array:
        total_eur = np.zeros(grid_w.shape)
        for limit in problem.limits:
            beyond_w = np.abs(grid_w - np.clip(grid_w, limit.low_w, limit.high_w))
            total_eur += beyond_w / 1000 * SLOT_H * limit.eur_kwh
        for peak in peaks:
            above_w = np.maximum(grid_w[..., peak.slots] - peak.paid_w, 0)
            total_eur[..., peak.slots] += above_w / 1000 * peak.eur_kw
        return total_eur

    followers = {name: model for name, model in models.items() if isinstance(model, LoadFollower)}
    others_w = planned_w - sum(schedules[name] for name in followers)
    errors_w = np.zeros((len(others_w), 1)) if problem.errors_w is None else problem.errors_w
    for name, follower in followers.items():
        buy, sell = problem.buy_eur_kwh, np.minimum(problem.sell_eur_kwh, problem.buy_eur_kwh)
        if name in problem.price_blind:
            buy, sell = np.full_like(buy, buy.mean()), np.full_like(sell, sell.mean())
        stored_eur_kwh = PlanConditions(buy, sell, problem.most_w, problem.droop_w).stored_eur_kwh
        site = Site(
            others_w, errors_w, buy, sell, stored_eur_kwh, problem.most_w, owed_w, penalty_eur, offers
        )
        models[name] = model = follower.at(site)
        schedules[name] = model.realise(schedules[name], problem.most_w)
        others_w = others_w + schedules[name]
    return models, replace(solution, schedules=schedules)
