"""How each congestion point stands, as plain data for the page and the terminal. It only reads the books."""

from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from aggregator.books import Books
from aggregator.congestion.metered import metered_w
from aggregator.days import day_of, slots_of
from aggregator.settings import Cooperative
from aggregator.settings.uftp import CongestionPoint
from aggregator.uftp.deals import Asked, Deals, Offered, Ordered, array, deals_on, disputed, series
from aggregator.uftp.mail import Mail
from aggregator.uftp.settlement import METERS_W, worth
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, iso, slot_of

SHORT_SHARE = 0.1  # Less than this is not red.
SHOWN_MESSAGES = 100


def standing(books: Books, settings: Cooperative, time: float, day: date | None = None) -> dict[str, Any]:
    """For that local day, or else for today and tomorrow. `time` is the pool's.

    Each series has a power for every slot from `start`, or None. At a point whose `orders` are deviations,
    they are changes from the prognosis, and limits that were imposed are in `limit_w`. Where they are limits,
    all of them are: positive on import, negative on export.
    """
    today, points = day_of(time, settings.pool.zone), settings.uftp.points if settings.uftp else ()
    days = [day] if day else [today, today + timedelta(1)]
    return {
        "points": [
            {
                **point.model_dump(include={"group", "operator", "address", "orders", "delivery"}),
                "days": [
                    _day(books, settings, point, deals_on(books, point.address, each), time) for each in days
                ],
            }
            for point in points
        ],
        "disputes": [
            {
                "address": deals.address,
                "day": str(deals.day),
                "reference": reference,
                **_verdict(deals, reference),
            }
            for deals in disputed(books)
            for reference, verdict in deals.verdicts.items()
            if verdict.is_open
        ],
        "undelivered": [letter.shown() for letter in Mail(books).undelivered(SHOWN_MESSAGES)],
    }


def _day(
    books: Books, settings: Cooperative, point: CongestionPoint, deals: Deals, time: float
) -> dict[str, Any]:
    slots, limits = slots_of(deals.day, settings.pool.zone), point.orders == "limits"
    taken = [order for order in deals.orders if not order.failure]
    actual_w, past = np.full(len(slots), np.nan), slots[: max(slot_of(time) - slots.start, 0)]
    if deals.requests or deals.orders:
        actual_w[: len(past)] = metered_w(books, settings, point.group, past)
    requests = [asked for asked in deals.requests if not asked.superseded]
    offers = [offer for offer in deals.offers if offer.state == "ordered" or offer.stands(time)]
    offers += [offer for asked in requests if (offer := _last_offer(deals, asked)) and offer not in offers]
    offered_w, sold = [array(offer.power_w, np.nan) for offer in offers], [o for o in taken if not o.is_limit]
    limit_w = _tightest([array(order.power_w, np.nan) for order in taken if order.is_limit], len(slots))
    if limits:
        asked_w = _tightest([asked.limit_w for asked in requests], len(slots))
        powers_w = (
            asked_w,
            _tightest(offered_w, len(slots)),
            limit_w,
            np.where(np.isnan(limit_w), np.nan, actual_w),
        )
    else:
        powers_w = (
            _summed([np.where(asked.requested, asked.wanted_w, np.nan) for asked in requests], len(slots)),
            _summed(offered_w, len(slots)),
            _summed([array(order.power_w, np.nan) for order in sold], len(slots)),
            _delivered_w(sold, actual_w),
        )
    colour, reason = _colour(deals, limits, actual_w, time)
    return {
        "day": str(deals.day),
        "start": iso(slots.start * SLOT_S),
        "colour": colour,
        "reason": reason,
        "prognosis_w": deals.prognosis.power_w if deals.prognosis else [None] * len(slots),
        **dict(zip(("asked_w", "offered_w", "ordered_w", "delivered_w"), map(series, powers_w), strict=True)),
        "limit_w": series(limit_w),
        "metered_w": series(actual_w),
        "requests": [
            {
                "id": asked.id,
                "time": iso(asked.time),
                "expires": iso(asked.expires),
                "open": asked.is_open(time),
            }
            for asked in requests
        ],
        "offers": [_offer(offer, time) for offer in deals.offers],
        "orders": [_order(deals, order, actual_w) for order in deals.orders],
    }


def _last_offer(deals: Deals, asked: Asked) -> Offered | None:
    """Unless it was taken back."""
    made = [offer for offer in deals.offers if offer.request == asked.id]
    return made[-1] if made and made[-1].state in ("offered", "ordered") else None


