"""Sells relief for one congestion point. It knows no protocol, and delivers by the pool's own orders."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggregator.commitments.unsold import LiveOrder
from aggregator.congestion import delivery
from aggregator.congestion.cost import cost_eur
from aggregator.congestion.metered import metered_w
from aggregator.congestion.outlook import Outlook
from aggregator.congestion.request import Request
from aggregator.controller import PoolController
from aggregator.orders import Activation, GroupCap, RefusedOrderError
from aggregator.pool.offers import KEPT_SLOTS
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, slot_of

SOLD_SHARE = 0.9  # of what the homes promise, since their offers waver while the operator decides
SHORT_SHARE = 0.02  # An offer stands until one of its slots is short by this much of its highest power.
OUT_OF_REACH = "it has passed, or lies beyond the homes' offers"
DRAFT = "~"  # names orders that are only weighed; no real one can have it


class Relief(NamedTuple):
    power_w: Array  # the deviation from the prognosis in whole watts, with its rebound
    eur: float


class Seller:
    """Each `time` is this machine's, as for the controller."""

    def __init__(
        self, controller: PoolController, group: str, margin_eur_kwh: float = 0.02, activates: bool = False
    ) -> None:
        self._controller, self._pool, self._group = controller, controller.pool, group
        self._margin_eur_kwh, self._activates = margin_eur_kwh, activates
        self._weigh = controller.commitments.weigh_together

    def prognosis_w(self, slots: range, time: float) -> Array | None:
        """The baselines, with all orders in them. None while the homes' offers do not reach that far."""
        offered = self._offered(time := self._controller.now(time))
        if not offered or slots.stop > offered.stop:
            return None
        past = range(slots.start, min(slots.stop, offered.start))
        coming = range(max(slots.start, offered.start), slots.stop)
        past_w = metered_w(self._controller.books, self._controller.settings, self._group, past)
        for index in np.flatnonzero(np.isnan(past_w)).tolist():
            past_w[index] = self._pool.usual_w(past[index]) @ self._homes(time)
        return np.append(past_w, self._outlook(coming, time).baseline_w).round()

    def offer(self, request: Request, time: float) -> Relief | None:
        """As much of the request as the homes promise. Any part of it can be delivered too."""
        offered = self._offered(time := self._controller.now(time))
        # What has begun cannot be sold, but its caps can hold the rebound.
        wanted_w = request.wanted_w * (np.array(request.slots) > offered.start)
        wanted_w *= ~self._activated(request.slots, time)
        if not (slots := request.affected(wanted_w, offered)):
            return None
        outlook = self._outlook(slots, time)
        deviation_w = outlook.deviation_w(
            request, wanted_w, self._capping(request, wanted_w, outlook), SOLD_SHARE
        )
        power_w = np.zeros(len(request.slots))
        for slot, each_w in zip(slots, np.rint(deviation_w), strict=True):
            if slot in request.slots:
                power_w[slot - request.slots.start] = each_w
        # Where the homes' plans have fallen since the prognosis, they have more room than it leaves.
        power_w = np.clip(power_w, np.minimum(request.min_w, 0), np.maximum(request.max_w, 0)).round()
        if not (power_w * request.requested).any():
            return None
        try:
            weighed = self._weighed(DRAFT, request, power_w, time)
        except RefusedOrderError:
            return None
        margin_eur = self._margin_eur_kwh * np.abs(power_w) @ request.requested * SLOT_H / 1000
        costs_eur = [cost_eur(live, self._pool, self._controller.settings, time) for live in weighed]
        return Relief(power_w, round(float(sum(costs_eur) + margin_eur), 2))

    def can_deliver(self, request: Request, power_w: Array, time: float) -> bool:
        try:
            self._sale(DRAFT, request, power_w, self._controller.now(time))
        except RefusedOrderError:
            return False
        return True

    def deliver(self, name: str, request: Request, power_w: Array, time: float) -> list[str]:
        """Gives the ids of its orders. May raise `RefusedOrderError`, and then nothing has changed."""
        time = self._controller.now(time)
        return self._enter(self._sale(name, request, power_w, time), time)

    def can_limit(self, slots: range, import_w: Array, export_w: Array, time: float) -> bool:
        """Whether the homes promise to keep those limits, beside all else that is sold."""
        time = self._controller.now(time)
        try:
            caps = self._limits(DRAFT, slots, import_w, export_w, time)
            return not any(live.answer["remark"] for live in self._weigh(caps, time, sale=True))
        except RefusedOrderError:
            return False

    def limit(self, name: str, slots: range, import_w: Array, export_w: Array, time: float) -> list[str]:
        """Limits on the group's net power; infinite for none. They hold whatever else they break."""
        caps = self._limits(name, slots, import_w, export_w, now := self._controller.now(time))
        return self._enter(self._weigh(caps, now), now)

    def _enter(self, weighed: Sequence[LiveOrder], time: float) -> list[str]:
        for live in weighed:
            self._controller.enter(live, time, f"the grid operator of {self._group}")
        return [live.order.id for live in weighed]

    def _homes(self, time: float) -> Mask:
        return self._pool.group(self._group) & self._pool.expected(time)

    def _offered(self, time: float) -> range:
        """The slots for which most of the homes that are there have an offer."""
        homes, now = self._homes(time) & self._pool.present(time), slot_of(time)
        ends = np.sort(self._pool.offered_until[homes])
        return range(now, min(int(ends[(len(ends) - 1) // 2]), now + KEPT_SLOTS) if len(ends) else now)

    def _outlook(self, slots: range, time: float) -> Outlook:
        return Outlook(self._controller, self._homes(time), slots, time)

    def _capping(self, request: Request, sold_w: Array, outlook: Outlook) -> bool:
        return not self._activates and delivery.can_cap(request, sold_w, outlook)

    def _activated(self, slots: range, time: float) -> Mask:
        """Those in which some of the homes are already sold to somebody else."""
        activations, homes = self._controller.commitments.activations(), self._homes(time)
        taken = {slot for order, own in activations if (own & homes).any() for slot in order.slots(time)}
        return np.array([slot in taken for slot in slots])

    def _sale(self, name: str, request: Request, power_w: Array, time: float) -> list[LiveOrder]:
        """Its orders, if the homes still promise it."""
        offered, sold_w = self._offered(time), power_w * request.requested
        slots, beyond = request.affected(sold_w, offered), np.array(request.slots) >= offered.stop
        if not slots or sold_w[beyond].any():
            raise RefusedOrderError(OUT_OF_REACH)
        outlook, slots_w = self._outlook(slots, time), request.over(slots, sold_w)
        able_w = outlook.deviation_w(request, sold_w, self._capping(request, sold_w, outlook))
        if (short_w := np.abs(slots_w - able_w)[slots_w != 0].max()) > SHORT_SHARE * np.abs(sold_w).max():
            raise RefusedOrderError(f"the homes now promise up to {short_w:.0f} W less than that")
        return self._weighed(name, request, power_w, time)

    def _weighed(self, name: str, request: Request, power_w: Array, time: float) -> list[LiveOrder]:
        sold_w = power_w * request.requested
        outlook = self._outlook(request.affected(sold_w, self._offered(time)), time)
        sold = delivery.for_the_sale(request, sold_w, outlook, self._capping(request, sold_w, outlook))
        orders = delivery.named(name, self._group, sold + delivery.for_the_rebound(request, power_w, outlook))
        return self._weigh(orders, time, sale=True, relief={order.id for order in orders[: len(sold)]})

    def _limits(
        self, name: str, slots: range, import_w: Array, export_w: Array, time: float
    ) -> list[Activation | GroupCap]:
        offered, limited = self._offered(time), np.flatnonzero(np.isfinite(import_w) | np.isfinite(export_w))
        coming = range(max(slots.start, offered.start), slots.start + int(limited.max(initial=-1)) + 1)
        if not coming or coming.stop > offered.stop:
            raise RefusedOrderError(OUT_OF_REACH)
        outlook, part = self._outlook(coming, time), slice(coming.start - slots.start, limited[-1] + 1)
        parts = delivery.as_caps(import_w[part], outlook, True) + delivery.as_caps(
            export_w[part], outlook, False
        )
        return delivery.named(name, self._group, parts)
