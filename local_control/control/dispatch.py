"""Steers the energy at the grid meter to a reference, by sharing the difference over the devices.

Fast devices go first and cover for the others from second to second. The guard has the last word.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from local_control.arrays import clamp
from local_control.control.allotment import allot, kept_free, spared, within_phases
from local_control.control.guard import Guard, Limit, Load
from local_control.control.switching import Window
from local_control.control.target import ZERO_W, Target
from local_control.flexibility.settlement import tolerance_w
from local_control.kinds.device import Steered
from local_control.models.power_range import Pace, PowerRange

QUICK_S = 2.0  # keeps a battery from chasing the meter's noise
SLOW_S = 120.0  # keeps a kettle from switching a compressor
SHORTEST_CATCH_UP_S = 30.0
SHORTEST_RANGE_S = 10.0
RAMP_AHEAD_S = 90.0  # longer than a meter takes to show a rise, and a battery to make way


class Dispatcher:
    """Shares the difference between the target and the meter over the steered devices."""

    def __init__(self, gateway_id: str, fuse_w: float) -> None:
        self._id, self._fuse_w = gateway_id, fuse_w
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

    def resume(self, time: float, target: Target, owed_wh: float) -> None:
        """Takes up an activation after a restart, with the energy that its account is still short."""
        self.target, self._began, self._owed_ws = target, time, owed_wh * 3600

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
        window = Window(self._id, target, self._began, time, self._step_s)
        window_s, wanted_w = window.left_s, self._wanted_w(window, devices)
        planned_w = {device.name: planned_w.get(device.name, device.steered_w) for device in devices}
        ranges = {device.name: device.power_range(window_s) for device in devices}
        planned_w |= {name: each.left_w[1] for name, each in ranges.items() if each.left_w}
        if target.droop_w:
            ranges = kept_free(ranges, target.droop_w, window_s, devices)
        ranges = within_phases(spared(ranges, target, planned_w), target, devices, limits)
        wanted_w = self._allot(window, wanted_w, devices, ranges, planned_w)
        alone = all(each.pace != Pace.FAST for each in ranges.values())
        if target.direction:
            # With no battery to cover for it, a compressor must not start or stop by itself meanwhile.
            enough_w = tolerance_w(target.reference_w - target.baseline_w) / 4
            self._called |= {n for n in ranges if alone or abs(self.expected_w[n] - planned_w[n]) > enough_w}

        now = {device.name: device.power_range(max(self._step_s, SHORTEST_RANGE_S)) for device in devices}
        powers = self._slow_powers_w(window, answer_w * alone, ranges, now, planned_w)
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

    def _allot(
        self,
        window: Window,
        wanted_w: float,
        devices: Sequence[Steered[Any]],
        ranges: dict[str, PowerRange],
        planned_w: dict[str, float],
    ) -> float:
        """Settles each device's mean for the rest of the window, and gives what the meter is to show."""
        aim_w = window.target.aim_w(wanted_w, self._slow_w + sum(planned_w.values()))
        self.expected_w = allot(aim_w - self._slow_w, ranges, planned_w)
        return wanted_w

    def _wanted_w(self, window: Window, devices: Sequence[Steered[Any]]) -> float:
        """The reference, and what makes up for the energy that is owed so far."""
        target = window.target
        if not target.services and abs(target.reference_w) < ZERO_W:
            return target.reference_w  # making up would sell what has just been bought, or the reverse
        # Making up faster than the meter answers would overshoot.
        delay_s = max((device.response.delay_s or 0 for device in devices), default=0)
        catch_up_s = max(window.left_s, SHORTEST_CATCH_UP_S + 3 * delay_s)
        return clamp(target.reference_w + self._owed_ws / catch_up_s, *target.limits_w)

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
        """Adds the fast devices, which bring the meter to `wanted_w`, and lets the guard have its word."""
        fast = {name: power_range for name, power_range in now.items() if name not in slow_w}
        loads = {device.name: Load(now[device.name], device.steered_w, device.trusted) for device in devices}

        def covered(powers_w: Mapping[str, float]) -> dict[str, float]:
            others_w = self._quick_w + sum(
                d.effect_w(powers_w[d.name], now[d.name]) for d in devices if d.name in slow_w
            )
            aim_w = target.aim_w(wanted_w, others_w + sum(self.expected_w[name] for name in fast))
            return {**powers_w, **allot(aim_w - others_w, fast, self.expected_w)}

        wishes_w = covered(slow_w)
        kept_w = self._guard.keep(time, wishes_w, loads, limits)
        cut_w = sum(wishes_w.values()) - sum(kept_w.values())
        self.pressed = (cut_w > 0) - (cut_w < 0)
        # A battery that is not trusted keeps its first command, by which it can show its effect.
        if kept_w == wishes_w or not all(loads[name].trusted for name in fast):
            return kept_w
        # It covers for what was cut, and may use the room that a heat pump will not have reached yet.
        ramps = {name: ramp for name in slow_w if (ramp := now[name].ramp)}
        soon_w = {name: min(kept_w[name], ramp.within_w(RAMP_AHEAD_S)) for name, ramp in ramps.items()}
        again_w = self._guard.keep(time, covered(kept_w) | soon_w, loads, limits)
        return again_w | {name: kept_w[name] for name in soon_w if again_w[name] == soon_w[name]}

    def _slow_powers_w(
        self,
        window: Window,
        answer_w: float,
        ranges: Mapping[str, PowerRange],
        now: Mapping[str, PowerRange],
        planned_w: Mapping[str, float],
    ) -> dict[str, float]:
        """The power for now of each device that is not fast. What is expected of it is put right."""
        powers_w = {}
        for name, whole in ranges.items():
            allotted_w = mean_w = self.expected_w[name]
            if whole.pace == Pace.FAST:
                continue
            if whole.left_w and name not in self._called:
                power_w, mean_w = whole.left_w
            elif whole.ramp:
                power_w, mean_w = window.nudged(allotted_w, whole.ramp)
            elif whole.switch is None:
                power_w, mean_w = window.stepped(
                    allotted_w, planned_w[name], self._powers.get(name), now[name]
                )
            elif whole.pace == Pace.PULSED:
                power_w = window.pulsed(name, allotted_w + answer_w, whole.switch)
            else:
                must = (now[name].switch or whole.switch).must
                power_w, mean_w = window.switched(allotted_w, planned_w[name], whole.switch, must)
                mean_w = clamp(mean_w, whole.low_w, whole.high_w)
            powers_w[name], self.expected_w[name] = power_w, mean_w
        return powers_w
