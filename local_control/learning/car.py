"""When the car usually comes home and leaves, and how much it then needs."""

import numpy as np
from pydantic import BaseModel

from local_control.arrays import Array, Indices
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY

LEAST_STAYS = 3
SHORTEST_STAY_SLOTS = 16  # a shorter one is an errand


class Stays(BaseModel):
    """The car's usual stay at home."""

    arrives: int  # the quarter of the day by which it has nearly always come
    leaves: int  # the quarter of the day before which it has hardly ever gone
    daily_wh: float
    heavy_wh: float  # what a stay seldom takes more than
    light_wh: float = 0  # and seldom less than


def usual_stays(connected: Array, power_w: Array, quarters: Indices) -> Stays | None:
    """`connected` is the share of each past slot that it was plugged in."""
    seen = np.flatnonzero(np.isfinite(connected))
    changes = np.diff((connected[seen] > 0.5) * 1)
    arrivals, departures = seen[1:][changes > 0], seen[1:][changes < 0]
    departures = departures[departures > arrivals[0]] if len(arrivals) else departures[:0]
    arrivals = arrivals[: len(departures)]
    long = departures - arrivals >= SHORTEST_STAY_SLOTS
    if long.sum() < LEAST_STAYS:
        return None
    taken_wh = np.append(0, np.nancumsum(power_w)) * SLOT_H
    needs_wh = taken_wh[departures[long]] - taken_wh[arrivals[long]]
    return Stays(
        arrives=_quantile_of_day(quarters[arrivals[long]], 0.85),
        leaves=_quantile_of_day(quarters[departures[long]], 0.15),
        daily_wh=max(float(taken_wh[-1]), 0) / len(seen) * SLOTS_PER_DAY,
        heavy_wh=float(np.quantile(needs_wh, 0.9)),
        light_wh=0.9 * float(np.quantile(needs_wh, 0.1)),
    )


def _quantile_of_day(quarters: Indices, chance: float) -> int:
    """Counted from the time of day furthest from them all, so that midnight is no edge."""
    middle = round(
        float(np.angle(np.exp(2j * np.pi * quarters / SLOTS_PER_DAY).sum())) / (2 * np.pi) * SLOTS_PER_DAY
    )
    origin = middle - SLOTS_PER_DAY // 2
    return (origin + round(float(np.quantile((quarters - origin) % SLOTS_PER_DAY, chance)))) % SLOTS_PER_DAY
