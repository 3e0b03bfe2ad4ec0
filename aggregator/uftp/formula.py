"""What an order is worth once the meters are read."""

from typing import NamedTuple

import numpy as np

from local_control.arrays import Array
from local_control.vocabulary import SLOT_H


class Settled(NamedTuple):
    delivered_w: Array  # by slot, with the sign of what was ordered
    deficiency_w: Array  # by slot, never negative
    earned_eur: float
    penalty_eur: float

    @property
    def net_eur(self) -> float:
        return self.earned_eur - self.penalty_eur


def settle(
    baseline_w: Array, ordered_w: Array, actual_w: Array, eur: float, penalty_eur_kwh: float
) -> Settled:
    """For the slots that were requested, so without the rebound. `eur` is the whole order's price.

    What is delivered earns its share of the price. More earns nothing, and less is also fined.
    """
    side, size_w = np.sign(ordered_w), np.abs(ordered_w)
    moved_w = side * (actual_w - baseline_w)
    delivered_w, deficiency_w = np.clip(moved_w, 0, size_w), np.maximum(size_w - moved_w, 0)
    share = float(delivered_w.sum() / max(size_w.sum(), 1))
    return Settled(side * delivered_w, deficiency_w, eur * share, fine_eur(deficiency_w, penalty_eur_kwh))


def fine_eur(deficiency_w: Array, penalty_eur_kwh: float) -> float:
    return float(deficiency_w.sum()) * SLOT_H / 1000 * penalty_eur_kwh
