"""Sells relief for one congestion point. It knows no protocol, and delivers by the pool's own orders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aggregator.commitments.unsold import LiveOrder
from aggregator.congestion.blocks import USUAL_BLOCKS, blocks
from aggregator.congestion.metered import metered_w
from aggregator.congestion.outlook import SIDES, Outlook
from aggregator.congestion.request import Request
from aggregator.controller import PoolController
from aggregator.days import day_of
from aggregator.orders import Activation, GroupCap, RefusedOrderError
from aggregator.pool.offers import BASELINE, KEPT_SLOTS, price_eur_kwh, room_w
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, SLOT_S, slot_of, utc

SOLD_SHARE = 0.9  # of what the homes promise, since their offers waver while the operator decides
SHORT_SHARE = 0.02  # An offer stands until one of its slots is short by this much of its highest power.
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
        if not (slots := request.affected(wanted_w, offered)):
            return None
        outlook = self._outlook(slots, time)
        deviation_w = outlook.deviation_w(
            request, wanted_w, self._caps(request, wanted_w, outlook), SOLD_SHARE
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
            weighed = self._weigh(self._orders(DRAFT, request, power_w, time), time, sale=True)
        except RefusedOrderError:
            return None
        margin_eur = self._margin_eur_kwh * np.abs(power_w) @ request.requested * SLOT_H / 1000
        return Relief(
            power_w, round(float(sum(self._cost_eur(live, time) for live in weighed) + margin_eur), 2)
        )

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

    def _caps(self, request: Request, power_w: Array, outlook: Outlook) -> bool:
        """A cap cannot make homes export, or import: that takes an activation."""
        sign = -np.sign(request.over(outlook.slots, power_w))
        level_w = sign * request.over(outlook.slots, request.baseline_w + power_w)
        level_w += np.where(sign > 0, outlook.counterflow_w(True), outlook.counterflow_w(False))
        return not self._activates and bool((level_w >= 0).all())

    def _sale(self, name: str, request: Request, power_w: Array, time: float) -> list[LiveOrder]:
        offered, sold_w = self._offered(time), power_w * request.requested
        if not (slots := request.affected(sold_w, offered)) or request.over(slots, np.abs(sold_w)).sum() < (
            np.abs(sold_w) @ (np.array(request.slots) >= offered.start) - 1e-6
        ):
            raise RefusedOrderError("it has passed, or lies beyond the homes' offers")
        outlook, slots_w = self._outlook(slots, time), request.over(slots, sold_w)
        able_w = outlook.deviation_w(request, sold_w, self._caps(request, sold_w, outlook))
        if (short_w := np.abs(slots_w - able_w)[slots_w != 0].max()) > SHORT_SHARE * np.abs(sold_w).max():
            raise RefusedOrderError(f"the homes now promise up to {short_w:.0f} W less than that")
        return self._weigh(self._orders(name, request, power_w, time), time, sale=True)

    def _orders(
        self, name: str, request: Request, power_w: Array, time: float
    ) -> list[Activation | GroupCap]:
        """For the slots that are sold; and caps around them, so that the rebound fits."""
        sold_w = power_w * request.requested
        outlook = self._outlook(slots := request.affected(sold_w, self._offered(time)), time)
        capping, level_w = (
            self._caps(request, sold_w, outlook),
            request.over(slots, request.baseline_w + sold_w),
        )
        sold_w, parts = request.over(slots, sold_w), list[tuple[slice, dict[str, Any]]]()
        for imports, sign in SIDES:
            if not (sold := sign * sold_w < 0).any():
                continue
            aim_w = np.where(sold, sign * level_w, np.inf)
            if capping:
                parts += _as_caps(aim_w, outlook, imports)
            else:
                aims = ((part, sign * float(aim_w[part].min())) for part in blocks(aim_w, len(slots)))
                parts += [(part, {"type": "activate", "power_w": each_w}) for part, each_w in aims]
            # Relief that was asked for and not sold is not given, but the rebound must not fall there.
            ceiling_w = request.ceiling_w(slots, outlook.baseline_w, imports, power_w)
            ceiling_w = np.where(sold_w != 0, np.inf, np.maximum(ceiling_w, sign * outlook.baseline_w))
            ceiling_w[ceiling_w > outlook.most_w(imports)] = np.inf
            parts += _as_caps(ceiling_w, outlook, imports, USUAL_BLOCKS // 2)
        return self._named(name, slots, parts)

    def _limits(
        self, name: str, slots: range, import_w: Array, export_w: Array, time: float
    ) -> list[Activation | GroupCap]:
        offered, limited = self._offered(time), np.flatnonzero(np.isfinite(import_w) | np.isfinite(export_w))
        coming = range(max(slots.start, offered.start), slots.start + int(limited.max(initial=-1)) + 1)
        if not coming or coming.stop > offered.stop:
            raise RefusedOrderError("it has passed, or lies beyond the homes' offers")
        outlook, part = self._outlook(coming, time), slice(coming.start - slots.start, limited[-1] + 1)
        parts = _as_caps(import_w[part], outlook, True) + _as_caps(export_w[part], outlook, False)
        return self._named(name, coming, parts)

    def _named(
        self, name: str, slots: range, parts: Sequence[tuple[slice, dict[str, Any]]]
    ) -> list[Activation | GroupCap]:
        return [
            (Activation if fields["type"] == "activate" else GroupCap).model_construct(
                id=f"{name}:{number}",
                group=self._group,
                start=utc(slots[part].start * SLOT_S),
                end=utc(slots[part].stop * SLOT_S),
                **fields,
            )
            for number, (part, fields) in enumerate(parts, 1)
        ]

    def _cost_eur(self, live: LiveOrder, time: float) -> float:
        """What the members would be paid: for each kWh that a home gives up, its own price or the rate."""
        order, pool, settings = live.order, self._pool, self._controller.settings
        assert isinstance(order, Activation | GroupCap)
        homes, cost_eur = live.homes(pool) & pool.available(time), 0.0
        for slot in order.slots(time):
            rows = pool.rows(slot)[homes]
            if isinstance(order, GroupCap):
                up = order.max_import_w is not None
                moved_w = np.maximum((1 if up else -1) * rows[:, BASELINE] - live.amounts_w(pool)[homes], 0)
            else:
                up = (change_w := order.change_w(float(rows[:, BASELINE].sum()))) < 0
                moved_w = abs(change_w) * room_w(rows, up) / max(room_w(rows, up).sum(), 1)
            day = day_of(slot * SLOT_S, settings.pool.zone)
            rules = [settings.pay, *(change for change in settings.pay.changes if change.since <= day)][-1]
            rate = rules.delivered_eur_kwh.up if up else rules.delivered_eur_kwh.down
            cost_eur += float(moved_w @ np.maximum(price_eur_kwh(rows, up), rate)) * SLOT_H / 1000
        return cost_eur


def _as_caps(
    limits_w: Array, outlook: Outlook, imports: bool, most: int = USUAL_BLOCKS
) -> list[tuple[slice, dict[str, Any]]]:
    limits_w = np.maximum(np.floor(limits_w + outlook.counterflow_w(imports)), 0)
    field = "max_import_w" if imports else "max_export_w"
    return [(part, {"type": "cap", field: float(limits_w[part].min())}) for part in blocks(limits_w, most)]
