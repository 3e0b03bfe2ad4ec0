"""The capability value kappa, by which the performance-weighted auction weighs and pays a bid."""

from typing import Protocol


class Shape(Protocol):
    """Of a response that ramps to `power_w` at `rise_s`, and ends at `duration_s`."""

    @property
    def rise_s(self) -> float: ...

    @property
    def duration_s(self) -> float: ...

    @property
    def power_w(self) -> float: ...


def kappa(tender: Shape, rise_s: float, duration_s: float, power_w: float, printed: bool = False) -> float:
    """How near a response comes to the tender's, from 0 to 1. In the `printed` form it can exceed 1."""
    speed = tender.rise_s / rise_s if rise_s > tender.rise_s else 1
    duration = min(duration_s / tender.duration_s, 1)
    volume = power_w / tender.power_w
    return 0.4 * speed + 0.4 * duration + 0.2 * (volume if printed else min(volume, 1))
