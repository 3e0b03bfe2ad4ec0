"""The slow rhythm: learn, forecast, plan and offer. It reads only its request, so any thread can run it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from local_control.almanac import BUY, SELL
from local_control.arrays import Array
from local_control.device import Powered, Prospect, Steered
from local_control.history import LOAD
from local_control.home import Home
from local_control.learning.forecast import Forecast, from_habit
from local_control.offer import Promise, promise
from local_control.outlook import HORIZON, Outlook
from local_control.planner import cheapest_schedules
from local_control.services import Booking
from local_control.vocabulary import SLOT_S

ASSUMED_LOAD_W = 300.0


@dataclass(frozen=True)
class PlanRequest:
    home: Home
    outlook: Outlook
    steered: Sequence[Steered[Any]]
    unsteered: Sequence[Powered[Any]]
    first_w: Mapping[str, float]  # what each steered device will take for the rest of this slot
    baseline_now_w: float | None  # what was promised for this slot
    bookings: Mapping[int, Booking]
    offering: bool
    learn: bool
    review: Mapping[str, Array] | None  # schedules to keep, with only forecasts and limits renewed


@dataclass(frozen=True)
class Plan:
    promise: Promise
    rest_w: Array  # the forecast of everything that is not steered
    schedules: Mapping[str, Array]
    models: Mapping[str, BaseModel]


@dataclass(frozen=True)
class PlanFailure:
    error: Exception


def make_plan(request: PlanRequest) -> Plan | PlanFailure:
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            return _plan(request)
    except Exception as error:  # Whatever went wrong here, control must go on.
        return PlanFailure(error)


def _plan(request: PlanRequest) -> Plan:
    home, outlook = request.home, request.outlook
    models = {}
    for device in request.steered if request.learn else ():
        if (model := device.learn(outlook)) is not None:
            models[device.name] = device.model = model

    load = from_habit(outlook, LOAD, ASSUMED_LOAD_W)
    rest = Forecast.total([load, *(device.forecast(outlook) for device in request.unsteered)])
    prospects = {
        device.name: device.prospect(outlook, request.first_w[device.name]) for device in request.steered
    }
    if request.review is not None:
        schedules = {name: prospect.realise(request.review[name]) for name, prospect in prospects.items()}
    else:
        buy, sell = (
            np.nan_to_num(outlook.almanac.ahead(name, outlook.slot, HORIZON), nan=fallback)
            for name, fallback in ((BUY, home.tariff.buy_eur_kwh), (SELL, home.tariff.sell_eur_kwh))
        )
        booked_w = {
            slot - outlook.slot: b.reference_w for slot, b in request.bookings.items() if slot > outlook.slot
        }
        schedules = cheapest_schedules(prospects, rest.mean_w, buy, sell, home.limits_w, booked_w)

    totals = _totals(request, prospects, schedules)
    promised = promise(outlook.slot, rest, totals, home.limits_w, request.bookings, request.baseline_now_w)
    return Plan(promised, rest.mean_w, schedules, models)


def _totals(
    request: PlanRequest, prospects: Mapping[str, Prospect], schedules: Mapping[str, Array]
) -> tuple[Array, Array, Array]:
    """The steered devices together: as planned, at least and at most."""
    planned_w, low_w, high_w = np.zeros((3, HORIZON))
    for device in request.steered:
        schedule = schedules[device.name]
        low, high = prospects[device.name].envelope(schedule) if request.offering else (schedule, schedule)
        reach = device.reach((1 - request.outlook.elapsed) * SLOT_S)
        planned_w += schedule
        low_w += np.minimum(np.append(max(low[0], reach.low_w), low[1:]), schedule)
        high_w += np.maximum(np.append(min(high[0], reach.high_w), high[1:]), schedule)
    return planned_w, low_w, high_w
