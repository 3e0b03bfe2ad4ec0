"""The cheapest schedule for every steered device, as one linear programme."""

from collections.abc import Mapping

import numpy as np

from local_control.arrays import Array
from local_control.device import Prospect
from local_control.programme import Programme, Term
from local_control.vocabulary import SLOT_H

OVER_FUSE_EUR_KWH = 100.0
OFF_BOOKING_EUR_KWH = 2.0
# Between slots of equal price, buy late and sell early: less is lost, and less depends on forecasts.
DISCOUNT_EUR_KWH_SLOT = 1e-6


def cheapest_schedules(
    prospects: Mapping[str, Prospect],
    rest_w: Array,
    buy_eur_kwh: Array,
    sell_eur_kwh: Array,
    limits_w: tuple[float, float],
    booked_w: Mapping[int, float],
) -> dict[str, Array]:
    """`rest_w` is the power that is not steered; `booked_w` the grid power owed in some slots."""
    if not prospects:
        return {}
    programme, count = Programme(), len(rest_w)
    discount = DISCOUNT_EUR_KWH_SLOT * np.arange(count)
    # Were selling to pay more than buying costs, the programme would do both at once.
    buy, sell = buy_eur_kwh - discount, np.minimum(sell_eur_kwh, buy_eur_kwh) - discount
    grid: list[Term] = [
        (programme.variables(count, high=limits_w[1] / 1000, cost=buy * SLOT_H), 1),
        (programme.variables(count, high=-limits_w[0] / 1000, cost=-sell * SLOT_H), -1),
        (programme.variables(count, cost=(buy + OVER_FUSE_EUR_KWH) * SLOT_H), 1),
        (programme.variables(count, cost=(OVER_FUSE_EUR_KWH - sell) * SLOT_H), -1),
    ]
    stored_eur_kwh = float(np.median(buy) + np.median(sell)) / 2
    powers = {name: prospect.add_to(programme, stored_eur_kwh) for name, prospect in prospects.items()}
    programme.define([*grid, *((power, -1) for power in powers.values())], rest_w / 1000)
    if booked_w:
        slots, owed_kw = np.array(list(booked_w)), np.array(list(booked_w.values())) / 1000
        cost = (OFF_BOOKING_EUR_KWH + np.abs(buy[slots])) * SLOT_H
        misses = [(programme.variables(len(slots), cost=cost), sign) for sign in (1, -1)]
        programme.rows([*((variables[slots], sign) for variables, sign in grid), *misses], owed_kw, owed_kw)

    solution = programme.solve()
    schedules = {
        name: p.realise(1000 * solution[powers[name]]) for name, p in prospects.items() if p.switched
    }
    stepless = {name: prospect for name, prospect in prospects.items() if name not in schedules}
    if schedules and stepless:
        for name, schedule in schedules.items():
            programme.fix(powers[name], schedule / 1000)
        solution = programme.solve()
    return schedules | {name: p.realise(1000 * solution[powers[name]]) for name, p in stepless.items()}
