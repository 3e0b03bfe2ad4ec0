"""The power to hold at the grid meter: the baseline, moved by an activation, inside the fuse and any cap."""

from dataclasses import dataclass

from local_control.arrays import clamp
from local_control.flexibility.orders import Obligation
from local_control.kinds.state import HomeState
from local_control.scheduling.timing import Commitment


@dataclass(frozen=True)
class Target:
    """What to hold at the grid meter. While it stays the same, a shortfall is made up."""

    baseline_w: float
    reference_w: float
    until: float
    services: tuple[str, ...]  # the ids of the commands in force
    limits_w: tuple[float, float]  # fuse and caps
    droop_w: float = 0  # the capacity to keep free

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
    return Target(baseline_w, reference_w, obligation.until, tuple(obligation.ids), limits_w, droop_w)
