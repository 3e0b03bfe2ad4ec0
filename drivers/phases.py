"""A meter's currents by phase, with the direction that most meters leave out of them."""

from collections.abc import Sequence
from typing import NamedTuple

from local_control.vocabulary import CURRENTS

LIVE_V = 50  # an open terminal picks up a few volts
STRAY_A = 0.5
ROUNDING_W = 100


class Phase(NamedTuple):
    """What a meter says of one phase. None is what it does not say."""

    current_a: float | None = None  # its sign is not believed
    power_w: float | None = None
    voltage_v: float | None = None

    @property
    def connected(self) -> bool:
        return self != Phase() if self.voltage_v is None else self.voltage_v >= LIVE_V


def directed(current_a: float, power_w: float) -> float:
    return -abs(current_a) if power_w < 0 else abs(current_a)


def currents(phases: Sequence[Phase], total_w: float | None) -> dict[str, float]:
    """The readings of all connected phases, or of none: a phase that is left out would go unguarded."""
    live = [phase for phase in phases if phase.connected]
    # With no neutral, L2 is the meter's reference. It carries current, but has no voltage and no power.
    if any(phase.connected or abs(phase.current_a or 0) >= STRAY_A for phase in phases[len(live) :]):
        return {}
    if len(live) == 1 and not live[0].power_w and live[0].current_a is not None and total_w is not None:
        live = [live[0]._replace(power_w=total_w)]
    if abs(total_w or 0) > ROUNDING_W and not any(phase.power_w for phase in live):
        return {}  # It has zeros for what it does not measure.
    readings = {}
    for name, (current_a, power_w, voltage_v) in zip(CURRENTS.values(), live, strict=False):
        if power_w is None or (current_a is None and voltage_v is None):
            return {}
        active_a = abs(power_w) / voltage_v if voltage_v else 0
        readings[name] = directed(max(abs(current_a or 0), active_a), power_w)
    return readings
