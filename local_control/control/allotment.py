"""Shares a power out over the devices' ranges, the nimblest first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from local_control.arrays import clamp
from local_control.control.guard import Limit
from local_control.control.target import Target
from local_control.kinds.device import Steered
from local_control.models.horizon import DROOP_H
from local_control.models.power_range import Pace, PowerRange


def kept_free(
    ranges: Mapping[str, PowerRange], droop_w: float, window_s: float, devices: Sequence[Steered[Any]]
) -> dict[str, PowerRange]:
    """Less the power and energy that sold droop needs, so that slower devices take up errors."""
    answering = [device for device in devices if ranges[device.name].pace == Pace.FAST]
    answering = answering or [device for device in devices if ranges[device.name].pace == Pace.PULSED]
    span_w, kept = sum(ranges[d.name].high_w - ranges[d.name].low_w for d in answering), dict(ranges)
    for device in answering:
        whole, droop_s = ranges[device.name], DROOP_H * 3600
        kept_w = (whole.high_w - whole.low_w) * min(droop_w / max(span_w, 1), 0.5)
        low_w, high_w = whole.low_w + kept_w, whole.high_w - kept_w
        if whole.pace == Pace.FAST:
            longer = device.power_range(window_s + droop_s)
            low_w = clamp(longer.low_w + (longer.low_w + kept_w) * droop_s / window_s, low_w, high_w)
            high_w = clamp(longer.high_w + (longer.high_w - kept_w) * droop_s / window_s, low_w, high_w)
        kept[device.name] = replace(whole, low_w=low_w, high_w=high_w)
    return kept


def spared(
    ranges: dict[str, PowerRange], target: Target, planned_w: Mapping[str, float]
) -> dict[str, PowerRange]:
    """Less what is too dear to keep a mere baseline with."""
    for name, power_range in ranges.items():
        dear = power_range.pace == Pace.DEAR and (power_range.switch or abs(planned_w[name]) < 1)
        if (power_range.left_w and not target.direction) or (dear and not target.services):
            kept_w = clamp(planned_w[name], power_range.low_w, power_range.high_w)
            ranges[name] = replace(power_range, low_w=kept_w, high_w=kept_w)
    return ranges


def within_phases(
    ranges: dict[str, PowerRange], target: Target, devices: Sequence[Steered[Any]], limits: Sequence[Limit]
) -> dict[str, PowerRange]:
    """Less what a full phase keeps from a battery on several, so that a heater on another takes it."""
    if target.direction <= 0:
        return ranges  # a mere baseline is not worth the heater's start
    for name, limit in product([name for name in ranges if ranges[name].pace == Pace.FAST], limits):
        if 0 < (share := limit.shares.get(name, (1, 1))[1]) < 1:
            others_w = sum(limit.shares[d.name][1] * d.steered_w for d in devices if d.name != name)
            room_w, whole = (limit.high_w - limit.rest_w - others_w) / share, ranges[name]
            ranges[name] = replace(whole, high_w=clamp(room_w, whole.low_w, whole.high_w))
    return ranges


def allot(total_w: float, ranges: Mapping[str, PowerRange], start_w: Mapping[str, float]) -> dict[str, float]:
    """Moves devices from `start_w` until they add up to `total_w`: first what wastes, then the nimblest."""
    powers = {
        name: clamp(start_w[name], power_range.low_w, power_range.high_w)
        for name, power_range in ranges.items()
    }
    gap_w = total_w - sum(powers.values())

    def turn(name: str) -> tuple[int, float]:
        power_range = ranges[name]
        wastes = power_range.pace == Pace.DEAR and not power_range.switch and gap_w * powers[name] < 0
        return (-1 if wastes else power_range.pace), power_range.switch.hold_s if power_range.switch else 0

    for name in sorted(ranges, key=turn):
        moved_w = clamp(powers[name] + gap_w, ranges[name].low_w, ranges[name].high_w) - powers[name]
        powers[name] += moved_w
        gap_w -= moved_w
    return powers
