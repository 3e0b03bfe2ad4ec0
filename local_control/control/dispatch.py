"""Steers the energy at the grid meter to a reference, by sharing the difference over the devices.

Fast devices go first and cover for the others from second to second. An on/off device is switched
when staying that way for the rest of the window gives the right energy, so mostly once.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from local_control.arrays import clamp
from local_control.control.guard import Guard, Limit, Load
from local_control.control.target import ZERO_W, Target
from local_control.flexibility.settlement import tolerance_w
from local_control.kinds.device import Steered
from local_control.models.horizon import DROOP_H
from local_control.models.power_range import Pace, PowerRange, Ramp, Switch
from local_control.vocabulary import SLOT_S

QUICK_S = 2.0  # keeps a battery from chasing the meter's noise
SLOW_S = 120.0  # keeps a kettle from switching a compressor
SHORTEST_CATCH_UP_S = 30.0
SHORTEST_RANGE_S = 10.0
STAGGER_S = 30.0
NUDGE_S = 180  # for a modulating machine to show what a setpoint does
# Outside a service, an unplanned switch must be good for this share of a slot.
BASELINE_SWITCH_SHARE = 0.3
SLOW_STEP_SHARE = 0.03  # of its range, the least change that a slow device is troubled with


class Dispatcher:
    """Shares the difference between the target and the meter over the steered devices."""

    def __init__(self, gateway_id: str, fuse_w: float) -> None:
        self._id, self._fuse_w = gateway_id, fuse_w
        # A fleet that switches on the same second makes its own peak.
        self._stagger_s = _lot(gateway_id) * STAGGER_S
        self.target: Target | None = None
        self.expected_w: dict[str, float] = {}  # each device's mean for the rest of the window
        self.effects_w: dict[str, float] = {}  # what the grid meter will soon have of each
        self._powers: dict[str, float] = {}
        self.pressed = 0  # 1 while the guard holds import back, and -1 while it holds export back
        self._called: set[str] = set()  # devices that a service has taken from their planned setpoints
        self._guard = Guard()
        self._began = self._owed_ws = 0.0
        self._step_s = 1.0
        self._measured_at: float | None = None
        self._quick_w = self._slow_w = 0.0

    def account(self, step_s: float, grid_w: float | None) -> None:
        """Books the step that has just ended. Droop is judged by the second, so nothing is made up then."""
        if step_s:
            self._step_s = step_s
        if self.target and grid_w is not None and not self.target.droop_w:
            self._owed_ws += (self.target.reference_w - grid_w) * step_s

    def measure(self, time: float, rest_w: float) -> None:
        """`rest_w` is a new reading of the meter, less what is being steered."""
        age_s = math.inf if self._measured_at is None else abs(time - self._measured_at)
        self._quick_w += (rest_w - self._quick_w) * -math.expm1(-age_s / QUICK_S)
        self._slow_w += (rest_w - self._slow_w) * -math.expm1(-age_s / SLOW_S)
        self._measured_at = time

    def shift(self, by_w: float) -> None:
        """So much of what was taken for the devices' power has turned out to be load."""
        self._quick_w += by_w

    def forget(self) -> None:
        """Drops the measured load, when the meter is gone or other devices are steered than before."""
        self._measured_at = None

    def rest(self) -> None:
        """Drops the target, since there is no plan to steer by."""
        self.target, self.expected_w, self._powers = None, {}, {}

    def share(
        self,
        time: float,
        target: Target,
        answer_w: float,
        devices: Sequence[Steered[Any]],
        planned_w: Mapping[str, float],
        forecast_rest_w: float,
        limits: Sequence[Limit] = (),
    ) -> dict[str, float]:
        """The power that each device should take now. `answer_w` is what the frequency asks on top.

        With no measured `limits`, the guard keeps the target's and the fuse by the load as it is known here.
        """
        if target != self.target:
            if not (target.services and self.target and self.target.until == target.until):
                self._called = set()
            self.target, self._began, self._owed_ws = target, time, 0.0
        if self._measured_at is None:
            self._quick_w = self._slow_w = forecast_rest_w
        window_s = max(target.until - time, self._step_s)
        # Making up faster than the meter answers would overshoot.
        delays_s = [device.response.delay_s or 0 for device in devices]
        catch_up_s = max(window_s, SHORTEST_CATCH_UP_S + 3 * max(delays_s, default=0))
        wanted_w = clamp(target.reference_w + self._owed_ws / catch_up_s, *target.limits_w)
        if not target.services and abs(target.reference_w) < ZERO_W:
            wanted_w = target.reference_w  # making up would sell what has just been bought, or the reverse
        planned_w = {device.name: planned_w.get(device.name, device.steered_w) for device in devices}
        ranges = {device.name: device.power_range(window_s) for device in devices}
        planned_w |= {name: each.left_w[1] for name, each in ranges.items() if each.left_w}
        if target.droop_w:
            ranges = _kept_free(ranges, target.droop_w, window_s, devices)
        ranges = _spared(ranges, target, planned_w)
        self.expected_w = _allot(
            target.aim_w(wanted_w, self._slow_w + sum(planned_w.values())) - self._slow_w, ranges, planned_w
        )
        if target.direction:
            enough_w = tolerance_w(target.reference_w - target.baseline_w) / 4
            self._called |= {
                name for name in ranges if abs(self.expected_w[name] - planned_w[name]) > enough_w
            }

        now = {device.name: device.power_range(max(self._step_s, SHORTEST_RANGE_S)) for device in devices}
        powers = {
            name: self._slow_power_w(
                time, target, name, power_range, now[name], planned_w[name], answer_w, now
            )
            for name, power_range in ranges.items()
            if power_range.pace != Pace.FAST
        }
        wanted_w = clamp(wanted_w + answer_w, *target.limits_w)
        limits = limits or [
            Limit("cap", *target.limits_w, self._quick_w),
            Limit("fuse", -math.inf, self._fuse_w, self._quick_w, fuse=True),
        ]
        for device in devices:
            device.left = bool(ranges[device.name].left_w) and device.name not in self._called
        self._powers = self._guarded(time, target, wanted_w, powers, devices, now, limits)
        for device in devices:
            device.left &= self._powers[device.name] == powers.get(device.name)
        self.effects_w = {d.name: d.effect_w(self._powers[d.name], now[d.name]) for d in devices}
        for name, power_w in powers.items():
            if self._powers[name] != power_w:
                self.expected_w[name] = clamp(self._powers[name], ranges[name].low_w, ranges[name].high_w)
        return self._powers

    def _guarded(
        self,
        time: float,
        target: Target,
        wanted_w: float,
        slow_w: Mapping[str, float],
        devices: Sequence[Steered[Any]],
        now: Mapping[str, PowerRange],
        limits: Sequence[Limit],
    ) -> dict[str, float]:
        """The slow devices' powers, with the fast ones bringing the meter to `wanted_w`, as far as the guard allows."""
        fast = {name: power_range for name, power_range in now.items() if name not in slow_w}
        loads = {device.name: Load(now[device.name], device.steered_w, device.trusted) for device in devices}

        def covered(powers_w: Mapping[str, float]) -> dict[str, float]:
            others_w = self._quick_w + sum(
                d.effect_w(powers_w[d.name], now[d.name]) for d in devices if d.name in slow_w
            )
            aim_w = target.aim_w(wanted_w, others_w + sum(self.expected_w[name] for name in fast))
            return {**powers_w, **_allot(aim_w - others_w, fast, self.expected_w)}

        wishes_w = covered(slow_w)
        kept_w = self._guard.keep(time, wishes_w, loads, limits)
        cut_w = sum(wishes_w.values()) - sum(kept_w.values())
        self.pressed = (cut_w > 0) - (cut_w < 0)
        # A battery that is not trusted keeps its first command, by which it can show its effect.
        if any(kept_w[name] != slow_w[name] for name in slow_w) and all(loads[name].trusted for name in fast):
            return self._guard.keep(time, covered(kept_w), loads, limits)
        return kept_w

    def _slow_power_w(
        self,
        time: float,
        target: Target,
        name: str,
        power_range: PowerRange,
        now: PowerRange,
        planned_w: float,
        answer_w: float,
        every: Mapping[str, PowerRange],
    ) -> float:
        allotted_w, switch = self.expected_w[name], power_range.switch
        if power_range.left_w and name not in self._called:
            power_w, self.expected_w[name] = power_range.left_w
            return power_w
        if ramp := power_range.ramp:
            window_s = max(target.until - time, self._step_s)
            level_w = self._level_w(target, ramp, allotted_w, window_s)
            self.expected_w[name] = ramp.mean_w(level_w, window_s)
            return level_w
        if switch is None:
            before_w, late = self._powers.get(name), target.until - time < BASELINE_SWITCH_SHARE * SLOT_S
            if power_range.gap_w and late and not (before_w or planned_w or target.direction):
                allotted_w = 0  # a start would outlast the small error that it is to mend
            power_w = _stepped_w(allotted_w, before_w, now)
            if abs(allotted_w) < power_range.gap_w and not power_w:
                self.expected_w[name] = 0
            return power_w
        if power_range.pace == Pace.PULSED:
            # Its threshold sweeps the whole range once a slot, from a start that is drawn by lot each hour.
            # In a fleet the thresholds are thus spread evenly at every moment, and each relay switches alike.
            threshold = (time / SLOT_S + _lot(f"{self._id} {name} {time // 3600}")) % 1
            alone = all(other.pace != Pace.FAST for other in every.values())
            wanted = threshold < (allotted_w + answer_w * alone) / switch.on_w
            return switch.on_w * (switch.on != (switch.must or (switch.free and wanted != switch.on)))
        window_s = max(target.until - time, self._step_s)
        changed_s = self._changed_s(time, target, switch, allotted_w, planned_w)
        changes = (now.switch or switch).must or (switch.free and changed_s >= window_s)
        share = 1 if changes else changed_s / window_s
        self.expected_w[name] = clamp(
            switch.on_w * (1 - share if switch.on else share), power_range.low_w, power_range.high_w
        )
        return switch.on_w * (switch.on != changes)

    def _level_w(self, target: Target, ramp: Ramp, allotted_w: float, window_s: float) -> float:
        """For a machine that modulates by itself: the first level that delivers, held while it nearly does."""
        side = target.direction or 1
        levels_w = ramp.levels_w[::side]
        enough_w = next(
            (w for w in levels_w if side * (ramp.mean_w(w, window_s) - allotted_w) >= -1), levels_w[-1]
        )
        if ramp.level_w not in levels_w:
            return enough_w
        gain_ws = side * (ramp.mean_w(enough_w, window_s) - ramp.mean_w(ramp.level_w, window_s)) * window_s
        tolerance_ws = tolerance_w(target.reference_w - target.baseline_w) * (target.until - self._began)
        # Each step is a write, and easing off can only cost delivery.
        worth = gain_ws > tolerance_ws / 5 or gain_ws < -3 * tolerance_ws
        fresh = ramp.since_s < min(NUDGE_S, target.until - window_s - self._began)
        return enough_w if worth and not fresh else ramp.level_w

    def _changed_s(
        self, time: float, target: Target, switch: Switch, allotted_w: float, planned_w: float
    ) -> float:
        """For how much of the window the device should be in its other state. All of it means now."""
        window_s, duty = max(target.until - time, self._step_s), allotted_w / switch.on_w
        needed_s = (1 - duty if switch.on else duty) * window_s
        if target.direction:
            requested_w = target.reference_w - target.baseline_w
            tolerance_s = tolerance_w(requested_w) * (target.until - self._began) / abs(switch.on_w)
            if switch.on == (target.direction * switch.on_w < 0):
                # Deliver first and stop when done: that answers promptly and leaves time to correct.
                if needed_s < tolerance_s / 4:
                    return 0
                return window_s if needed_s + self._step_s > min(switch.hold_s, window_s) else needed_s
            # Easing off can only cost delivery, and near the end it locks the device into the next slot.
            worth_s = tolerance_s * (3 if needed_s < switch.hold_s else 1.5)
            return 0 if needed_s < worth_s else min(needed_s + 1e-6, window_s)

        as_planned = (planned_w / switch.on_w > 0.5) != switch.on
        if not as_planned and needed_s < max(BASELINE_SWITCH_SHARE * SLOT_S, switch.hold_s):
            return 0
        due = needed_s + self._step_s / 2 >= window_s
        # A planned switch may be put off to even out the load, but not into the next slot's lock.
        last_chance = as_planned and needed_s > 0 and window_s - 2 * self._step_s < switch.hold_s
        if (due or last_chance) and time % SLOT_S + self._step_s > self._stagger_s:
            return window_s
        return min(max(needed_s, switch.hold_s * (needed_s > 0)), window_s - 1e-3)


