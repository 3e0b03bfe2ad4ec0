"""Turns a plan, and what its devices could do instead, into an offer that will hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array, Mask
from local_control.flexibility.bookings import Bookings
from local_control.flexibility.flexgraph import lasting_wh, reachable_wh
from local_control.learning.forecast import Forecast
from local_control.messages import Offer
from local_control.models.horizon import DROOP_H, Envelope
from local_control.models.power_range import Pace
from local_control.vocabulary import SLOT_H, SLOT_S, utc

# Of what is offered, the part that forecast errors may be expected to take: with no fast device, and with.
SHORTFALL_SHARE, FAST_SHORTFALL_SHARE = 0.012, 0.006
SHORTFALL_W = 20  # so that a small offer is not all margin
DROOP_SHARE = 0.8  # the rest is for the load's own changes while it answers
DROOP_CHANCE, DROOP_BLOCK_SLOTS = 0.9, 16  # droop must hold for an error this large, through a market's block
LASTING_SHARE = 0.5  # of a slot's error, the part that the slots around it share
LEAST_OFFER_W = 50
MOST_EUR_KWH = 5.0
MATERIAL_W, MATERIAL_SHARE, MATERIAL_SLOTS = 100, 0.05, 4


@dataclass(frozen=True)
class Share:
    """One device's part in an offer: its schedule, how far it can leave that, and at what cost."""

    planned_w: Array
    envelope: Envelope
    worth_eur_kwh: tuple[Array, Array]
    pace: Pace


@dataclass(frozen=True)
class Eligibility:
    """Which services the home may offer now: any at all, aFRR (`fast`), and droop."""

    flexible: bool
    fast: bool
    droop: bool
    held_back: tuple[float, float]  # shares of up and down


@dataclass(frozen=True)
class Promise:
    """An offer before it has an id."""

    slot: int
    baseline_w: Array
    baseline_p10_w: Array
    baseline_p90_w: Array
    min_w: Array
    max_w: Array
    energy_min_wh: Array
    energy_max_wh: Array
    fast_up_w: Array
    fast_down_w: Array
    droop_w: Array
    all_droop_w: Array  # with what is already sold
    up_eur_kwh: Array
    down_eur_kwh: Array

    def offer(self, name: str, time: float) -> Offer:
        series = {
            field: np.round(values, 4).tolist()
            if field.endswith("eur_kwh")
            else np.rint(values).astype(int).tolist()
            for field, values in vars(self).items()
            if field in Offer.model_fields
        }
        return Offer(id=name, issued=utc(int(time)), start=utc(self.slot * SLOT_S), step_s=SLOT_S, **series)

    def differs_from(self, before: "Promise") -> bool:
        """Whether the coming hour has changed by enough to be worth an offer."""
        if self.slot != before.slot:
            return True
        soon = slice(1, 1 + MATERIAL_SLOTS)
        material_w = np.maximum(MATERIAL_SHARE * (before.max_w - before.min_w), MATERIAL_W)
        pairs = (self.baseline_w, before.baseline_w), (self.min_w, before.min_w), (self.max_w, before.max_w)
        return any((np.abs(new - old) > material_w)[soon].any() for new, old in pairs)


