"""The pool's own bid in the performance-weighted auction."""

import math
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from aggregator.bidding.afrr import AfrrBids, firm_bid
from aggregator.bidding.capability import kappa
from aggregator.orders import OrderId, PoolWatts
from aggregator.pool.homes import Pool
from aggregator.pool.offers import (
    DOWN_PRICE,
    ENERGY_MAX,
    ENERGY_MIN,
    FAST_DOWN,
    FAST_UP,
    FIELDS,
    KEPT_SLOTS,
    UP_PRICE,
    Offers,
    energy_wh,
    fast_w,
    price_eur_kwh,
    room_w,
)
from aggregator.prequalification.result import Result
from aggregator.settings import Afrr
from common.errors import AgentError, BadInputError
from local_control.arrays import Array
from local_control.messages import Time
from local_control.vocabulary import SLOT_S, iso, slot_of

Seconds = Annotated[float, Field(gt=0, le=86_400)]


class _Given(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")


class Tender(_Given):
    rise_s: Seconds
    duration_s: Seconds
    power_w: Annotated[PoolWatts, Field(gt=0)]


class Wish(_Given):
    """What the operator asks a bid for."""

    tender: Tender
    direction: Literal["up", "down"] = "up"
    start: Time | None = None
    cost_eur_mw: Annotated[float, Field(ge=0, le=1e6)] | None = None
    id: OrderId | None = None


class Market(NamedTuple):
    """What the pool has to sell."""

    pool: Pool
    unsold: Offers
    afrr: AfrrBids | None
    caution: Afrr


def bid_for(wish: Wish, result: Result, score: float, market: Market, time: float) -> dict[str, Any]:
    """The `bid` in the auction's form, but for its id, and the figures behind it."""
    tender, up = wish.tender, wish.direction == "up"
    start, duration_s = _start(wish, market, time), min(tender.duration_s, result.duration_s)
    if slot_of(start + duration_s) >= slot_of(time) + KEPT_SLOTS:
        raise BadInputError("start: the bid would end beyond the homes' offers")
    if not (tested_w := result.up_w if up else result.down_w):
        raise AgentError(f"the pool is not prequalified for any power {wish.direction}")
    firm_w, eur_kwh = _firm(market, up, result.product == "afrr", start, duration_s, time)
    if not (power_w := math.floor(min(tender.power_w, tested_w, firm_w))):
        raise AgentError(
            f"beside what is sold, the pool can hold no power {wish.direction} from {iso(start)} "
            f"for {duration_s:g} s"
        )
    if not score:
        raise AgentError("the pool's score is 0, so the auction would pay it nothing at any price")
    capability, cost_eur_mw = kappa(tender, result.rise_s, duration_s, power_w), wish.cost_eur_mw
    if cost_eur_mw is None:
        cost_eur_mw = max(round(1000 * eur_kwh * duration_s / 3600, 4), 0)
    # Rounded up, so that the pay covers the cost.
    eur_mw = math.ceil(round(100 * cost_eur_mw / (score * capability), 6)) / 100
    response = {"rise_s": result.rise_s, "duration_s": duration_s, "power_w": power_w}
    return {
        "bid": response | {"eur_mw": eur_mw, "score": score},
        "direction": wish.direction,
        "start": iso(start),
        "end": iso(start + duration_s),
        "prequalified_w": tested_w,
        "firm_w": firm_w,
        "cost_eur_mw": cost_eur_mw,
        "kappa": round(capability, 4),
    }


def _start(wish: Wish, market: Market, time: float) -> float:
    """Unless it is given, the first slot that is still for sale."""
    if wish.start is None:
        return SLOT_S * (market.afrr.first_open(time) if market.afrr else slot_of(time) + 1)
    if wish.start.timestamp() < slot_of(time) * SLOT_S:
        raise BadInputError("start: has already passed")
    return max(wish.start.timestamp(), time)


def _firm(
    market: Market, up: bool, fast: bool, start: float, duration_s: float, time: float
) -> tuple[float, float]:
    """The power that holds throughout, with an aFRR bid's caution, and the price of the last home needed."""
    pool, afrr, end = market.pool, market.afrr, start + duration_s
    slots = range(slot_of(start), math.ceil(end / SLOT_S))
    final = [afrr[slot] for slot in slots if slot < afrr.first_open(time)] if afrr else []
    sold_w = max((bid.up_w if up else bid.down_w for bid in final), default=0)
    power_w, eur_kwh = np.full(len(pool), np.inf), np.full(len(pool), -np.inf)
    for slot, rows in zip(slots, market.unsold(slots), strict=True):
        # A flexgraph bounds the energy up to each slot's end. A final bid needs its own for longer.
        lasting_s = max(min(end, (slot + 1) * SLOT_S) - start, market.caution.endurance_s * bool(sold_w))
        able_w = np.minimum((fast_w if fast else room_w)(rows, up), energy_wh(rows, up) * 3600 / lasting_s)
        power_w, eur_kwh = np.minimum(power_w, able_w), np.maximum(eur_kwh, price_eur_kwh(rows, up))
    reliability = pool.reliability * pool.dependable(time)
    to_the_watt = market.caution.model_copy(update={"step_w": 1})
    firm_w, last_eur_kwh = firm_bid(_one_slot(power_w, eur_kwh), up, reliability, to_the_watt)
    return max(firm_w - sold_w, 0), last_eur_kwh


def _one_slot(power_w: Array, eur_kwh: Array) -> Array:
    """Offers of that power, which no energy limits any further."""
    rows = np.zeros((len(power_w), len(FIELDS)), np.float32)
    rows[:, [FAST_UP, FAST_DOWN]], rows[:, [UP_PRICE, DOWN_PRICE]] = power_w[:, None], eur_kwh[:, None]
    rows[:, [ENERGY_MIN, ENERGY_MAX]] = -np.inf, np.inf
    return rows
