"""When a battery that takes modes keeps its charge. The household may wonder why it buys meanwhile."""

from itertools import groupby
from typing import Any

from local_control.kinds.device import Steered
from local_control.kinds.mode_battery import ModeBattery
from local_control.models.modes import HOLD
from local_control.scheduling.plan import Plan
from local_control.scheduling.reasons import RUNNING_W
from local_control.vocabulary import SLOT_S


def is_holding(device: Steered[Any]) -> bool:
    return isinstance(device, ModeBattery) and device.mode == HOLD


def planned_holds(plan: Plan, name: str) -> list[tuple[float, float]]:
    """The start and end of each. A slot in which it charges from the sun is a run already."""
    if (modes := plan.solution.modes.get(name)) is None:
        return []
    held, stretches = (modes == HOLD) & (abs(plan.solution.schedules[name]) < RUNNING_W), []
    for holds, group in groupby(enumerate(held, plan.promise.slot), lambda slot: slot[1]):
        if holds:
            slots = [slot for slot, _ in group]
            stretches.append((float(slots[0] * SLOT_S), float((slots[-1] + 1) * SLOT_S)))
    return stretches
