"""Steers the energy at the grid meter to a reference, by sharing the difference over the devices.

Stepless devices go first and cover for the others from second to second. An on/off device is switched
when staying that way for the rest of the window gives the right energy, so mostly once.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from local_control.arrays import clamp
from local_control.device import Reach, Steered, Switch
from local_control.settlement import tolerance_w
from local_control.vocabulary import SLOT_S

QUICK_S = 2.0  # keeps a battery from chasing a meter that lags it
SLOW_S = 120.0  # keeps a kettle from switching a compressor
SHORTEST_CATCH_UP_S = 30.0
STAGGER_S = 30.0
# Outside a service, an unplanned switch must be good for this share of a slot.
BASELINE_SWITCH_SHARE = 0.3


@dataclass(frozen=True)
class Target:
    """What to hold at the grid meter. While it stays the same, a shortfall is made up."""

    baseline_w: float
    reference_w: float
    until: float
    service: str | None

    @property
    def direction(self) -> int:
        return (self.reference_w > self.baseline_w) - (self.reference_w < self.baseline_w)


class Dispatcher:
    def __init__(self, gateway_id: str, limits_w: tuple[float, float]) -> None:
        self._limits_w = limits_w
        # A fleet that switches on the same second makes its own peak.
        self._stagger_s = zlib.crc32(gateway_id.encode()) / 2**32 * STAGGER_S
        self.target: Target | None = None
        self.expected_w: dict[str, float] = {}  # each device's mean for the rest of the window
        self._began = self._owed_ws = 0.0
        self._step_s = 1.0
        self._measured_at: float | None = None
        self._quick_w = self._slow_w = 0.0

    def account(self, step_s: float, grid_w: float | None) -> None:
        """Books the step that has just ended."""
        self._step_s = step_s or self._step_s
        if self.target and grid_w is not None:
            self._owed_ws += (self.target.reference_w - grid_w) * step_s

    def measure(self, time: float, rest_w: float) -> None:
        """`rest_w` is a new reading of the meter, less the devices that are being steered."""
        age_s = math.inf if self._measured_at is None else abs(time - self._measured_at)
        self._quick_w += (rest_w - self._quick_w) * -math.expm1(-age_s / QUICK_S)
        self._slow_w += (rest_w - self._slow_w) * -math.expm1(-age_s / SLOW_S)
        self._measured_at = time

    def forget(self) -> None:
        """The meter is gone, or the steered devices are others than before."""
        self._measured_at = None

    def rest(self) -> None:
        """There is no plan to steer by."""
        self.target, self.expected_w = None, {}

    def share(
        self,
        time: float,
        target: Target,
        devices: Sequence[Steered[Any]],
        planned_w: Mapping[str, float],
        forecast_rest_w: float,
    ) -> dict[str, float]:
        """The power that each device should take now."""
        if target != self.target:
            self.target, self._began, self._owed_ws = target, time, 0.0
        if self._measured_at is None:
            self._quick_w = self._slow_w = forecast_rest_w
        window_s = max(target.until - time, self._step_s)
        wanted_w = target.reference_w + self._owed_ws / max(window_s, SHORTEST_CATCH_UP_S)
        wanted_w = clamp(wanted_w, *self._limits_w)
        reaches = {device.name: device.reach(window_s) for device in devices}
        planned_w = {device.name: planned_w.get(device.name, device.power_w) for device in devices}
        self.expected_w = _allot(wanted_w - self._slow_w, reaches, planned_w)

        powers, left_w = {}, wanted_w - self._quick_w
        for device in devices:
            name, reach = device.name, reaches[device.name]
            if switch := reach.switch:
                changed_s = self._changed_s(time, target, switch, self.expected_w[name], planned_w[name])
                changes = switch.must or (switch.free and changed_s >= window_s)
                share = 1 if changes else changed_s / window_s
                expected_w = switch.on_w * (1 - share if switch.on else share)
                self.expected_w[name] = clamp(expected_w, reach.low_w, reach.high_w)
                powers[name] = switch.on_w * (switch.on != changes)
                left_w -= self.expected_w[name] if changes else device.power_w
        stepless = {d.name: d.reach(max(self._step_s, 10)) for d in devices if d.name not in powers}
        return powers | _allot(left_w, stepless, self.expected_w)

    def _changed_s(
        self, time: float, target: Target, switch: Switch, allotted_w: float, planned_w: float
    ) -> float:
        """For how much of the window the device should be in its other state. All of it means now."""
        window_s, duty = max(target.until - time, self._step_s), allotted_w / switch.on_w
        needed_s = (1 - duty if switch.on else duty) * window_s
        if target.service and target.direction:
            requested_w = target.reference_w - target.baseline_w
            tolerance_s = tolerance_w(requested_w) * (target.until - self._began) / switch.on_w
            if switch.on == (target.direction < 0):
                # Deliver first and stop when done: that answers promptly and leaves time to correct.
                if needed_s < tolerance_s / 4:
                    return 0
                return window_s if needed_s + self._step_s > min(switch.hold_s, window_s) else needed_s
            # Easing off can only cost delivery, and near the end it locks the device into the next slot.
            worth_s = tolerance_s * (3 if needed_s < switch.hold_s else 1.5)
            return 0 if needed_s < worth_s else min(needed_s + 1e-6, window_s)

        as_planned = (planned_w > switch.on_w / 2) != switch.on
        if not as_planned and needed_s < max(BASELINE_SWITCH_SHARE * SLOT_S, switch.hold_s):
            return 0
        due = needed_s + self._step_s / 2 >= window_s
        # A planned switch may be put off to even out the load, but not into the next slot's lock.
        last_chance = as_planned and needed_s > 0 and window_s - 2 * self._step_s < switch.hold_s
        if (due or last_chance) and time % SLOT_S + self._step_s > self._stagger_s:
            return window_s
        return min(max(needed_s, switch.hold_s * (needed_s > 0)), window_s - 1e-3)


def _allot(total_w: float, reaches: Mapping[str, Reach], start_w: Mapping[str, float]) -> dict[str, float]:
    """Moves devices from `start_w` until they add up to `total_w`, the nimblest first."""
    powers = {name: clamp(start_w[name], reach.low_w, reach.high_w) for name, reach in reaches.items()}
    gap_w = total_w - sum(powers.values())
    for name, reach in sorted(
        reaches.items(), key=lambda item: item[1].switch.hold_s if item[1].switch else -1
    ):
        moved_w = clamp(powers[name] + gap_w, reach.low_w, reach.high_w) - powers[name]
        powers[name] += moved_w
        gap_w -= moved_w
    return powers
