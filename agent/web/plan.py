"""The plan and the offer, to be drawn."""

from typing import Any

import numpy as np
from typing_extensions import TypedDict

from agent.running_box import RunningBox
from agent.web.now import coming_runs
from agent.web.routes import route
from common.web import RefusedError
from local_control.flexibility.orders import Activation
from local_control.kinds.device import Steered
from local_control.learning.inputs import HORIZON
from local_control.preferences.price_weather import BUY
from local_control.scheduling.plan import Plan
from local_control.scheduling.reasons import Run
from local_control.vocabulary import SLOT_S

SHOWN_SLOTS = 96
MAX_SERVICES = 50


class RunShown(TypedDict):
    start: float
    end: float
    energy_wh: float
    reason: str


class DevicePlan(TypedDict):
    name: str
    kind: str
    runs: list[RunShown]
    course_of: str | None
    course: list[float | None]


class Service(TypedDict):
    code: str
    start: float
    end: float


class PlanShown(TypedDict):
    start: float
    step_s: int
    prices_known_until: float | None
    buy_eur_kwh: list[float]
    sell_eur_kwh: list[float]
    cost_eur: float
    baseline_w: list[float]
    min_w: list[float]
    max_w: list[float]
    services: list[Service]
    devices: list[DevicePlan]


@route("GET", "plan")
async def plan(box: RunningBox) -> PlanShown:
    """The next 24 hours: prices, each device's runs and course, the offer, and what was asked for."""
    gateway = box.runner.gateway
    if (made := gateway.plan) is None:
        raise RefusedError("no_plan_yet", "there is no plan yet", status=409)
    promise, rates, shown = made.promise, made.rates, slice(SHOWN_SLOTS)
    start, coming = promise.slot * SLOT_S, coming_runs(gateway, gateway.clock.time or 0)
    end = start + SHOWN_SLOTS * SLOT_S
    known = next(
        (n for n in range(HORIZON) if gateway.price_weather.at(BUY, promise.slot + n) is None), HORIZON
    )
    return PlanShown(
        start=start,
        step_s=SLOT_S,
        prices_known_until=start + known * SLOT_S if BUY in gateway.price_weather.series else None,
        buy_eur_kwh=rates.buy_eur_kwh[shown].round(4).tolist(),
        sell_eur_kwh=rates.sell_eur_kwh[shown].round(4).tolist(),
        cost_eur=round(
            float(
                gateway.home.tariff.energy_eur(promise.baseline_w, rates.buy_eur_kwh, rates.sell_eur_kwh)[
                    shown
                ].sum()
            ),
            2,
        ),
        baseline_w=promise.baseline_w[shown].tolist(),
        min_w=promise.min_w[shown].tolist(),
        max_w=promise.max_w[shown].tolist(),
        services=[
            Service(
                code=("more" if order.share > 0 else "less") if isinstance(order, Activation) else order.type,
                start=order.start,
                end=order.end,
            )
            for order in gateway.services.orders[-MAX_SERVICES:]
        ],
        devices=[
            DevicePlan(
                name=device.name,
                kind=device.settings.kind,
                runs=_runs(made, device, coming.get(device.name, []), start, end),
                course_of=device.COURSE,
                course=[
                    None if np.isnan(v) else round(v, 2)
                    for v in made.courses.get(device.name, np.zeros(0))[shown].tolist()
                ],
            )
            for device in gateway.household.steerable
        ],
    )


def _runs(made: Plan, device: Steered[Any], coming: list[Run], start: float, end: float) -> list[RunShown]:
    runs: list[tuple[float, float, float, str]] = [(r.start, r.end, r.energy_wh, r.reason) for r in coming]
    if device.BY_MODE:
        from agent.web.holding import planned_holds  # loaded only for a home that has such a battery

        runs += [(*hold, 0, "keeping") for hold in planned_holds(made, device.name) if hold[1] > start]
    return [
        RunShown(start=first, end=min(last, end), energy_wh=round(energy_wh), reason=reason)
        for first, last, energy_wh, reason in sorted(runs)
        if first < end
    ]
