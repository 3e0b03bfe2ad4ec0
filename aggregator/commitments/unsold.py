"""Takes the orders out of the homes' offers, slot by slot: what is left, and what the orders lack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aggregator.orders import Activation, Command, GroupCap, GroupDroop, Order, ServiceOrder
from aggregator.pool.homes import Pool
from aggregator.pool.offers import (
    BASELINE,
    DROOP,
    ENERGY_MAX,
    ENERGY_MIN,
    FAST_DOWN,
    FAST_UP,
    MAX,
    MIN,
    room_w,
)
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, SLOT_S, slot_of

Shortfalls = dict[tuple[str, int], float]  # in W, by order and slot


@dataclass
class LiveOrder:
    """An order that is in force or to come, with the command that each home was sent for it."""

    order: Order
    until: float
    answer: dict[str, Any]
    commands: dict[str, Command]
    refusals: dict[str, str] = field(default_factory=dict)  # by home
    taken: float = 0  # when
    droop_left_w: dict[int, float] = field(default_factory=dict)  # by slot: what its homes had besides
    _amounts_w: Array = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

    def amounts_w(self, pool: Pool) -> Array:
        """By place: each home's droop or limit, 0 under an activation, and NaN for homes with no command."""
        if new := [self.commands.get(member.name) for member in pool.members[len(self._amounts_w) :]]:
            keys = "capacity_w", "max_import_w", "max_export_w"
            amounts_w = [sum(each.get(key, 0) for key in keys) if each else np.nan for each in new]
            self._amounts_w = np.append(self._amounts_w, amounts_w)
        return self._amounts_w

    def homes(self, pool: Pool) -> Mask:
        return np.isfinite(self.amounts_w(pool))


class Unsold:
    """The offers as they would be if each home knew all its orders and nothing else had changed.

    A box takes what it has accepted out of its next offer, so nothing here may be taken out twice.
    Caps come first, then droop, then activations, as they do in the box.
    """

    def __init__(
        self, pool: Pool, orders: Sequence[LiveOrder], time: float, now: Array | None = None
    ) -> None:
        """`now` has the homes' figures for the slot in progress, which their first commands have fixed."""
        self._pool, self._time, self._now, self._keeping = pool, time, now, dict[str, Mask]()
        self._orders = [(live, live.order) for live in orders if isinstance(live.order, ServiceOrder)]
        self._orders.sort(key=lambda each: ("cap", "droop", "activate").index(each[0].order.type))
        for live, order in self._orders:
            self._keeping[order.id] = live.homes(pool) & pool.available(time)
            self._keeping[order.id][[pool.places[home] for home in live.refusals]] = False
        self.end = max((order.slots(time).stop for _, order in self._orders), default=0)
        self.shortfalls: Shortfalls = {}  # of the slots that have been gone through

    def __call__(self, slots: range) -> Iterator[Array]:
        """Homes by fields, for each slot. The baseline has the orders in it."""
        kept_wh = self._kept_for_later()
        for slot, rows in self._walk(slots):
            if slot in kept_wh:
                energies_wh = np.abs(rows[:, [ENERGY_MIN, ENERGY_MAX]].sum(axis=0))
                rows[:, [ENERGY_MIN, ENERGY_MAX]] *= np.minimum(kept_wh[slot] / np.maximum(energies_wh, 1), 1)
            yield rows

    def _kept_for_later(self) -> dict[int, Array]:
        """Before an activation, homes may move only what leaves enough for it, or can come back in time."""
        booked = [order.slots(self._time) for _, order in self._orders if isinstance(order, Activation)]
        slots = range(slot_of(self._time), max((each.stop for each in booked), default=0))
        sums = [(slot, rows.sum(axis=0)) for slot, rows in self._walk(slots)]
        kept_wh, most_wh = {}, np.full(2, np.inf)
        for slot, row in reversed(sums):
            kept_wh[slot] = most_wh
            if any(slot in each for each in booked):
                most_wh = np.minimum(most_wh, np.abs(row[[ENERGY_MIN, ENERGY_MAX]]))
            else:
                most_wh = most_wh + SLOT_H * np.array([room_w(row, False), room_w(row, True)])
        return kept_wh

    def _walk(self, slots: range) -> Iterator[tuple[int, Array]]:
        moved_wh, now = np.zeros(len(self._pool), np.float32), slot_of(self._time)
        for slot in range(min(now, slots.start) if self._orders else slots.start, slots.stop):
            rows = self._now.copy() if slot == now and self._now is not None else self._pool.rows(slot)
            if self._orders:
                self._take_out(slot, rows, moved_wh)
            if slot in slots:
                yield slot, rows

    def _take_out(self, slot: int, rows: Array, moved_wh: Array) -> None:
        part = _Slot(slot, rows, moved_wh)
        for live, order in self._orders:
            if slot not in order.slots(self._time):
                continue
            if isinstance(order, GroupCap):
                short_w = self._cap(part, live, order)
            elif isinstance(order, GroupDroop):
                short_w = self._droop(part, live, order)
            else:
                assert isinstance(order, Activation)
                short_w = self._activate(part, live, order)
            self.shortfalls[order.id, slot] = max(short_w, 0)
        rows[:, ENERGY_MIN] = np.minimum(rows[:, ENERGY_MIN] - moved_wh, 0)
        rows[:, ENERGY_MAX] = np.maximum(rows[:, ENERGY_MAX] - moved_wh, 0)

    def _cap(self, part: "_Slot", live: LiveOrder, order: GroupCap) -> float:
        pool, rows, imports = self._pool, part.rows, order.max_import_w is not None
        sign, limits_w = 1 if imports else -1, live.amounts_w(pool)
        limits_w = np.where(self._keeping[order.id], limits_w, np.inf)
        part.limits_w[int(imports)] = np.minimum(part.limits_w[int(imports)], limits_w)
        over_w = np.clip(sign * rows[:, BASELINE] - limits_w, 0, room_w(rows, imports))
        part.move(-sign * over_w, self._hours(order, part.slot))
        part.keep_inside_limits()
        offered = pool.covers(range(part.slot, part.slot + 1))
        powers_w = np.where(offered, rows[:, BASELINE], pool.usual_w(part.slot) * pool.expected(self._time))
        limit_w = order.max_import_w or order.max_export_w or 0
        return float(np.maximum(sign * powers_w, 0) @ pool.group(order.group)) - limit_w

    def _droop(self, part: "_Slot", live: LiveOrder, order: GroupDroop) -> float:
        rows, sold_w = part.rows, np.nan_to_num(live.amounts_w(self._pool))
        # Offers that still show more droop than was left at the sale do not have it in them yet.
        still_w = rows[:, DROOP] @ live.homes(self._pool) - live.droop_left_w.get(part.slot, np.inf)
        taken_w = sold_w * np.clip(still_w / order.capacity_w, 0, 1)
        headroom_w = np.minimum(part.limits_w[0] + rows[:, BASELINE], part.limits_w[1] - rows[:, BASELINE])
        kept_w = np.clip(headroom_w, 0, sold_w) @ self._keeping[order.id]
        part.limits_w -= sold_w
        for column, sign in (MIN, -1), (MAX, 1), (FAST_UP, 1), (FAST_DOWN, 1), (DROOP, 1):
            rows[:, column] -= sign * taken_w
        rows[:, ENERGY_MIN] += taken_w * SLOT_H
        rows[:, ENERGY_MAX] -= taken_w * SLOT_H
        part.keep_inside_limits()
        return float(sold_w.sum() - kept_w)

    def _activate(self, part: "_Slot", live: LiveOrder, order: Activation) -> float:
        pool, rows, keeping = self._pool, part.rows, self._keeping[order.id]
        change_w = order.change_w(
            float(np.where(keeping, part.baseline_w, pool.usual_w(part.slot)) @ live.homes(pool))
        )
        sign, hours = -1 if change_w < 0 else 1, self._hours(order, part.slot)
        # An offer that knows of the order counts energy from its second slot on.
        counted = ~(pool.begins_in(part.slot) & (pool.issued_at[: len(pool)] > live.taken))
        energy_wh = np.maximum(sign * (rows[:, ENERGY_MIN if sign < 0 else ENERGY_MAX] - part.moved_wh), 0)
        able_w = np.minimum(
            room_w(part.before_activations(), sign < 0), np.where(counted, energy_wh / hours, np.inf)
        )
        able_w *= keeping
        needed_w = max(abs(change_w) - sign * float(part.capped_w @ keeping), 0)
        taken_w = able_w * min(needed_w / max(able_w.sum(), 1e-9), 1)
        part.activate(sign * taken_w, hours * counted)
        return min(needed_w - float(able_w.sum()), abs(change_w))

    def _hours(self, order: ServiceOrder, slot: int) -> float:
        start, end = max(order.start.timestamp(), self._time, slot * SLOT_S), order.end.timestamp()
        return max(min(end, (slot + 1) * SLOT_S) - start, 1) / 3600


