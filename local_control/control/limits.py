"""The limits that the guard is to keep, each with what is measured on it or must be assumed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from local_control.control.guard import Limit
from local_control.control.observer import TOTAL, fuse_w, measured_w, share_of
from local_control.kinds.device import Steered
from local_control.kinds.grid_meter import GridMeter
from local_control.models.phase_room import PhaseRoom
from local_control.vocabulary import PHASES

BLIND_LOAD_SHARE = 0.5  # of a fuse, the least that is left for the household while the meter is lost


def fuses(meter: GridMeter, rest_w: Mapping[int, float], devices: Sequence[Steered[Any]]) -> list[Limit]:
    """The connection's own limits: on export, on import, and on each phase."""
    settings, measured = meter.settings, measured_w(meter, fresh=False)
    bounds_w = {TOTAL: settings.limits_w}
    if phase_w := settings.phase_w:
        bounds_w |= dict.fromkeys(meter.phases or PHASES, (-phase_w, phase_w))
    limits = []
    for line, (low_w, high_w) in bounds_w.items():
        name, shares = f"fuse {line}", {device.name: share_of(device, line) for device in devices}
        sun_w = sum(shares[d.name][1] * min(d.power_w - d.steered_w, 0) for d in devices)
        if meter.blind or TOTAL not in rest_w:
            # The household may take what it has been seen to take, or nothing at all.
            load_w = max(BLIND_LOAD_SHARE * high_w, meter.memory.peaks_w.get(line, 0))
            rests_w, now_w, blind = (sun_w, load_w), None, True
        elif line in measured and line in rest_w:
            # A device whose phases are unknown is taken off each, which must not pass for export.
            least_w = min(rest_w[TOTAL], sun_w, measured[line], 0) if line != TOTAL else -math.inf
            rests_w, now_w, blind = (max(rest_w[line], least_w), rest_w[line]), measured[line], False
        else:  # with no currents, all the rest may be on any one phase
            rests_w, now_w, blind = (0, max(rest_w[TOTAL], 0)), None, False
        limits += [
            Limit(f"{name} out", low_w, math.inf, rests_w[0], now_w, True, blind, shares),
            Limit(f"{name} in", -math.inf, high_w, rests_w[1], now_w, True, blind, shares),
        ]
    return limits


def suspicions(
    meter: GridMeter, suspected_w: Mapping[int, float], devices: Sequence[Steered[Any]]
) -> list[Limit]:
    """The same fuses, with a load that is likely but not sure. For that a car is slowed and not stopped."""
    return [
        Limit(
            f"fuse {line} suspected",
            -math.inf,
            fuse_w(meter, line),
            load_w,
            fuse=True,
            blind=True,
            shares={device.name: share_of(device, line) for device in devices},
        )
        for line, load_w in suspected_w.items()
        if line in measured_w(meter, fresh=False)  # or nothing would ever clear it
    ]


def phase_room(limits: Sequence[Limit]) -> PhaseRoom | None:
    """From what `fuses` gave. None if the phases have no fuses of their own, or the meter is lost."""
    total, *phases = (limit for limit in limits if math.isfinite(limit.high_w))
    if total.blind or not phases:
        return None
    return PhaseRoom(
        total.rest_w,
        np.array([limit.high_w - limit.rest_w for limit in phases]),
        {name: np.array([limit.shares[name][1] for limit in phases]) for name in total.shares},
    )