def promise(
    slot: int,
    rest: Forecast,
    shares: Sequence[Share],
    prices_eur_kwh: tuple[Array, Array],
    limits_w: Array,
    bookings: Bookings,
    baseline_now_w: float | None,
    eligibility: Eligibility,
) -> Promise:
    """Works out the offer. `limits_w` are the least and most that fuse and caps allow in each slot."""
    none = np.zeros(len(rest.mean_w))
    planned_w = rest.mean_w + sum((share.planned_w for share in shares), none)
    envelopes = [_reserved(share.envelope, bookings.booked).scaled(eligibility.flexible) for share in shares]
    less_w, more_w = sum((e.less_w for e in envelopes), none), sum((e.more_w for e in envelopes), none)
    # Where the schedules pass a limit, the dispatcher will keep to it as far as the devices can.
    kept_w = np.clip(np.clip(planned_w, *limits_w), planned_w - less_w, planned_w + more_w)
    baseline_w = np.where(bookings.booked, bookings.bands_w[0], kept_w)
    if baseline_now_w is not None and not bookings.booked[0]:
        baseline_w[0] = baseline_now_w
    baseline_w = np.rint(baseline_w)
    fast = [envelope for envelope, share in zip(envelopes, shares, strict=True) if share.pace == Pace.FAST]
    fast_less_w, fast_more_w = sum((e.less_w for e in fast), none), sum((e.more_w for e in fast), none)

    # Load that has strayed from a fixed baseline is not flexibility, so never offer more than the span.
    strayed_w, span_w = planned_w - baseline_w, less_w + more_w
    unsure_w = sum((share.envelope.unsure_w for share in shares), none)
    tolerated = SHORTFALL_SHARE + (FAST_SHORTFALL_SHARE - SHORTFALL_SHARE) * (
        fast_less_w + fast_more_w > 0.3 * span_w
    )
    cancels_w = [share.envelope.cancels_w for share in shares if share.envelope.cancels_w]

    def sure_w(side: int, possible_w: Array) -> Array:
        sign = 1 - 2 * side
        whole_w = firm_w(np.clip(possible_w, 0, span_w), sign * rest.errors_w, tolerated, SHORTFALL_W)
        if not cancels_w:
            return whole_w
        across_w = np.clip(possible_w - sum(each[side] for each in cancels_w), 0, span_w)
        across_w = firm_w(across_w, sign * rest.errors_w, tolerated, SHORTFALL_W)
        return _worthwhile(np.maximum(np.minimum(whole_w, sign * baseline_w), across_w))

    up_w, down_w = sure_w(0, less_w - strayed_w), sure_w(1, more_w - unsure_w + strayed_w)
    up_w = np.clip(baseline_w - limits_w[0], 0, up_w * (1 - eligibility.held_back[0]))
    down_w = np.clip(limits_w[1] - baseline_w, 0, down_w * (1 - eligibility.held_back[1]))
    usable_w = np.minimum(less_w, np.maximum(baseline_w, up_w)) if cancels_w else less_w
    firm_shares = up_w / np.maximum(usable_w, 1), down_w / np.maximum(more_w, 1)

    fast_up_w, fast_down_w = np.minimum(fast_less_w, up_w), np.minimum(fast_more_w, down_w)
    # A pulsed load answers for its pool, where the errors of the homes' forecasts cancel.
    pooled_w = sum(
        (
            np.minimum(e.less_w, e.more_w)
            for e, s in zip(envelopes, shares, strict=True)
            if s.pace == Pace.PULSED
        ),
        none,
    )
    all_droop_w = np.min([*_held_free_w(rest, fast, envelopes), *np.abs(limits_w - baseline_w)], axis=0)
    all_droop_w = np.maximum(all_droop_w, 0) * (1 - max(eligibility.held_back))
    all_droop_w = _worthwhile(all_droop_w + DROOP_SHARE * pooled_w) * eligibility.droop
    up_w, down_w, fast_up_w, fast_down_w, droop_w = (
        np.floor(_worthwhile(series - bookings.droop_w))
        for series in (
            up_w,
            down_w,
            fast_up_w * eligibility.fast,
            fast_down_w * eligibility.fast,
            all_droop_w * ~bookings.activated,
        )
    )

    # An activated slot keeps its band, since a newer activation replaces the one before.
    min_w = np.where(bookings.activated, bookings.bands_w[1], baseline_w - up_w)
    max_w = np.where(bookings.activated, bookings.bands_w[2], baseline_w + down_w)
    owed_wh = (
        np.cumsum(np.nan_to_num(bookings.reference_w - baseline_w) * (np.arange(len(none)) > 0)) * SLOT_H
    )
    less_wh, more_wh = _flexgraph(
        envelopes, up_w * ~bookings.activated, down_w * ~bookings.activated, firm_shares
    )
    # What steering can absorb is no uncertainty.
    below_w, above_w = (
        np.minimum(rest.error_w(0.1) + fast_more_w, 0),
        np.maximum(rest.error_w(0.9) - fast_less_w, 0),
    )
    unsettled = 1 - np.exp(-np.maximum(np.arange(len(none)) - 1, 0) / 8)
    return Promise(
        slot,
        baseline_w,
        baseline_w + below_w + unsettled * (np.minimum(rest.error_w(0.1), 0) - below_w),
        baseline_w + above_w + unsettled * (np.maximum(rest.error_w(0.9), 0) - above_w),
        min_w,
        max_w,
        owed_wh - less_wh,
        owed_wh + more_wh,
        np.minimum(fast_up_w, baseline_w - min_w),
        np.minimum(fast_down_w, max_w - baseline_w),
        droop_w,
        np.floor(all_droop_w),
        *_prices(shares, envelopes, baseline_w, (min_w, max_w), prices_eur_kwh),
    )


def firm_w(possible_w: Array, errors_w: Array, tolerated: Array, least_w: float = 0) -> Array:
    """What is possible, less the smallest margin that keeps the expected shortfall to the tolerated share.

    Errors are positive where they work against the delivery. A shortfall of `least_w` is always tolerated.
    """
    margin_w = np.zeros(len(possible_w))
    for _ in range(8):  # Newton's method, on a convex function, from below
        beyond_w = errors_w - margin_w[:, None]
        allowed_w = np.maximum(tolerated * (possible_w - margin_w), least_w)
        excess_w = np.maximum(beyond_w, 0).mean(axis=1) - allowed_w
        slope = np.maximum((beyond_w > 0).mean(axis=1) - tolerated * (allowed_w > least_w), 1e-6)
        margin_w = np.minimum(margin_w + np.maximum(excess_w, 0) / slope, possible_w)
    return _worthwhile(possible_w - margin_w)


