"""What a grid operator asks of the homes behind a congestion point."""

from dataclasses import dataclass

import numpy as np

from aggregator.dispatch.caps import SHIFT_SLOTS
from local_control.arrays import Array, Mask


@dataclass(frozen=True)
class Request:
    """Bounds on the deviation from a prognosis. They are infinite where the operator says nothing."""

    slots: range
    baseline_w: Array  # the prognosis that the operator holds
    min_w: Array
    max_w: Array
    requested: Mask  # The other slots only say how much room there is for a rebound.

    @property
    def wanted_w(self) -> Array:
        """The least deviation that does what is asked."""
        return np.asarray(np.minimum(np.maximum(0, self.min_w), self.max_w) * self.requested)

    def affected(self, power_w: Array, offered: range) -> range:
        """The slots that are sold, and those around them into which the rebound may fall."""
        sold = self.slots.start + np.flatnonzero(power_w * self.requested)
        sold = sold[(offered.start <= sold) & (sold < offered.stop)].tolist()
        if not sold:
            return range(0)
        return range(max(sold[0] - SHIFT_SLOTS, offered.start), min(sold[-1] + 1 + SHIFT_SLOTS, offered.stop))

    def over(self, slots: range, series: Array, beyond: float = 0) -> Array:
        """One of the request's series, for other slots."""
        index = np.arange(slots.start, slots.stop) - self.slots.start
        inside = (index >= 0) & (index < len(self.slots))
        return np.where(inside, series[index * inside], beyond)

    def ceiling_w(self, slots: range, baseline_w: Array, imports: bool, rebound_w: Array) -> Array:
        """How far the homes may go in those slots, with the signs turned for export.

        Where the operator says nothing, as past midnight, the grid is taken to carry no more than where it
        is full. But the homes keep their `baseline_w` there, with the `rebound_w` that an offer states.
        """
        sign = 1 if imports else -1
        stated_w = sign * (self.baseline_w + (self.max_w if imports else self.min_w))
        full_w = stated_w[sign * self.wanted_w < 0].min(initial=np.inf)
        ceiling_w, own_w = (
            self.over(slots, stated_w, np.inf),
            self.over(slots, np.maximum(sign * rebound_w, 0)),
        )
        return np.where(np.isfinite(ceiling_w), ceiling_w, np.maximum(full_w, sign * baseline_w + own_w))
