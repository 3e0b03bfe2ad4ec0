"""Decides whether an order can be sold beside all else, and watches that what is sold can still be kept."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from aggregator.alarms import Trouble
from aggregator.bidding.afrr import AfrrBids, biddable_w
from aggregator.bidding.day_ahead import DayAheadPosition
from aggregator.books import Books
from aggregator.commitments.unsold import LiveOrder, Shortfalls, Unsold
from aggregator.dispatch.groups import share_out
from aggregator.dispatch.tracking import Tracker
from aggregator.orders import ORDER, Activation, GroupCap, GroupDroop, RefusedOrderError, ServiceOrder
from aggregator.pool.homes import Pool
from aggregator.pool.offers import DROOP, KEPT_SLOTS
from aggregator.settings import Cooperative
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_S, slot_of

MAX_LIVE_ORDERS = 200
LEAST_W = 1  # Less than this is rounding.
ALARM_SHARE, ALARM_W = 0.02, 50  # Offers waver by less than this from one to the next.
# No order's id has a space.
BIDS = "aFRR bid up", "aFRR bid down"
RELIEF = "sold_as_relief"  # in an order's answer


class Commitments:
    """Orders and final bids are firm. A bid whose gate is still open gives way to an order."""

    def __init__(
        self, settings: Cooperative, books: Books, pool: Pool, tracker: Tracker, time: float
    ) -> None:
        self._settings, self._books, self._pool, self._tracker = settings, books, pool, tracker
        self.afrr = AfrrBids(settings.afrr, settings.pool, books, time) if settings.afrr else None
        market = settings.day_ahead
        self.day_ahead = DayAheadPosition(market, settings.pool, books) if market else None
        self.live: dict[str, LiveOrder] = {}
        for until, body, answer, commands in books.live_orders():
            order = ORDER.validate_json(body)
            taken, droop_left_w = books.terms_of(order.id) or (0, [])
            self.live[order.id] = LiveOrder(order, until, answer, commands, {}, taken, dict(droop_left_w))

    def unsold(self, time: float, *more: LiveOrder) -> Unsold:
        now = self._tracker.rows if self._tracker.slot == slot_of(time) else None
        return Unsold(self._pool, [*self.live.values(), *more], time, now)

    def enter(self, live: LiveOrder) -> None:
        order, terms = live.order, (live.taken, list(live.droop_left_w.items()))
        self._books.put_order(
            order.id, live.until, order.model_dump_json(), live.answer, live.commands, terms
        )
        if live.until:
            self.live[order.id] = live
        self._changed(live)

    def end(self, live: LiveOrder) -> None:
        del self.live[live.order.id]
        self._books.end_order(live.order.id)
        self._changed(live)

    def _changed(self, live: LiveOrder) -> None:
        for market in (self.afrr, self.day_ahead) if isinstance(live.order, ServiceOrder) else ():
            if market:
                market.outdate()

    def activations(self) -> list[tuple[Activation, Mask]]:
        return [
            (live.order, live.homes(self._pool))
            for live in self.live.values()
            if isinstance(live.order, Activation)
        ]

    def weigh(self, order: Activation | GroupDroop | GroupCap, time: float, sale: bool = False) -> LiveOrder:
        """The order as it would be entered. Raises `RefusedOrderError` if it would sell anything twice.

        A cap is never refused for that, since the grid comes first, unless it is itself a `sale`.
        Its answer says what it breaks.
        """
        self._check(order, time)
        slots, unsold = order.slots(time), self.unsold(time)
        shares = share_out(order, self._pool, time, self._kept_for_bids(slots, time, unsold), unsold)
        live = LiveOrder(order, order.end.timestamp(), {}, shares.commands, taken=time)
        if isinstance(order, GroupDroop):
            left_w = (rows[:, DROOP] @ live.homes(self._pool) - order.capacity_w for rows in unsold(slots))
            live.droop_left_w = dict(zip(slots, map(float, left_w), strict=True))
        before, after = (self._shortfalls(each, time, True) for each in (unsold, self.unsold(time, live)))
        worse = _worst({key: w - before.get(key, 0) for key, w in after.items()})
        own_w, own_slot = worse.pop(order.id, (0, 0))
        harms = [f"{self._named(name)} {w:.0f} W short {self._at(slot)}" for name, (w, slot) in worse.items()]
        if harms and (sale or not isinstance(order, GroupCap)):
            raise RefusedOrderError(f"beside what is bid and ordered, it would leave {harms[0]}")
        remarks = [shares.remark] if shares.remark else []
        remarks += [f"it is {own_w:.0f} W short {self._at(own_slot)}"] if own_w and not remarks else []
        remarks += [f"it leaves {', and '.join(harms[:5])}"] if harms else []
        if isinstance(order, GroupCap) and (pool := self._settings.pool).shards > 1:
            remarks.append(f"it holds only for the homes of shard {pool.shard} of {pool.shards}")
        answer = accepted(order.id, len(shares.commands), "; ".join(remarks) or None)
        short_w = round(max([own_w, *(w for w, _ in worse.values())]))
        return replace(live, answer=answer | ({"shortfall_w": short_w} if short_w else {}))

    def weigh_together(
        self,
        orders: Sequence[Activation | GroupCap],
        time: float,
        sale: bool = False,
        relief: Collection[str] = (),
    ) -> list[LiveOrder]:
        """Orders that stand or fall together. Each is weighed as if those before it had been entered.

        Those in `relief` are paid for what they take off the baseline, which no activation may sell again.
        """
        weighed = list[LiveOrder]()
        try:
            for order in orders:
                if order.id in self.live or self._books.answer_to(order.id):
                    raise RefusedOrderError(f"id: {order.id} has been used before")
                if order.id in relief:
                    self._check_overlap(order)
                weighed.append(live := self.weigh(order, time, sale))
                live.answer |= {RELIEF: True} if order.id in relief else {}
                self.live[order.id] = live
        finally:
            for live in weighed:
                del self.live[live.order.id]
        return weighed

    def _check(self, order: ServiceOrder, time: float) -> None:
        if order.end.timestamp() <= time:
            raise RefusedOrderError("end: has already passed")
        if order.slots(time).stop > slot_of(time) + KEPT_SLOTS:
            raise RefusedOrderError("end: lies beyond the homes' offers")
        if len(self.live) >= MAX_LIVE_ORDERS:
            raise RefusedOrderError(f"the limit of {MAX_LIVE_ORDERS} orders that have not ended is reached")
        if isinstance(order, Activation):
            self._check_overlap(order)

    def _check_overlap(self, order: ServiceOrder) -> None:
        for live in self.live.values():
            other, sold = live.order, isinstance(order, Activation) and RELIEF in live.answer
            if not (isinstance(other, ServiceOrder) and (sold or isinstance(other, Activation))):
                continue
            overlaps = other.start < order.end and order.start < other.end
            if overlaps and (live.homes(self._pool) & self._pool.group(order.group)).any():
                taken = "activated" if isinstance(other, Activation) else "sold to their grid operator"
                raise RefusedOrderError(f"some of these homes are already {taken} then, by {other.id}")

    def _kept_for_bids(self, slots: range, time: float, unsold: Unsold) -> Array:
        sold = np.zeros((len(slots), 2))
        if self.afrr and (final := slots[: max(self.afrr.first_open(time) - slots.start, 0)]):
            sold[: len(final)] = self.afrr.sold(final, self._pool, self._pool.available(time), unsold)
        return sold

    def _shortfalls(self, unsold: Unsold, time: float, with_energy: bool) -> Shortfalls:
        """An offer bounds energy only as far as its slots so far can move it, so a near bid needs less."""
        now, homes, short_w = slot_of(time), self._pool.dependable(time), Shortfalls()
        final = range(now, self.afrr.first_open(time) if self.afrr else now)
        slots = range(now, max(final.stop, unsold.end))
        for slot, rows in zip(slots, unsold(slots), strict=True):
            if not (self.afrr and (settings := self._settings.afrr) and slot in final):
                continue
            lasting_s = min(settings.endurance_s, max(slot - now, 1) * SLOT_S) * with_energy
            for name, up, bid_w in zip(BIDS, (True, False), self.afrr[slot][::2], strict=True):
                # Where it has to, the pool also calls on the homes that were too dear to be bid.
                able_w = biddable_w(rows, up, lasting_s, settings.model_copy(update={"max_eur_kwh": np.inf}))
                short_w[name, slot] = max(bid_w - float(able_w @ homes), 0)
        return short_w | unsold.shortfalls

    def troubles(self, time: float) -> dict[str, Trouble]:
        """What can no longer be kept whole, by the kind of its alarm."""
        found = {}
        for name, (short_w, slot) in _worst(self._shortfalls(self.unsold(time), time, False)).items():
            if short_w > max(ALARM_SHARE * self._size_w(name, slot), ALARM_W):
                text = f"{self._named(name)} is {short_w:.0f} W short {self._at(slot)}"
                kind = f"short:order:{name}" if name in self.live else f"short:bid:{name.split()[-1]}"
                found[kind] = Trouble(text, short_w)
        return found

    def _size_w(self, name: str, slot: int) -> float:
        if name in self.live:
            return max(abs(value or 0) for key, value in self.live[name].order if key.endswith("_w"))
        return self.afrr[slot][2 * BIDS.index(name)] if self.afrr else 0

    def _named(self, name: str) -> str:
        return f"the final {name}" if name in BIDS else f"the order {name}"

    def _at(self, slot: int) -> str:
        return f"in the slot of {datetime.fromtimestamp(slot * SLOT_S, self._settings.pool.zone):%a %H:%M}"


def accepted(order_id: str, homes: int, remark: str | None = None) -> dict[str, Any]:
    return {"id": order_id, "status": "accepted", "homes": homes, "remark": remark}


def _worst(shortfalls: Shortfalls) -> dict[str, tuple[float, int]]:
    """For each commitment that is short: by how much at the most, and the first slot in which it is."""
    worst: dict[str, tuple[float, int]] = {}
    for (name, slot), short_w in sorted(shortfalls.items()):
        if short_w > worst.get(name, (0, 0))[0] + LEAST_W:
            worst[name] = short_w, slot
    return worst
