"""Why a device runs when the plan says that it does."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

import numpy as np

from local_control.kinds.device import Steered
from local_control.scheduling.plan import Plan
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY

RUNNING_W = 20
CHEAP_QUANTILE = 0.4

Reason = Literal["service", "solar", "cheap", "needed", "own_use", "selling", "holding_back"]


@dataclass(frozen=True)
class Run:
    """A stretch of slots in which a device is planned to run for one reason."""

    start: float
    end: float
    energy_wh: float
    price_eur_kwh: float  # the mean of what is bought or sold at meanwhile
    reason: Reason


def runs(plan: Plan, device: Steered[Any]) -> list[Run]:
    """Each stretch in which it has one reason, from the slot in which the plan was made."""
    schedule = plan.solution.schedules.get(device.name)
    if schedule is None:
        return []
    buy, grid_w = plan.rates.buy_eur_kwh, plan.rest.mean_w + sum(plan.solution.schedules.values())
    prices = np.where(grid_w < -RUNNING_W, plan.rates.sell_eur_kwh, buy)
    day = np.clip(np.arange(len(buy)) - SLOTS_PER_DAY // 2, 0, len(buy) - SLOTS_PER_DAY)[:, None] + np.arange(
        SLOTS_PER_DAY
    )
    cheap = (buy <= np.quantile(buy[day], CHEAP_QUANTILE, axis=1)) & (buy < buy[day].max(axis=1))

    def reason(slot: int) -> Reason | None:
        if abs(schedule[slot]) < RUNNING_W:
            return None
        if plan.spoken_for[slot]:
            return "service"
        if device.HOLDS_BACK:
            return "holding_back"
        if schedule[slot] < 0:
            return "selling" if grid_w[slot] < schedule[slot] / 2 else "own_use"
        if plan.rest.mean_w[slot] < 0 and grid_w[slot] < schedule[slot] / 2:
            return "solar"
        return "cheap" if cheap[slot] else "needed"

    found = []
    for why, group in groupby(range(len(schedule)), reason):
        slots = list(group)
        if why:
            start, end = ((plan.promise.slot + slot) * SLOT_S for slot in (slots[0], slots[-1] + 1))
            found.append(
                Run(start, end, float(schedule[slots].sum() * SLOT_H), float(prices[slots].mean()), why)
            )
    return found
