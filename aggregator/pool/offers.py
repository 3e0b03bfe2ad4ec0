"""A home's offer as a table of numbers, if it is one that can be believed."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from local_control.arrays import Array
from local_control.messages import MAX_ID_LENGTH, Offer
from local_control.vocabulary import SLOT_H, SLOT_S, slot_of

FIELDS = (
    "baseline_w",
    "min_w",
    "max_w",
    "fast_up_w",
    "fast_down_w",
    "droop_w",
    "energy_min_wh",
    "energy_max_wh",
    "up_eur_kwh",
    "down_eur_kwh",
)
BASELINE, MIN, MAX, FAST_UP, FAST_DOWN, DROOP, ENERGY_MIN, ENERGY_MAX, UP_PRICE, DOWN_PRICE = range(
    len(FIELDS)
)
LEAST_SLOTS, KEPT_SLOTS = 96, 192
MOST_EUR_KWH = 100


# For each of those slots in turn, homes by fields.
Offers: TypeAlias = Callable[[range], Iterable[Array]]


class TabledOffer(NamedTuple):
    id: str
    first: int
    issued: float
    rows: Array  # slots by fields


def tabled(offer: Offer, time: float, most_w: float) -> TabledOffer:
    rows = table_of(offer, time, most_w)
    return TabledOffer(offer.id, slot_of(offer.start.timestamp()), min(offer.issued.timestamp(), time), rows)


def table_of(offer: Offer, time: float, most_w: float) -> Array:
    """Slots by fields. Raises `ValueError` with what is wrong."""
    start, series = offer.start.timestamp(), [getattr(offer, name) for name in FIELDS]
    if offer.step_s != SLOT_S or start % SLOT_S or not 0 < len(offer.id) <= MAX_ID_LENGTH:
        raise ValueError("needs an id, and slots of 900 s from a quarter hour")
    if slot_of(start) > slot_of(time) + 1:
        raise ValueError("starts in the future; the box's clock is wrong")
    if len(series[0]) < LEAST_SLOTS or any(len(each) != len(series[0]) for each in series):
        raise ValueError(f"its series must be equally long, with at least {LEAST_SLOTS} slots")
    try:
        rows = np.array([each[:KEPT_SLOTS] for each in series], float)
    except OverflowError:
        raise ValueError("holds a number beyond all bounds") from None
    limits = [most_w] * ENERGY_MIN + [2 * most_w * KEPT_SLOTS * SLOT_H] * 2 + [MOST_EUR_KWH] * 2
    if not (sound := np.abs(rows).max(axis=1) <= limits).all():
        raise ValueError(f"{FIELDS[sound.argmin()]} is beyond {limits[sound.argmin()]:g}")
    up_w, down_w = rows[BASELINE] - rows[MIN], rows[MAX] - rows[BASELINE]
    if (
        rows[FAST_UP:ENERGY_MIN].min() < 0
        or (rows[FAST_UP] > up_w + 1).any()
        or (rows[FAST_DOWN] > down_w + 1).any()
    ):
        raise ValueError("needs min_w <= baseline_w <= max_w, with the fast parts inside them")
    return rows.T


def room_w(rows: Array, up: bool) -> Array:
    return np.maximum(rows[..., BASELINE] - rows[..., MIN] if up else rows[..., MAX] - rows[..., BASELINE], 0)


def fast_w(rows: Array, up: bool) -> Array:
    return rows[..., FAST_UP if up else FAST_DOWN]


def energy_wh(rows: Array, up: bool) -> Array:
    return np.maximum(-rows[..., ENERGY_MIN] if up else rows[..., ENERGY_MAX], 0)


def price_eur_kwh(rows: Array, up: bool) -> Array:
    return rows[..., UP_PRICE if up else DOWN_PRICE]
