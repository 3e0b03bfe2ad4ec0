"""Clears a local market: the whole bids that give the most welfare, and fit the grid."""

import math
import time
from typing import Literal

import numpy as np
from pydantic import BaseModel

from aggregator.market.bids import Market
from aggregator.market.caps import Cap, Limit, cap_orders
from aggregator.market.selection import TIME_LIMIT_S, Choice, Selection
from local_control.arrays import Array

TIE_EUR = 1e-8  # Of two outcomes with the same welfare, the one that serves the grid operator wins.


class Slot(BaseModel):
    state: Literal["green", "amber", "red"]
    asked_w: float  # by the grid operator
    traded_w: float  # the sum of the accepted offers
    unserved_w: float  # what the grid operator still lacks, with the sign of its request


class Clearing(BaseModel):
    market: Literal["day-ahead", "intraday"]
    accepted: list[str]  # requests, then offers, in the order given
    welfare_eur: float
    value_eur: dict[str, float]  # of each accepted request
    pay_eur: dict[str, float]  # to each accepted offer: what it bid
    optimal: bool
    bound_eur: float  # no outcome has more welfare
    gap: float  # the share of that bound by which this outcome may fall short
    slots: list[Slot]
    caps: list[Cap]


def clear(market: Market, time_limit_s: float = TIME_LIMIT_S) -> Clearing:
    deadline = time.monotonic() + time_limit_s
    profiles = [*(each.power_w for each in market.requests), *(each.power_w for each in market.offers)]
    powers_w = np.array(profiles, float).reshape(len(profiles), market.slots).T
    roles = np.array([*(each.role for each in market.requests), *["offer"] * len(market.offers)], str)
    values = [each.value_eur(market.step_s) for each in market.requests]
    costs = np.array([*(-value for value in values), *(each.eur for each in market.offers)], float)
    dso, brp, offers = (powers_w * (roles == role) for role in ("dso", "brp", "offer"))
    choice = Choice(costs - TIE_EUR * (roles == "dso"), *_rules(market, dso, brp, offers))
    selection = choice.solve(np.zeros(len(costs), bool), deadline)
    return _outcome(market, selection, (offers @ selection.chosen).tolist())


def _rules(market: Market, dso: Array, brp: Array, offers: Array) -> tuple[Array, Array]:
    """Rows over all bids, and the least that each must sum to. Each argument has a row for each slot."""
    direction = np.sign(dso.sum(axis=1, keepdims=True))
    rows = [direction * (offers - dso)]
    if market.intraday:
        rows += [np.maximum(side * offers, 0) - np.maximum(side * brp, 0) for side in (1, -1)]
        # No offer may work against a request of the grid operator that is not accepted.
        requests = np.flatnonzero(dso.any(axis=0))
        against = (dso[:, requests] != 0).T.astype(float) @ (direction * offers < 0) > 0
        rows.append(-against.astype(float))
        rows[-1][np.arange(len(requests)), requests] = against.sum(axis=1)
    spare_w = np.array(market.spare_w or [None] * market.slots, float)
    limited = (direction[:, 0] == 0) & ~np.isnan(spare_w)
    least = np.concatenate([np.zeros(sum(map(len, rows))), -spare_w[limited]])
    return np.vstack([*rows, -offers[limited]]), least


def _outcome(market: Market, selection: Selection, traded_w: list[float]) -> Clearing:
    taken, first_offer = selection.chosen.tolist(), len(market.requests)
    value_eur = {
        each.id: _tidy(each.value_eur(market.step_s))
        for index, each in enumerate(market.requests)
        if taken[index]
    }
    pay_eur = {each.id: each.eur for index, each in enumerate(market.offers, first_offer) if taken[index]}
    welfare_eur = _tidy(math.fsum(value_eur.values()) - math.fsum(pay_eur.values()))
    bound_eur = welfare_eur if selection.optimal else max(_tidy(-selection.bound), welfare_eur)
    slots = list(map(_slot, market.asked_w, traded_w))
    return Clearing(
        market="intraday" if market.intraday else "day-ahead",
        accepted=[*value_eur, *pay_eur],
        welfare_eur=welfare_eur,
        value_eur=value_eur,
        pay_eur=pay_eur,
        optimal=selection.optimal,
        bound_eur=bound_eur,
        gap=1 - welfare_eur / bound_eur if bound_eur > 0 else 0,
        slots=slots,
        caps=_caps(market, slots),
    )


def _slot(asked_w: float, traded_w: float) -> Slot:
    lacking_w = asked_w - traded_w
    if lacking_w * asked_w > 0 and not math.isclose(asked_w, traded_w, rel_tol=1e-12, abs_tol=1e-6):
        return Slot(state="red", asked_w=asked_w, traded_w=_tidy(traded_w), unserved_w=_tidy(lacking_w))
    return Slot(
        state="amber" if asked_w else "green", asked_w=asked_w, traded_w=_tidy(traded_w), unserved_w=0
    )


def _caps(market: Market, slots: list[Slot]) -> list[Cap]:
    """A red slot is held to the power that the grid operator asked for."""
    if not (market.start and market.baseline_w):
        return []
    limits: list[Limit | None] = []
    for slot, baseline_w in zip(slots, market.baseline_w, strict=True):
        wanted_w = baseline_w + slot.asked_w
        limit = Limit("max_import_w", wanted_w) if slot.asked_w < 0 else Limit("max_export_w", -wanted_w)
        limits.append(limit if slot.state == "red" else None)
    return cap_orders(market.start, market.step_s, limits, market.group)


def _tidy(amount: float) -> float:
    """Without the noise of binary fractions, or a negative zero."""
    return round(amount, 9) + 0.0