def _summed(rows: list[Array], count: int) -> Array:
    table = np.reshape(rows, (-1, count))
    return np.where(np.isnan(table).all(axis=0), np.nan, np.nansum(table, axis=0))


def _tightest(rows: list[Array], count: int) -> Array:
    table = np.array([np.full(count, np.nan), *rows])
    return np.asarray(table[np.nan_to_num(np.abs(table), nan=np.inf).argmin(axis=0), np.arange(count)])


def _delivered_w(orders: list[Ordered], actual_w: Array) -> Array:
    """The meters, less the baseline of the first order for the slot. Later ones have that order in theirs."""
    baseline_w = np.full(len(actual_w), np.nan)
    for order in reversed(orders):
        baseline_w = np.where(np.isnan(array(order.power_w, np.nan)), baseline_w, array(order.baseline_w))
    return np.asarray(actual_w - baseline_w)


def _colour(deals: Deals, limits: bool, actual_w: Array, time: float) -> tuple[str, str]:
    for order in deals.orders:
        if cause := order.failure or order.obstacle:
            return "red", f"an order could not be delivered: {cause}"
        if not order.offer:
            return "red", "the grid operator has imposed a limit"
        short_w = np.nan_to_num(worth(order, actual_w[order.counted]).deficiency_w)
        if (short_w > np.maximum(SHORT_SHARE * np.abs(array(order.power_w))[order.counted], METERS_W)).any():
            return "red", f"the meters show an order up to {short_w.max():.0f} W short"
    for asked in deals.requests:
        if not asked.superseded and time >= asked.expires and _is_unserved(deals, asked, limits):
            return "red", "a request has expired, and the homes could not offer all that it asked"
    if deals.orders:
        return "amber", "the grid operator has ordered"
    if any(offer.stands(time) for offer in deals.offers):
        return "amber", "the grid operator is asking, and has an offer"
    if any(asked.is_open(time) for asked in deals.requests):
        return "amber", f"the grid operator is asking, and {_why_no_offer(deals, limits)}"
    return "green", "the grid operator ordered nothing" if deals.requests else "nothing is asked"


def _why_no_offer(deals: Deals, limits: bool) -> str:
    if deals.offers and deals.offers[-1].state == "rejected":
        return f"has rejected the offer: {deals.offers[-1].remark}"
    return "the homes can offer nothing now" if limits or deals.baseline else "holds no prognosis to offer on"


def _is_unserved(deals: Deals, asked: Asked, limits: bool) -> bool:
    """Neither its offer covered it, nor all that has been ordered since it came."""
    offer = _last_offer(deals, asked)
    if limits:
        return offer is None
    since = [order for order in deals.orders if order.time >= asked.time and not order.is_limit]
    side, nothing_w = np.sign(asked.least_w), np.zeros(len(asked.requested))
    ordered_w = sum((array(order.power_w) for order in since), nothing_w)
    served_w = np.maximum(side * ordered_w, side * (array(offer.power_w) if offer else nothing_w))
    return bool((served_w < (1 - SHORT_SHARE) * np.abs(asked.least_w)).any())


def _offer(offer: Offered, time: float) -> dict[str, Any]:
    state = "expired" if offer.state == "offered" and not offer.stands(time) else offer.state
    times = {"time": iso(offer.time), "expires": iso(offer.expires)}
    return {"id": offer.id, **times, "eur": float(offer.eur), "state": state, "remark": offer.remark}


def _order(deals: Deals, order: Ordered, actual_w: Array) -> dict[str, Any]:
    """`expected_eur` is what the homes' own meters say it will be settled at."""
    net_eur = np.nan if order.failure else worth(order, actual_w[order.counted]).net_eur
    return {
        "reference": order.reference,
        "time": iso(order.time),
        "kind": "limit" if order.is_limit else "deviation",
        "unsolicited": not order.offer,
        "state": "failed" if order.failure else "waiting" if order.commitments is None else "entered",
        "failure": order.failure or order.obstacle,
        "commitments": order.commitments or [],
        "eur": float(order.eur),
        "expected_eur": None if np.isnan(net_eur) else round(net_eur, 4),
        "settlement": _verdict(deals, order.reference) if order.reference in deals.verdicts else None,
    }


def _verdict(deals: Deals, reference: str) -> dict[str, Any]:
    return {
        name: float(value) if isinstance(value, Decimal) else value
        for name, value in deals.verdicts[reference]
    }
