"""The performance-weighted auction: the cheapest bids whose responses together cover a tender."""

import heapq
import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from aggregator.bidding.capability import kappa
from aggregator.market.documents import Document, Name, Share, check_ids
from aggregator.market.selection import TIME_LIMIT_S, Choice, falls_short
from local_control.arrays import Array, Mask

MAX_BIDS = 2000
SEARCH_SHARES = 16  # While a range of prices is being narrowed, one price gets this part of the time left.


class Response(Document):
    """Ramps linearly to `power_w` at `rise_s`, and ends at `duration_s`."""

    rise_s: Annotated[float, Field(strict=True, ge=0, le=1e8)]
    duration_s: Annotated[float, Field(strict=True, ge=0.001, le=1e8)]
    power_w: Annotated[float, Field(strict=True, ge=1, le=1e11)]

    def ramp_w(self, times_s: Array) -> Array:
        if not self.rise_s:
            return np.full(len(times_s), self.power_w)
        return self.power_w * (np.minimum(times_s, self.rise_s) / self.rise_s)


class Tender(Response):
    min_score: Share = 0
    min_scored_volume: Annotated[float, Field(strict=True, ge=0, le=100)] = 0  # in tenders


class Bid(Response):
    id: Name
    eur_mw: Annotated[float, Field(strict=True, ge=0, le=1e9)]
    score: Share = 1
    kappa: Annotated[float, Field(strict=True, ge=0)] | None = None  # as stated; the auction computes its own


class Auction(Document):
    tender: Tender
    bids: Annotated[list[Bid], Field(max_length=MAX_BIDS)]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        check_ids(bids=self.bids)
        return self


class Award(BaseModel):
    """With no price and no cost if the tender cannot be covered."""

    accepted: list[str] = []
    price_eur_mw: float | None = None
    cost_eur: float | None = None
    pay_eur: dict[str, float] = {}
    kappa: dict[str, float]  # of every bid
    optimal: bool = True
    gap: float = 0  # the share of the cost that a longer search might save


class Outcome(Award):
    covered: bool
    reason: str | None  # why not
    below_min_score: list[str]
    printed: Award  # as the auction was published: its price is for a whole bid, not for a megawatt


def hold(auction: Auction, time_limit_s: float = TIME_LIMIT_S) -> Outcome:
    began, tender = time.monotonic(), auction.tender
    bids = [bid for bid in auction.bids if bid.score >= tender.min_score]
    moments_s, rows, least = _coverage(tender, bids)
    reason = _why_uncovered(moments_s, rows, least)

    def award(printed: bool, deadline: float) -> Award:
        kappas = {
            bid.id: kappa(tender, bid.rise_s, bid.duration_s, bid.power_w, printed) for bid in auction.bids
        }
        if reason:
            return Award(kappa=kappas)
        weights = np.array([kappas[bid.id] * (1 if printed else bid.power_w / 1e6) for bid in bids])
        prices = np.array([bid.eur_mw for bid in bids])
        chosen, bound = _cheapest(prices, weights, rows, least, deadline)
        price, winners = float(prices[chosen].max()), np.flatnonzero(chosen).tolist()
        cost = price * float(weights @ chosen)
        return Award(
            accepted=[bids[each].id for each in winners],
            price_eur_mw=price,
            cost_eur=round(cost, 9),
            pay_eur={bids[each].id: round(bids[each].score * weights[each] * price, 9) for each in winners},
            kappa=kappas,
            optimal=bound >= cost,
            gap=1 - bound / cost if bound < cost else 0,
        )

    return Outcome(
        **dict(award(False, began + 0.75 * time_limit_s)),
        covered=reason is None,
        reason=reason,
        below_min_score=[bid.id for bid in auction.bids if bid.score < tender.min_score],
        printed=award(True, began + time_limit_s),
    )


def _coverage(tender: Tender, bids: Sequence[Bid]) -> tuple[Array, Array, Array]:
    """The moments that decide; what each bid gives at each, then its scored volume; and what is needed.

    Until a bid ends, the bids' sum bends only downwards. So it covers a straight piece of the tender if it
    covers the piece's ends: the start, the top of the ramp, the end, and just after any bid has ended.
    """
    last_s = tender.duration_s
    moments_s = np.unique(np.minimum([0, tender.rise_s, last_s, *(bid.duration_s for bid in bids)], last_s))
    columns = [
        bid.ramp_w(moments_s) * ((moments_s < bid.duration_s) | (bid.duration_s >= last_s)) for bid in bids
    ]
    responses_w = np.array(columns).reshape(len(bids), len(moments_s)).T
    rows = np.vstack([responses_w, [bid.score * bid.power_w for bid in bids]])
    return moments_s, rows, np.append(tender.ramp_w(moments_s), tender.min_scored_volume * tender.power_w)


def _why_uncovered(moments_s: Array, rows: Array, least: Array) -> str | None:
    if not (short := np.flatnonzero(falls_short(rows, least)).tolist()):
        return None
    lacking = f"{(least[short[0]] - rows[short[0]].sum()) / 1000:,.3f}".rstrip("0").rstrip(".")
    if short[0] == len(moments_s):
        return f"weighted by their scores, all bids together are {lacking} kW short of min_scored_volume"
    return f"at {moments_s[short[0]]:g} s, all bids together are {lacking} kW short"


def _cheapest(
    prices: Array, weights: Array, rows: Array, least: Array, deadline: float
) -> tuple[Mask, float]:
    """The set with the least `dearest price * sum of weights`, and a bound if time did not prove it so.

    Each price has its own covering problem, over the bids at or below it. A lower price leaves fewer bids,
    and so needs at least as much weight: that rules out whole ranges of prices unsolved.
    """

    def rank(chosen: Mask) -> tuple[float, float]:
        price = float(prices[chosen].max())
        return round(price * float(weights @ chosen), 9), price

    def covers(price: float) -> bool:
        return not falls_short(rows[:, prices <= price], least).any()

    levels = np.unique(prices).tolist()
    del levels[: bisect_left(levels, True, key=covers)]
    best = prices <= levels[0]
    # No set weighs less than one that could fill a row with copies of that row's best bid.
    lightest = float((least[least > 0] / (rows[least > 0] / weights).max(axis=1)).max()) * (1 - 1e-9)
    # Each range has its least possible cost, its first and last level, and its least possible weight.
    ranges = [(levels[0] * lightest, 0, len(levels) - 1, lightest)]
    while ranges and ranges[0][0] <= rank(best)[0] + 1e-9:
        if (now := time.monotonic()) >= deadline:
            return best, ranges[0][0]
        _, first, last, least_weight = heapq.heappop(ranges)
        middle = (first + last) // 2
        eligible = prices <= levels[middle]
        start = eligible if (best & ~eligible).any() else best
        share_s = (deadline - now) / (SEARCH_SHARES if first < last else 2)
        found = Choice(weights[eligible], rows[:, eligible], least).solve(start[eligible], now + share_s)
        chosen = np.isin(np.arange(len(prices)), np.flatnonzero(eligible)[found.chosen])
        best, weight = min(best, chosen, key=rank), max(found.bound, least_weight)
        unproven = [] if found.optimal else [(middle, middle, weight)]
        for low, high, floor in (first, middle - 1, weight), (middle + 1, last, least_weight), *unproven:
            if low <= high:
                heapq.heappush(ranges, (levels[low] * floor, low, high, floor))
    return best, math.inf
