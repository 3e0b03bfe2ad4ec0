"""Limits for each slot, as `cap` orders for the aggregator."""

import hashlib
import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Annotated, Literal, NamedTuple

from pydantic import PlainSerializer

from aggregator.orders import GroupCap

MOST_W = 1e10  # that an order may name
Cap = Annotated[GroupCap, PlainSerializer(lambda cap: cap.model_dump(exclude_none=True))]


class Limit(NamedTuple):
    key: Literal["max_import_w", "max_export_w"]
    power_w: float


def cap_orders(
    start: datetime, step_s: float, limits: Sequence[Limit | None], group: str | None
) -> list[GroupCap]:
    """One for each run of equal limits. A cap cannot turn the flow round, so one below 0 becomes 0."""
    whole = (limit and (limit.key, math.floor(min(max(limit.power_w, 0), MOST_W) + 1e-6)) for limit in limits)
    orders, end = [], start.astimezone(UTC)
    for limit, run in groupby(whole):
        begin, end = end, end + timedelta(seconds=step_s * len(list(run)))
        if limit:
            # The aggregator ignores an id that it knows, so only the very same order may repeat one.
            mark = hashlib.sha256(repr((group, end.isoformat(), limit)).encode()).hexdigest()[:8]
            order = {"type": "cap", "id": f"cap-{begin:%Y%m%dT%H%MZ}-{mark}", limit[0]: limit[1]}
            times = {"start": begin.isoformat(), "end": end.isoformat()}
            orders.append(GroupCap.model_validate(order | times | {"group": group}))
    return orders