def _held_free_w(rest: Forecast, fast: Sequence[Envelope], every: Sequence[Envelope]) -> list[Array]:
    """The droop that the fast devices can give each way, while they also keep the baseline under it.

    That stands for hours, so the forecast's errors add up in them where slower devices have no room.
    """
    none, held_w = np.zeros(len(rest.mean_w)), []
    errors_w = np.maximum(rest.error_w(DROOP_CHANCE), 0), np.maximum(-rest.error_w(1 - DROOP_CHANCE), 0)
    for side, error_w in zip(("less", "more"), errors_w, strict=True):
        power_w, energy_wh = (sum((getattr(e, f"{side}_{unit}") for e in fast), none) for unit in ("w", "wh"))
        slow_w, slow_wh = (sum((getattr(e, f"{side}_{unit}") for e in every), none) for unit in ("w", "wh"))
        spare_wh = energy_wh - np.maximum(_added_wh(error_w) - (slow_wh - energy_wh) / 2, 0)
        spare_w = power_w - np.maximum(error_w - (slow_w - power_w) / 2, 0)
        held_w.append(np.minimum(np.minimum(DROOP_SHARE * power_w, spare_w), spare_wh / DROOP_H))
    return held_w


def surplus_wh(rest: Forecast) -> Array:
    """How much more than was forecast a battery may have had to take in, by each slot of the coming block."""
    added_wh = _added_wh(np.maximum(-rest.error_w(1 - DROOP_CHANCE), 0))
    return added_wh * (np.arange(len(added_wh)) < DROOP_BLOCK_SLOTS)


def _added_wh(error_w: Array) -> Array:
    return np.convolve(LASTING_SHARE * error_w * SLOT_H, np.ones(DROOP_BLOCK_SLOTS))[: len(error_w)]


def _worthwhile(offered_w: Array) -> Array:
    return np.where(offered_w >= LEAST_OFFER_W, offered_w, 0)


def _reserved(envelope: Envelope, booked: Mask) -> Envelope:
    """Before a booked slot, a device may move only as much as it can make up for by then."""
    if not booked[1:].any():
        return envelope

    def kept(power_w: Array, energy_wh: Array, back_w: Array) -> tuple[Array, Array]:
        back_wh = np.cumsum(back_w * ~booked) * SLOT_H
        due_wh = np.append(np.where(booked, energy_wh + back_wh, np.inf)[1:], np.inf)
        most_wh = np.minimum.accumulate(due_wh[::-1])[::-1] - back_wh
        return np.minimum(power_w, most_wh / SLOT_H), np.minimum(energy_wh, most_wh)

    less_w, less_wh = kept(envelope.less_w, envelope.less_wh, envelope.more_w)
    more_w, more_wh = kept(envelope.more_w, envelope.more_wh, envelope.less_w)
    return Envelope(less_w, more_w, less_wh, more_wh)


def _flexgraph(
    envelopes: Sequence[Envelope], up_w: Array, down_w: Array, firm_shares: tuple[Array, Array]
) -> tuple[Array, Array]:
    if not envelopes:
        return np.zeros(len(up_w)), np.zeros(len(up_w))
    less_wh = lasting_wh([e.less_w for e in envelopes], [e.less_wh for e in envelopes])
    more_wh = lasting_wh([e.more_w for e in envelopes], [e.more_wh for e in envelopes])
    # The margin that each slot of a run needs comes out of the same stored energy.
    less_wh, more_wh = (
        np.maximum(
            energy_wh * np.minimum(np.median(share[share > 0]) if share.any() else 0, 1), power_w * SLOT_H
        )
        for energy_wh, share, power_w in zip((less_wh, more_wh), firm_shares, (up_w, down_w), strict=True)
    )
    up_wh, down_wh = up_w * SLOT_H, down_w * SLOT_H
    return reachable_wh(less_wh, up_wh, down_wh), reachable_wh(more_wh, down_wh, up_wh)


def _prices(
    shares: Sequence[Share],
    envelopes: Sequence[Envelope],
    baseline_w: Array,
    ends_w: tuple[Array, Array],
    prices_eur_kwh: tuple[Array, Array],
) -> tuple[Array, Array]:
    """What the devices' energy is worth to the plan, against what it costs at the meter in that slot."""
    buy, sell = prices_eur_kwh

    def price(side: int, ranges_w: list[Array]) -> Array:
        moved_w = ends_w[side] - baseline_w
        bought = np.abs(np.maximum(ends_w[side], 0) - np.maximum(baseline_w, 0)) / np.maximum(
            np.abs(moved_w), 1
        )
        weighed = sum(
            share.worth_eur_kwh[side] * power_w for share, power_w in zip(shares, ranges_w, strict=True)
        )
        dearer = sell + bought * (buy - sell) - weighed / np.maximum(sum(ranges_w), 1)
        return np.asarray(np.clip(np.sign(moved_w) * dearer, 0, MOST_EUR_KWH))

    return price(0, [e.less_w for e in envelopes]), price(1, [e.more_w for e in envelopes])
