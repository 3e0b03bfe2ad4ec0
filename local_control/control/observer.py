"""What flows at the grid meter beside the steered devices, from readings that are late and far apart.

A reading was taken some unknown seconds ago, so each device may be in it with any of its recent powers. That
leaves a range for the rest, and the estimate moves only as far as it must to lie in that range. It thus never
moves away from the truth, and the loop cannot feed on its own commands, whatever the delay.

That is too timid when a new load overloads a fuse: the guard would cut too little, and each cut would keep
the range wide. So the first such reading also raises a suspicion: the load that there is if the devices have
gone down as they were told. It is kept beside the estimate until the range has settled between them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from local_control.arrays import clamp
from local_control.kinds.device import LEAST_NOISE_W, Steered
from local_control.kinds.grid_meter import GridMeter
from local_control.learning.delay import DELAYS_S, TELLING_W, DelayFinder
from local_control.vocabulary import PHASES

TOTAL = 0  # beside the phases 1 to 3
ALONE_SHARE = 0.1  # a delay is learned while the other devices change by less than this share of its change
OVERLOAD_SHARE = 1.02  # less is the ripple of a loop that runs at its fuse


class LoadObserver:
    """Estimates the unsteered load, in all and on each phase, and learns each device's delay on the way."""

    def __init__(self) -> None:
        self.rest_w: dict[int, float] = {}
        self.suspected_w: dict[int, float] = {}
        self._finders: dict[str, DelayFinder] = {}
        self._before: tuple[float, float] | None = None  # the last reading's time and power
        self._overloaded: dict[int, bool] = {}

    def forget(self) -> None:
        self.rest_w, self.suspected_w, self._before = {}, {}, None

    def follow(self, devices: Sequence[Steered[Any]]) -> float:
        """Takes in what the devices' own meters say. That only moves power between them and the rest.

        Gives the change in the rest.
        """
        moved_w = 0.0
        for device in devices:
            if surprise_w := device.follow():
                moved_w -= surprise_w
                for loads_w in self.rest_w, self.suspected_w:
                    for line in loads_w:
                        loads_w[line] -= share_of(device, line)[1] * surprise_w
        return moved_w

    def measure(
        self, time: float, measured_w: Mapping[int, float], devices: Sequence[Steered[Any]], meter: GridMeter
    ) -> None:
        """`measured_w` holds the readings that have just arrived."""
        windows_s = ((device.trail, *device.response.window_s) for device in devices)
        spans_w = [
            trail.span_w(time - latest_s, time - soonest_s) for trail, soonest_s, latest_s in windows_s
        ]
        for line, power_w in measured_w.items():
            low_w = high_w = power_w
            for device, (least_w, most_w) in zip(devices, spans_w, strict=True):
                share = share_of(device, line)[1]
                low_w, high_w = low_w - share * most_w, high_w - share * least_w
            rest_w = self.rest_w.get(line, (low_w + high_w) / 2)
            suspected_w = self.suspected_w.pop(line, low_w)
            if self._begins_overload(line, power_w, meter) and rest_w < low_w - LEAST_NOISE_W:
                taken_w = (share_of(d, line)[1] * max(d.steered_w, d.trail.last_w) for d in devices)
                suspected_w = power_w - sum(taken_w)
            self.rest_w[line] = clamp(rest_w, low_w, high_w)
            if (suspected_w := min(suspected_w, high_w)) > self.rest_w[line] + LEAST_NOISE_W:
                self.suspected_w[line] = suspected_w
        if TOTAL in measured_w:
            self._learn_delay(time, measured_w[TOTAL], devices)

    def _begins_overload(self, line: int, power_w: float, meter: GridMeter) -> bool:
        was = self._overloaded.get(line, False)
        self._overloaded[line] = power_w > OVERLOAD_SHARE * fuse_w(meter, line)
        return self._overloaded[line] and not was

    def _learn_delay(self, time: float, grid_w: float, devices: Sequence[Steered[Any]]) -> None:
        before, self._before = self._before, (time, grid_w)
        if before is None or not devices:
            return
        spans_w = [device.trail.span_w(before[0] - DELAYS_S[-1], time) for device in devices]
        changes_w = [most_w - least_w for least_w, most_w in spans_w]
        if TELLING_W <= sum(changes_w) < (1 + ALONE_SHARE) * max(changes_w):
            device = devices[changes_w.index(max(changes_w))]
            finder = self._finders.setdefault(device.name, DelayFinder())
            if (delay_s := finder.hear(device.trail, before[0], time, grid_w - before[1])) is not None:
                device.response = device.response.changed(delay_s=delay_s)


def fuse_w(meter: GridMeter, line: int) -> float:
    return meter.settings.limits_w[1] if line == TOTAL else meter.settings.phase_w or math.inf


def measured_w(meter: GridMeter, fresh: bool) -> dict[int, float]:
    """The meter's power and that of each phase that it knows: all that hold, or those that just arrived."""
    values = meter.fresh if fresh else meter.values
    total = {TOTAL: values["power_w"]} if "power_w" in values else {}
    return total | meter.phases_w(values)


def share_of(device: Steered[Any], line: int) -> tuple[float, float]:
    """The least and most of its power that flows there, if any does. Unknown, it is the worst either way."""
    if line == TOTAL:
        return 1, 1
    if phases := device.phases:
        return (share := (line in phases) / len(phases)), share
    return 1 / len(PHASES), 1
