"""Turns an order for a group into one command for each of its homes."""

from typing import NamedTuple

import numpy as np

from aggregator.dispatch.caps import bands_of, reach_w, shared_w
from aggregator.dispatch.tracking import activation
from aggregator.orders import Activation, Command, GroupCap, GroupDroop, RefusedOrderError, ServiceOrder
from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, DROOP, Offers, energy_wh, fast_w, room_w
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, iso, slot_of

LEAST_DROOP_W = 10
ROUNDING_W = 0.5


class Shares(NamedTuple):
    """An order as commands for the homes, and a remark for the operator if it may not be met."""

    commands: dict[str, Command]  # by home
    remark: str | None = None


def command_id(order_id: str) -> str:
    return f"order:{order_id}"


def share_out(
    order: ServiceOrder, pool: Pool, time: float, sold: Array, unsold: Offers | None = None
) -> Shares:
    """`sold` is slots by (up, down): the part of the fast range that is bid as aFRR.

    `unsold` gives the offers less what other orders have taken.
    """
    slots, is_cap = order.slots(time), isinstance(order, GroupCap)
    homes = pool.group(order.group) & pool.covers(slots) & (is_cap or pool.available(time))
    if not homes.any():
        raise RefusedOrderError("no home in the group has an offer for all of that time")
    if is_cap:
        # Also for a home that is away, since its broker keeps the cap, and its power counts against it.
        homes |= pool.group(order.group) & pool.expected(time)
    places = np.flatnonzero(homes).tolist()
    name, start, end = (
        command_id(order.id),
        iso(max(order.start.timestamp(), time)),
        iso(order.end.timestamp()),
    )
    members, window = [pool.members[place] for place in places], {"id": name, "start": start, "end": end}
    if isinstance(order, GroupCap):
        field, caps_w, remark = _caps(order, pool, homes, time, unsold or pool.offers)
        return Shares(
            {m.name: {"type": "cap", **window, field: w} for m, w in zip(members, caps_w, strict=True)},
            remark,
        )
    rows = np.array([each[homes] for each in (unsold or pool.offers)(slots)])
    if isinstance(order, GroupDroop):
        parts = zip(members, _droops_w(order, rows, sold), strict=True)
        return Shares(
            {m.name: {"type": "droop", **window, "offer": m.offer, "capacity_w": w} for m, w in parts if w}
        )
    assert isinstance(order, Activation)
    share, remark = _booked_share(order, rows, pool.sums(slots, homes), sold)
    return Shares({m.name: activation(name, m.offer, start, end, share) for m in members}, remark)


def _booked_share(order: Activation, rows: Array, offered: Array, sold: Array) -> tuple[float, str | None]:
    """The same for every home. It lets them prepare, and holds if the aggregator is lost."""
    changes_w = np.array([order.change_w(baseline_w) for baseline_w in offered[:, BASELINE]])
    for slot, change_w in enumerate(changes_w):
        up = bool(change_w < 0)
        free_w = (room_w(rows[slot], up) - sold[slot, 1 - up] * fast_w(rows[slot], up)).sum(dtype=float)
        if (short_w := abs(change_w) - free_w) > ROUNDING_W:
            raise RefusedOrderError(
                f"in slot {slot + 1} of that time the group offers {free_w:.0f} W, beside what is bid "
                f"and ordered: {short_w:.0f} W too little"
            )
    rooms_w = room_w(rows, up := bool((change_w := changes_w.mean()) < 0))
    hours = SLOT_H * np.arange(1, len(rows) + 1)[:, None]
    lasting_w = np.minimum(rooms_w, energy_wh(rows, up) / hours).min(axis=0).sum()
    short = abs(change_w) > lasting_w + ROUNDING_W
    remark = f"only {lasting_w:.0f} W is promised for so long" if short else None
    return round(float(change_w / max(room_w(offered, up).mean(), 1)), 4), remark


def _droops_w(order: GroupDroop, rows: Array, sold: Array) -> list[float]:
    free_w = np.floor((rows[..., DROOP] * (1 - sold.max(axis=1, keepdims=True))).min(axis=0))
    free_w *= free_w >= LEAST_DROOP_W
    if order.capacity_w > free_w.sum():
        raise RefusedOrderError(
            f"the group offers {free_w.sum():.0f} W of droop through that time, beside what is bid and "
            f"ordered: {order.capacity_w - free_w.sum():.0f} W too little"
        )
    return list(map(float, (free_w * order.capacity_w / free_w.sum()).round(2)))


def _caps(
    order: GroupCap, pool: Pool, homes: Mask, time: float, offers: Offers
) -> tuple[str, list[int], str | None]:
    imports, slots = order.max_import_w is not None, order.slots(time)
    limit_w, before = order.max_import_w or order.max_export_w or 0, int(slots.start > slot_of(time) + 1)
    bands = bands_of(pool, homes, range(slots.start - before, slots.stop), time, offers).facing(imports)
    most_w = reach_w(pool, homes, slots, time, imports)
    caps_w, least_w = shared_w(limit_w, bands.during(slice(before, None)), most_w, bands.ahead_wh(before))
    remark = f"the group can promise no less than {least_w:.0f} W" if least_w > limit_w + ROUNDING_W else None
    return f"max_{'im' if imports else 'ex'}port_w", np.minimum(caps_w, 1e6).astype(int).tolist(), remark