class _Slot:
    """One slot's offers, while the orders are taken out of them."""

    def __init__(self, slot: int, rows: Array, moved_wh: Array) -> None:
        self.slot, self.rows, self.moved_wh = slot, rows, moved_wh
        self.baseline_w = rows[:, BASELINE].copy()
        self.limits_w = np.full((2, len(rows)), np.inf)  # on export, and on import
        self.capped_w = np.zeros(len(rows))  # how far caps have moved the baseline
        self._unactivated: Array | None = None

    def move(self, change_w: Array, hours: float) -> None:
        rows = self.rows
        rows[:, BASELINE] += change_w
        rows[:, FAST_UP] -= np.maximum(-change_w, 0)
        rows[:, FAST_DOWN] -= np.maximum(change_w, 0)
        self.capped_w += change_w
        self.moved_wh += change_w * hours

    def before_activations(self) -> Array:
        """Two activations of one home in a slot follow each other, so each may have its whole range."""
        if self._unactivated is None:
            self._unactivated = self.rows.copy()
        return self._unactivated

    def activate(self, change_w: Array, hours: Array) -> None:
        """The range is narrowed for the whole slot. The other direction gains nothing."""
        rows, before = self.rows, self.before_activations()
        up_w = np.minimum(room_w(rows, True), room_w(before, True) - np.maximum(-change_w, 0))
        down_w = np.minimum(room_w(rows, False), room_w(before, False) - np.maximum(change_w, 0))
        rows[:, BASELINE] += change_w * hours / SLOT_H
        rows[:, MIN], rows[:, MAX] = rows[:, BASELINE] - up_w, rows[:, BASELINE] + down_w
        self.moved_wh += change_w * hours
        self._fit_the_fast_parts()

    def keep_inside_limits(self) -> None:
        rows = self.rows
        rows[:, MIN] = np.minimum(np.maximum(rows[:, MIN], -self.limits_w[0]), rows[:, BASELINE])
        rows[:, MAX] = np.maximum(np.minimum(rows[:, MAX], self.limits_w[1]), rows[:, BASELINE])
        self._fit_the_fast_parts()

    def _fit_the_fast_parts(self) -> None:
        rows = self.rows
        up_w, down_w = room_w(rows, True), room_w(rows, False)
        for column, most_w in (FAST_UP, up_w), (FAST_DOWN, down_w), (DROOP, np.minimum(up_w, down_w)):
            rows[:, column] = np.clip(rows[:, column], 0, most_w)
