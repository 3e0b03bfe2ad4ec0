"""From a plan and what its devices could do instead, to a promise that will hold."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array
from local_control.learning.forecast import Forecast
from local_control.messages import Offer
from local_control.services import Booking
from local_control.vocabulary import SLOT_S, utc

SHORTFALL_SHARE = 0.025  # of what is offered, the part that forecast errors may be expected to take
LEAST_OFFER_W = 50
MATERIAL_W, MATERIAL_SHARE, MATERIAL_SLOTS = 100, 0.05, 4


@dataclass(frozen=True)
class Promise:
    """An offer before it has an id."""

    slot: int
    baseline_w: Array
    p10_w: Array
    p90_w: Array
    min_w: Array
    max_w: Array

    def offer(self, name: str, time: float) -> Offer:
        def watts(series: Array) -> list[int]:
            return list(np.rint(series).astype(int).tolist())

        none_offered = [0] * len(self.baseline_w)
        return Offer(
            id=name,
            issued=utc(int(time)),
            start=utc(self.slot * SLOT_S),
            step_s=SLOT_S,
            baseline_w=watts(self.baseline_w),
            baseline_p10_w=watts(self.p10_w),
            baseline_p90_w=watts(self.p90_w),
            min_w=watts(self.min_w),
            max_w=watts(self.max_w),
            fast_up_w=none_offered,
            fast_down_w=none_offered,
            droop_w=none_offered,
        )

    def differs_from(self, before: "Promise") -> bool:
        """Whether the coming hour has changed by enough to be worth an offer."""
        if self.slot != before.slot:
            return True
        soon = slice(1, 1 + MATERIAL_SLOTS)
        material_w = np.maximum(MATERIAL_SHARE * (before.max_w - before.min_w), MATERIAL_W)[soon]
        pairs = (self.baseline_w, before.baseline_w), (self.min_w, before.min_w), (self.max_w, before.max_w)
        return any((np.abs(new - old)[soon] > material_w).any() for new, old in pairs)


def promise(
    slot: int,
    rest: Forecast,
    steered_w: tuple[Array, Array, Array],
    limits_w: tuple[float, float],
    bookings: Mapping[int, Booking],
    baseline_now_w: float | None,
) -> Promise:
    """`steered_w` is the devices' total: as planned, at least and at most."""
    planned_w, low_w, high_w = (rest.mean_w + total for total in steered_w)
    baseline_w = planned_w.copy()
    if baseline_now_w is not None:
        baseline_w[0] = baseline_now_w
    # Load that has strayed from a fixed baseline is not flexibility, so never offer more than the span.
    up_w = np.clip(baseline_w - np.maximum(low_w, limits_w[0]), 0, high_w - low_w)
    down_w = np.clip(np.minimum(high_w, limits_w[1]) - baseline_w, 0, high_w - low_w)
    min_w = baseline_w - firm_w(up_w, rest.spread_w, rest.errors)
    max_w = baseline_w + firm_w(down_w, rest.spread_w, -rest.errors)
    for booked, booking in bookings.items():
        baseline_w[booked - slot], min_w[booked - slot], max_w[booked - slot] = booking.band
    below, above = np.quantile(rest.errors, [0.1, 0.9])
    p10_w, p90_w = baseline_w + min(below, 0) * rest.spread_w, baseline_w + max(above, 0) * rest.spread_w
    return Promise(slot, baseline_w, p10_w, p90_w, min_w, max_w)


def firm_w(possible_w: Array, spread_w: Array, errors: Array) -> Array:
    """What is possible, less the smallest margin that keeps the expected shortfall to its share.

    `errors` are in spreads, and positive where they work against the delivery.
    """
    margins = np.linspace(0, max(errors.max(), 0), 60)
    shortfalls = np.maximum(errors - margins[:, None], 0).mean(axis=1)
    # For each margin, the least flexibility for which it is enough.
    enough = np.minimum.accumulate(margins + shortfalls / SHORTFALL_SHARE)
    size = possible_w / spread_w
    worthwhile = slice(int(enough.argmin()), None, -1)
    offered_w = possible_w - spread_w * np.interp(size, enough[worthwhile], margins[worthwhile])
    return np.where((size >= enough[-1]) & (offered_w >= LEAST_OFFER_W), offered_w, 0)
