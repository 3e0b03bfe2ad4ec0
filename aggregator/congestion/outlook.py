"""What a group of homes offers over some slots, beside all that the pool has sold."""

import numpy as np

from aggregator.congestion.blocks import runs
from aggregator.congestion.rebound import changes_w
from aggregator.congestion.request import Request
from aggregator.controller import PoolController
from aggregator.dispatch.caps import bands_of, firm_w, reach_w
from local_control.arrays import Array, Mask

GENTLE_SLOTS = 16
SIDES = (True, 1), (False, -1)  # whether it is import, and its sign


class Outlook:
    def __init__(self, controller: PoolController, homes: Mask, slots: range, time: float) -> None:
        self.slots, self._pool, self._homes, self._time = slots, controller.pool, homes, time
        self._afrr = controller.afrr
        self._bands = bands_of(controller.pool, homes, slots, time, controller.commitments.unsold(time))
        self.baseline_w: Array = self._bands.baseline_w.sum(axis=1, dtype=float)

    def counterflow_w(self, imports: bool) -> Array:
        """What some homes are sure to export while others import, or the reverse.

        A box can be capped no lower than nothing, so this much more may be shared out than the grid carries.
        """
        return np.asarray(np.maximum(-self._bands.facing(imports).max_w, 0).sum(axis=1, dtype=float))

    def most_w(self, imports: bool) -> float:
        """A cap above this would hold nobody back."""
        unsteered_w = self._bands.facing(imports).max_w.max(axis=0)
        steered_w = reach_w(self._pool, self._homes, self.slots, self._time, imports)
        return float(np.maximum(steered_w, unsteered_w).sum())

    def bid_finally(self, imports: bool) -> Mask:
        """The slots whose aFRR bid can no longer give way to a cap on that side."""
        afrr, side = self._afrr, "down_w" if imports else "up_w"
        first_open = afrr.first_open(self._time) if afrr else 0
        return np.array(
            [bool(afrr and slot < first_open and getattr(afrr[slot], side)) for slot in self.slots]
        )

    def deviation_w(self, request: Request, wanted_w: Array, capping: bool, share: float = 1) -> Array:
        """From the request's prognosis: as much of `wanted_w` as the homes promise, with its rebound.

        Only that `share` of what they promise is counted on.
        """
        wanted_w, prognosis_w = (request.over(self.slots, each) for each in (wanted_w, request.baseline_w))
        # The homes' plans may have changed since the prognosis, either way.
        needed_w = np.where(wanted_w != 0, prognosis_w + wanted_w - self.baseline_w, 0)
        less_w, more_w = (
            np.minimum(
                share * self._less_w(imports, sign * wanted_w < 0, capping),
                np.where(wanted_w != 0, np.maximum(-sign * needed_w, 0) * (sign * wanted_w < 0), np.inf),
            )
            for imports, sign in SIDES
        )
        behind_wh, ahead_wh = (each.sum(axis=1, dtype=float) for each in self._bands[-2:])
        energies_wh = share * np.array([np.minimum(behind_wh, 0), np.maximum(ahead_wh, 0)])

        def within(rebound_w: float) -> Array:
            above_w, below_w = (self._room_w(request, imports, rebound_w) for imports, _ in SIDES)
            bounds_w = np.array([-np.minimum(less_w, below_w), np.minimum(more_w, above_w)])
            return changes_w(wanted_w, bounds_w, energies_wh)

        # Only if the room that the operator has stated is too little is a gentle rebound elsewhere put to it.
        change_w, wider_w = within(0), within(np.abs(wanted_w).sum() / GENTLE_SLOTS)
        change_w = wider_w if (wider_w - change_w) @ np.sign(wanted_w) > 1 else change_w
        given_w = np.clip(
            self.baseline_w + change_w - prognosis_w, *np.sort([wanted_w, 0 * wanted_w], axis=0)
        )
        return np.where(wanted_w != 0, given_w, change_w)

    def _room_w(self, request: Request, imports: bool, rebound_w: float) -> Array:
        sign, each_w = 1 if imports else -1, np.full(len(request.slots), rebound_w)
        ceiling_w = request.ceiling_w(self.slots, self.baseline_w, imports, sign * each_w)
        return np.asarray(np.maximum(ceiling_w - sign * self.baseline_w, 0))

    def _less_w(self, imports: bool, wanted: Mask, capping: bool) -> Array:
        """How much less the homes can import, or export. A cap is steady, and so goes less far."""
        bands = self._bands.facing(imports)
        least_w, counterflow_w = bands.min_w.sum(axis=1, dtype=float), self.counterflow_w(imports)
        for run in runs(wanted) if capping else ():
            ahead_wh = bands.ahead_wh(run.start) if run.start > 1 else 0
            least_w[run] = firm_w(bands.during(run), ahead_wh).sum() - counterflow_w[run]
        return np.asarray(np.maximum(bands.baseline_w.sum(axis=1, dtype=float) - least_w, 0))