def _lot(text: str) -> float:
    """From 0 to 1, always the same for one text."""
    return zlib.crc32(text.encode()) * 0.6180339887498949 % 1


def _stepped_w(allotted_w: float, before_w: float | None, power_range: PowerRange) -> float:
    """For a slow device: a power that it can run at, and the one that it has if that is near enough."""
    if abs(allotted_w) < power_range.gap_w:
        runs = abs(allotted_w) > power_range.gap_w * (0.3 if before_w else 0.7)
        allotted_w = math.copysign(power_range.gap_w, allotted_w) * runs
    near_w = SLOW_STEP_SHARE * (power_range.high_w - power_range.low_w)
    if (
        before_w
        and power_range.low_w < allotted_w < power_range.high_w
        and allotted_w
        and abs(allotted_w - before_w) < near_w
    ):
        allotted_w = before_w
    power_w = clamp(allotted_w, power_range.low_w, power_range.high_w)
    if 0 < abs(power_w) < power_range.gap_w:
        return power_range.gap_w if power_range.low_w > 0 else 0
    return power_w


def _kept_free(
    ranges: Mapping[str, PowerRange], droop_w: float, window_s: float, devices: Sequence[Steered[Any]]
) -> dict[str, PowerRange]:
    """Less the power and the energy that sold droop needs, so that slower devices take up the forecast's errors."""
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


def _spared(
    ranges: dict[str, PowerRange], target: Target, planned_w: Mapping[str, float]
) -> dict[str, PowerRange]:
    """Less what is too dear to keep a mere baseline with."""
    for name, power_range in ranges.items():
        dear = power_range.pace == Pace.DEAR and (power_range.switch or abs(planned_w[name]) < 1)
        if (power_range.left_w and not target.direction) or (dear and not target.services):
            kept_w = clamp(planned_w[name], power_range.low_w, power_range.high_w)
            ranges[name] = replace(power_range, low_w=kept_w, high_w=kept_w)
    return ranges


def _allot(
    total_w: float, ranges: Mapping[str, PowerRange], start_w: Mapping[str, float]
) -> dict[str, float]:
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
