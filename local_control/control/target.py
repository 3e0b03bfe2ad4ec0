"""The power to hold at the grid meter: the baseline, moved by an activation, inside the fuse and any cap."""

from dataclasses import dataclass
from typing import Literal

from local_control.arrays import clamp
from local_control.flexibility.orders import Obligation
from local_control.kinds.state import HomeState
from local_control.scheduling.timing import Commitment

ZERO_W = 5
ROUND_TRIP = 0.87  # of a battery, with its wear


@dataclass(frozen=True)
class Target:
    """What to hold at the grid meter. While it stays the same, a shortfall is made up."""

    baseline_w: float
    reference_w: float
    until: float
    services: tuple[str, ...]  # the ids of the commands in force
    limits_w: tuple[float, float]  # fuse and caps
    droop_w: float = 0  # the capacity to keep free
    # With nothing promised, an error is worth a battery's losses only if it takes the meter across zero.
    keeps: Literal["baseline", "zero", "nothing"] = "baseline"

    def aim_w(self, wanted_w: float, planned_w: float) -> float:
        """`planned_w` is what the meter would show with the devices left on their plan."""
        if self.keeps == "baseline":
            return wanted_w
        crosses = abs(self.baseline_w) < ZERO_W or planned_w * self.baseline_w < 0
        return clamp(0 if crosses and self.keeps == "zero" else planned_w, *self.limits_w)

    @property
    def direction(self) -> int:
        """1 while more than the baseline is asked for, -1 while less is, and otherwise 0."""
        return (self.reference_w > self.baseline_w) - (self.reference_w < self.baseline_w)


def target_for(state: HomeState, obligation: Obligation, commitment: Commitment, hz: float | None) -> Target:
    """A service is held against the offer that it names, and otherwise the plan's baseline counts."""
    (low_w, high_w), contact_cap_w = obligation.limits_w, state.household.contact_cap_w
    high_w = high_w if contact_cap_w is None else min(high_w, contact_cap_w)
    limits_w = max(low_w, state.home.limits_w[0]), min(high_w, state.home.limits_w[1])
    baseline_w = obligation.band[0] if obligation.band else commitment.baseline_w
    reference_w = clamp(baseline_w + obligation.change_w, *limits_w)
    droop_w = obligation.droop_w * (hz is not None)
    ids = tuple(obligation.ids)
    return Target(
        baseline_w, reference_w, obligation.until, ids, limits_w, droop_w, _keeps(state, commitment)
    )


def _keeps(state: HomeState, commitment: Commitment) -> Literal["baseline", "zero", "nothing"]:
    tariff = state.home.tariff
    if state.cancelled:
        return "nothing"  # the devices would chase a baseline that the battery keeps them from
    if state.home.participating or tariff.peak_eur_kw or tariff.contracted_w:
        return "baseline"
    buy, sell = commitment.prices_eur_kwh
    return "zero" if tariff.favour != "cost" or ROUND_TRIP * buy > sell else "nothing"
