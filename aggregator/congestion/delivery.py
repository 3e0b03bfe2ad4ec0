"""Turns what is sold or imposed at a congestion point into the pool's own caps and activations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aggregator.congestion.blocks import blocks
from aggregator.congestion.outlook import SIDES, Outlook
from aggregator.congestion.request import Request
from aggregator.orders import Activation, GroupCap
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, utc


class Part(NamedTuple):
    """One order, before it has a name."""

    slots: range
    fields: dict[str, Any]


def can_cap(request: Request, sold_w: Array, outlook: Outlook) -> bool:
    """A cap cannot make homes export, or import: that takes an activation."""
    sign = -np.sign(request.over(outlook.slots, sold_w))
    level_w = sign * request.over(outlook.slots, request.baseline_w + sold_w)
    level_w += np.where(sign > 0, outlook.counterflow_w(True), outlook.counterflow_w(False))
    return bool((level_w >= 0).all())


def for_the_sale(request: Request, sold_w: Array, outlook: Outlook, capping: bool) -> list[Part]:
    """They hold the group at the prognosis with what is sold."""
    slots, parts = outlook.slots, list[Part]()
    for imports, sign in SIDES:
        level_w = sign * request.over(slots, request.baseline_w + sold_w)
        aim_w = np.where(sign * request.over(slots, sold_w) < 0, level_w, np.inf)
        if capping:
            parts += as_caps(aim_w, outlook, imports)
        else:
            aims = ((block, sign * float(aim_w[block].min())) for block in blocks(aim_w, len(slots)))
            parts += [Part(slots[block], {"type": "activate", "power_w": each_w}) for block, each_w in aims]
    return parts


def for_the_rebound(request: Request, power_w: Array, outlook: Outlook) -> list[Part]:
    """Caps around the sold slots, so that the peak does not just move."""
    slots, parts = outlook.slots, list[Part]()
    sold_w, rebound_w = (
        request.over(slots, power_w * each) for each in (request.requested, ~request.requested)
    )
    for imports, sign in SIDES:
        if (sign * sold_w < 0).any():
            # They never cut into the plans: relief that is not sold is not given.
            planned_w = sign * outlook.baseline_w + np.maximum(sign * rebound_w, 0)
            ceiling_w = np.maximum(request.ceiling_w(slots, outlook.baseline_w, imports, power_w), planned_w)
            needless = (sold_w != 0) | (ceiling_w > outlook.most_w(imports)) | outlook.bid_finally(imports)
            parts += as_caps(np.where(needless, np.inf, ceiling_w), outlook, imports, planned_w)
    return parts


def as_caps(limits_w: Array, outlook: Outlook, imports: bool, least_w: Array | None = None) -> list[Part]:
    """For limits on the group's net power. Each block gets its lowest, but never less than any `least_w`."""
    limits_w, least_w = (
        np.maximum(np.floor(each + outlook.counterflow_w(imports)), 0)
        for each in (limits_w, -np.inf if least_w is None else least_w)
    )
    field = "max_import_w" if imports else "max_export_w"
    return [
        Part(
            outlook.slots[block],
            {"type": "cap", field: float(max(limits_w[block].min(), least_w[block].max()))},
        )
        for block in blocks(limits_w)
    ]


def named(name: str, group: str, parts: Sequence[Part]) -> list[Activation | GroupCap]:
    return [
        (Activation if fields["type"] == "activate" else GroupCap).model_construct(
            id=f"{name}:{number}",
            group=group,
            start=utc(slots.start * SLOT_S),
            end=utc(slots.stop * SLOT_S),
            **fields,
        )
        for number, (slots, fields) in enumerate(parts, 1)
    ]
