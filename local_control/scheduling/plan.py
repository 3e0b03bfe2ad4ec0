"""The slow rhythm: learn, forecast, plan and offer. It reads only its request, so any thread can run it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from local_control.arrays import Array, Mask
from local_control.flexibility.bookings import Bookings
from local_control.flexibility.offer import Eligibility, Promise, Share, promise, surplus_wh
from local_control.kinds.device import Steered
from local_control.kinds.home import Home
from local_control.kinds.pv import Pv
from local_control.learning.forecast import Forecast
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.load_profile import from_habit
from local_control.models.horizon import OVER_CAP_EUR_KWH, HorizonModel
from local_control.models.phase_room import PhaseRoom
from local_control.preferences.tariff import Month, Rates
from local_control.preferences.week import within_hours
from local_control.scheduling.counterfactual import Benefit, benefit
from local_control.scheduling.optimiser import Limit, Peak, Problem, Solution, cheapest
from local_control.sensing.history import LOAD
from local_control.vocabulary import SLOT_S

ASSUMED_LOAD_W = 300.0
OVER_FUSE_EUR_KWH = 100.0
OFF_BOOKING_EUR_KWH = 2.0
REBOUND_EUR_KWH = 0.2
CAP_CHANCE = 0.75  # under a cap, the plan allows for a load this high


@dataclass(frozen=True)
class PlanRequest:
    """All that `make_plan` reads, frozen at one step."""

    home: Home
    inputs: ForecastInputs
    steered: Sequence[Steered[Any]]
    unsteered: Sequence[Steered[Any]]
    first_w: Mapping[str, float]  # what each steered device will take for the rest of this slot
    baseline_now_w: float | None  # what was promised for this slot
    bookings: Bookings
    eligibility: Eligibility
    month: Month
    learn: bool = False
    review: Solution | None = None  # schedules to keep, with only forecasts and limits renewed
    phase_room: PhaseRoom | None = None
    served: Collection[int] = ()  # recent slots that had a service


@dataclass(frozen=True)
class Plan:
    """The schedules, with the forecast that they rest on and the offer that follows from them."""

    promise: Promise
    rest: Forecast  # of everything that is not steered
    rates: Rates
    solution: Solution
    courses: Mapping[str, Array]
    models: Mapping[str, BaseModel]
    spoken_for: Mask  # slots with an activation
    setpoints: Mapping[str, Array] = field(default_factory=dict)
    benefit: Benefit | None = None  # worked out whenever the models are learned


@dataclass(frozen=True)
class PlanFailure:
    """Takes the place of a plan that could not be made."""

    error: Exception


def make_plan(request: PlanRequest) -> Plan | PlanFailure:
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            return _plan(request)
    except Exception as error:  # Whatever went wrong here, control must go on.
        return PlanFailure(error)


def _plan(request: PlanRequest) -> Plan:
    home, inputs, bookings = request.home, request.inputs, request.bookings
    models = {}
    for device in request.steered if request.learn else ():
        if (model := device.learn(inputs)) is not None:
            models[device.name] = device.model = model

    forecast = [*request.unsteered, *(device for device in request.steered if device.HOLDS_BACK)]
    rest = Forecast.total([from_habit(inputs, LOAD, ASSUMED_LOAD_W), *(d.forecast(inputs) for d in forecast)])
    rates = home.tariff.rates(inputs.price_weather, home.place, inputs.slot, HORIZON)
    horizon_models = {
        device.name: device.horizon_model(inputs, request.first_w[device.name]) for device in request.steered
    }
    limits_w = np.clip(bookings.caps_w, *_connection_w(request))
    if request.review is None:
        solution = cheapest(horizon_models, _problem(request, rest, rates, limits_w))
    else:
        kept, free_w = request.review.schedules, np.full(HORIZON, np.inf)
        for name in request.review.modes.keys() & horizon_models.keys():
            horizon_models[name] = horizon_models[name].keeping(request.review.modes[name])
        schedules = {
            name: horizon_model.realise(kept[name], free_w) for name, horizon_model in horizon_models.items()
        }
        solution = Solution(schedules, request.review.worth_eur_kwh)
    if any(horizon_model.follows_load for horizon_model in horizon_models.values()):
        from local_control.scheduling.following import with_modes

        problem, offers = _problem(request, rest, rates, limits_w), request.eligibility.flexible
        horizon_models, solution = with_modes(horizon_models, solution, problem, bookings.reference_w, offers)
    modes = {name: model.modes for name, model in horizon_models.items() if model.modes is not None}
    solution = replace(solution, modes=modes)

    shares = [_share(device, horizon_models[device.name], solution, inputs) for device in request.steered]
    prices = rates.buy_eur_kwh, rates.sell_eur_kwh
    if request.phase_room and shares:
        limits_w[1] = np.clip(_guarded_w(request.phase_room, request.steered, shares, rest), *limits_w)
    promised = promise(
        inputs.slot, rest, shares, prices, limits_w, bookings, request.baseline_now_w, request.eligibility
    )
    courses = {
        name: horizon_model.course(solution.schedules[name]) for name, horizon_model in horizon_models.items()
    }
    setpoints = {name: model.setpoints(solution.schedules[name]) for name, model in horizon_models.items()}
    return Plan(
        promised,
        rest,
        rates,
        solution,
        {n: c for n, c in courses.items() if c is not None},
        models,
        bookings.activated,
        {name: series for name, series in setpoints.items() if series is not None},
        benefit(home, inputs, request.steered, request.served) if request.learn else None,
    )


def _connection_w(request: PlanRequest) -> tuple[float, float]:
    """The least and most at the meter, with the room on the phases put to its best use."""
    low_w, high_w = request.home.limits_w
    if room := request.phase_room:
        widest_first = sorted(request.steered, key=lambda device: room.shares[device.name].max())
        highs_w = {device.name: np.array([device.power_range(SLOT_S).high_w]) for device in widest_first}
        high_w = min(high_w, max(room.most_import_w(highs_w).item(), 0))
    return low_w, high_w


def _guarded_w(
    room: PhaseRoom, devices: Sequence[Steered[Any]], shares: Sequence[Share], rest: Forecast
) -> Array:
    """The most that can be promised. The guard cuts the nimblest first, so the others get the room."""
    planned_w, highs_w, peaks_w = {}, {}, {}
    pairs = zip(devices, shares, strict=True)
    for device, share in sorted(pairs, key=lambda pair: (-pair[1].pace, -room.shares[pair[0].name].max())):
        name, high_w = device.name, share.planned_w + share.envelope.more_w
        planned_w[name], highs_w[name] = share.planned_w, high_w
        # A heater may run though little or nothing is planned, and then it takes its whole power.
        peaks_w[name] = np.maximum(high_w, device.power_range(SLOT_S).peak_w)
    baseline_w = np.minimum(room.most_import_w(planned_w), rest.mean_w + sum(planned_w.values()))
    most_w: Array = np.maximum(room.sure_import_w(highs_w, peaks_w), baseline_w)
    return most_w


def _problem(request: PlanRequest, rest: Forecast, rates: Rates, limits_w: Array) -> Problem:
    home, bookings, slot = request.home, request.bookings, request.inputs.slot
    tariff, later, unbounded = home.tariff, np.arange(HORIZON) > 0, np.full(HORIZON, np.inf)
    buy, sell = tariff.weighed(rates, tariff.levies(home.place, slot, HORIZON), request.month)
    low_w, high_w = bookings.caps_w[0], bookings.caps_w[1] - np.maximum(rest.error_w(CAP_CHANCE), 0)
    owed, connection_w = bookings.booked & later, _connection_w(request)
    owed_w = np.where(owed, bookings.reference_w, [[-np.inf], [np.inf]])
    limits = [
        Limit(np.full(HORIZON, connection_w[0]), np.full(HORIZON, connection_w[1]), OVER_FUSE_EUR_KWH),
        Limit(np.minimum(low_w, high_w), high_w, OVER_CAP_EUR_KWH),
        Limit(owed_w[0], owed_w[1], OFF_BOOKING_EUR_KWH),
        Limit(bookings.rebound_w[0], bookings.rebound_w[1], REBOUND_EUR_KWH),
    ]
    if tariff.contracted_w is not None:
        limits.append(Limit(-unbounded, np.full(HORIZON, tariff.contracted_w), tariff.surcharge_eur_kwh))
    peaks = []
    if tariff.peak_eur_kw:
        months = np.array([home.place.month(each) for each in range(slot, slot + HORIZON)])
        for name in dict.fromkeys(months.tolist()):
            month = request.month if name == months[0] else Month(peak_before_w=request.month.peak_w)
            # The power for the rest of this slot is not its mean, and must not pass for a paid peak.
            if len(slots := np.flatnonzero((months == name) & later)):
                peaks.append(Peak(slots, tariff.paid_peak_w(month), tariff.peak_eur_kw))
    most_w = np.minimum(limits_w[1], high_w)
    blind = [device.name for device in request.steered if device.steps_back]
    # Panels that can be held back take a surplus themselves, and would spill sun for the room's sake.
    spills = any(isinstance(device, Pv) for device in request.steered)
    room_wh = surplus_wh(rest) * (request.eligibility.flexible and request.eligibility.droop and not spills)
    return Problem(
        rest.mean_w, buy, sell, most_w, bookings.droop_w, limits, peaks, rest.errors_w, blind, room_wh
    )


def _share(
    device: Steered[Any], horizon_model: HorizonModel, solution: Solution, inputs: ForecastInputs
) -> Share:
    schedule = solution.schedules[device.name]
    envelope = horizon_model.envelope(schedule).scaled(
        within_hours(device.settings.hours)[inputs.week_quarters] * 1.0
    )
    power_range = device.power_range((1 - inputs.elapsed) * SLOT_S)
    less_w, more_w = np.maximum([envelope.less_w, envelope.more_w], 0)
    less_w[0] = np.clip(schedule[0] - power_range.low_w, 0, less_w[0])
    more_w[0] = np.clip(power_range.high_w - schedule[0], 0, more_w[0])
    envelope = replace(envelope, less_w=less_w, more_w=more_w)
    return Share(schedule, envelope, solution.worth_eur_kwh[device.name], power_range.pace)
