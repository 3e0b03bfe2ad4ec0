"""When a device that cannot follow from second to second is switched or stepped, to give its allotted mean.

An on/off device is switched when staying that way for the rest of the window gives the right energy, so
mostly once.
"""

import math
import zlib
from typing import NamedTuple

from local_control.arrays import clamp
from local_control.control.target import Target
from local_control.flexibility.settlement import tolerance_w
from local_control.models.power_range import PowerRange, Ramp, Switch
from local_control.vocabulary import SLOT_S

STAGGER_S = 30.0
NUDGE_S = 180  # for a modulating machine to show what a setpoint does
# Outside a service, an unplanned switch must be good for this share of a slot.
BASELINE_SWITCH_SHARE = 0.3
SLOW_STEP_SHARE = 0.03  # of its range, the least change that a slow device is troubled with


class Window(NamedTuple):
    """What is left of a target's time. Each rule gives a power for now, and the mean that it leads to."""

    gateway_id: str
    target: Target
    began: float
    time: float
    step_s: float

    @property
    def left_s(self) -> float:
        return max(self.target.until - self.time, self.step_s)

    @property
    def tolerance_ws(self) -> float:
        target = self.target
        return tolerance_w(target.reference_w - target.baseline_w) * (target.until - self.began)

    def stepped(
        self, allotted_w: float, planned_w: float, before_w: float | None, now: PowerRange
    ) -> tuple[float, float]:
        """For a device that takes any power from some least one up."""
        late = self.target.until - self.time < BASELINE_SWITCH_SHARE * SLOT_S
        if now.gap_w and late and not (before_w or planned_w or self.target.direction):
            allotted_w = 0  # a start would outlast the small error that it is to mend
        power_w = _stepped_w(allotted_w, before_w, now)
        return power_w, 0 if abs(allotted_w) < now.gap_w and not power_w else allotted_w

    def nudged(self, allotted_w: float, ramp: Ramp) -> tuple[float, float]:
        """For a machine that modulates: the first level that delivers, held while it nearly does."""
        side = self.target.direction or 1
        means_w = {level_w: ramp.mean_w(level_w, self.left_s) for level_w in ramp.levels_w[::side]}
        level_w = next((w for w in means_w if side * (means_w[w] - allotted_w) >= -1), [*means_w][-1])
        if ramp.level_w in means_w:
            gain_ws = side * (means_w[level_w] - means_w[ramp.level_w]) * self.left_s
            # Each step is a write, and easing off can only cost delivery.
            worth = gain_ws > self.tolerance_ws / 5 or gain_ws < -3 * self.tolerance_ws
            if not worth or ramp.since_s < min(NUDGE_S, self.time - self.began):
                level_w = ramp.level_w
        return level_w, means_w[level_w]

    def pulsed(self, name: str, wanted_w: float, switch: Switch) -> float:
        """For a solid-state relay.

        Its threshold sweeps the whole range once a slot, from a start that is drawn by lot each hour. In a
        fleet the thresholds are thus spread evenly at every moment, and each relay switches alike.
        """
        threshold = (self.time / SLOT_S + _lot(f"{self.gateway_id} {name} {self.time // 3600}")) % 1
        wanted = threshold < wanted_w / switch.on_w
        return switch.on_w * (switch.on != (switch.must or (switch.free and wanted != switch.on)))

    def switched(
        self, allotted_w: float, planned_w: float, switch: Switch, must: bool
    ) -> tuple[float, float]:
        changed_s = self._changed_s(switch, allotted_w, planned_w)
        changes = must or (switch.free and changed_s >= self.left_s)
        share = 1 if changes else changed_s / self.left_s
        return switch.on_w * (switch.on != changes), switch.on_w * (1 - share if switch.on else share)

    def _changed_s(self, switch: Switch, allotted_w: float, planned_w: float) -> float:
        """For how much of the window the device should be in its other state. All of it means now."""
        window_s, duty, direction = self.left_s, allotted_w / switch.on_w, self.target.direction
        needed_s = (1 - duty if switch.on else duty) * window_s
        if direction:
            tolerance_s = self.tolerance_ws / abs(switch.on_w)
            if switch.on == (direction * switch.on_w < 0):
                # Deliver first and stop when done: that answers promptly and leaves time to correct.
                if needed_s < tolerance_s / 4:
                    return 0
                return window_s if needed_s + self.step_s > min(switch.hold_s, window_s) else needed_s
            # Easing off can only cost delivery, and near the end it locks the device into the next slot.
            worth_s = tolerance_s * (3 if needed_s < switch.hold_s else 1.5)
            return 0 if needed_s < worth_s else min(needed_s + 1e-6, window_s)

        as_planned = (planned_w / switch.on_w > 0.5) != switch.on
        if not as_planned and needed_s < max(BASELINE_SWITCH_SHARE * SLOT_S, switch.hold_s):
            return 0
        due = needed_s + self.step_s / 2 >= window_s
        # A planned switch may be put off to even out the load, but not into the next slot's lock.
        last_chance = as_planned and needed_s > 0 and window_s - 2 * self.step_s < switch.hold_s
        # A fleet that switches on the same second makes its own peak.
        if (due or last_chance) and self.time % SLOT_S + self.step_s > _lot(self.gateway_id) * STAGGER_S:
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
