"""The last word on the fuse of each phase, on the export limit and on caps.

It knows no plan and no forecast. A rise in a device's power counts at once. A cut counts before its meter
shows it only if the device has been following its commands, and no cut does once an overload has lasted.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

from local_control.arrays import clamp
from local_control.models.power_range import Pace, PowerRange

PATIENCE_S = 30  # a measured overload that lasts this long is taken for disobedience
REST_S = 300  # a slow device that was cut back stays there until its room has been free for this long
OVER_LIMIT_SHARE = 0.02  # of a cap, which is judged by its mean. A fuse has no such grace.
NEAR_W = 50


class Load(NamedTuple):
    """A steered device, as the guard sees it."""

    power_range: PowerRange
    shown_w: float  # by its own meter
    trusted: bool


class Limit(NamedTuple):
    """A fuse or a cap, on the whole connection or on one phase."""

    name: str
    low_w: float
    high_w: float
    rest_w: float  # what flows through it beside the steered devices
    measured_w: float | None = None
    fuse: bool = False  # it goes before the household's needs
    blind: bool = False  # `rest_w` is only the worst that is likely
    # For a phase: the least and most of each device's power that may flow through it.
    shares: Mapping[str, tuple[float, float]] = MappingProxyType({})


class Rest(NamedTuple):
    """A slow device that was cut back."""

    since: float = -math.inf
    power_w: float = 0
    forced: bool = False  # by a fuse, under what the household needs. Otherwise a need ends the rest.


class Guard:
    """Moves devices from the powers that they were given until every limit holds."""

    def __init__(self) -> None:
        self._over_since: dict[str, float] = {}
        self._rests: dict[str, Rest] = {}

    def keep(
        self, time: float, wishes_w: Mapping[str, float], loads: Mapping[str, Load], limits: Sequence[Limit]
    ) -> dict[str, float]:
        """The powers that may be commanded. Import goes before export, and later limits first."""
        powers_w = dict(wishes_w)
        # The nimblest go first, but staying off comes before any other switch.
        order = sorted(loads, key=lambda name: _turn(wishes_w[name], loads[name].power_range))
        ordered, overdue = (
            {name: loads[name] for name in order},
            [self._overdue(time, each) for each in limits],
        )
        # Most limits are far away even with every device at its largest.
        size_w = sum(max(abs(wishes_w[name]), abs(load.shown_w)) for name, load in loads.items())
        for side in -1, 1:
            for limit, lasted in zip(limits, overdue, strict=True):
                if lasted or powers_w != wishes_w or _over_w(limit, side, limit.rest_w + side * size_w) > 0:
                    _keep(limit, side, lasted, powers_w, ordered)
        for name, load in loads.items():
            if load.power_range.pace in (Pace.SLOW, Pace.SWITCHED) and not load.power_range.levels_w:
                powers_w[name] = self._rested_w(time, name, wishes_w[name], powers_w[name], load)
        return powers_w

    def _overdue(self, time: float, limit: Limit) -> bool:
        now_w = limit.measured_w
        if now_w is None or max(_over_w(limit, 1, now_w), _over_w(limit, -1, now_w)) <= NEAR_W:
            self._over_since.pop(limit.name, None)
            return False
        return abs(time - self._over_since.setdefault(limit.name, time)) >= PATIENCE_S

    def _rested_w(self, time: float, name: str, wish_w: float, allowed_w: float, load: Load) -> float:
        """A load that comes and goes, such as an oven, must not start and stop a car with it."""
        rest, needed_w = self._rests.get(name, Rest()), load.power_range.needed_w
        resting = abs(time - rest.since) < REST_S
        if allowed_w < wish_w and allowed_w < (rest.power_w + NEAR_W if resting else load.shown_w - NEAR_W):
            power_w = min(allowed_w, rest.power_w) if resting else allowed_w
            rest = self._rests[name] = Rest(time, power_w, allowed_w < needed_w)
        elif not resting:
            return allowed_w
        switch, rest_w = load.power_range.switch, max(rest.power_w, 0 if rest.forced else needed_w, 0)
        return allowed_w if switch and switch.on and switch.locked else min(allowed_w, rest_w)


def _turn(wish_w: float, power_range: PowerRange) -> tuple[bool, bool, Pace, float]:
    switch = power_range.switch
    starts = switch is not None and wish_w > switch.on_w * switch.on
    return power_range.pace != Pace.FAST, not starts, power_range.pace, -wish_w


def _turns(loads: Mapping[str, Load], powers_w: Mapping[str, float], side: int) -> list[tuple[str, Load]]:
    """A device with modes has three turns, since a change of mode is dear and draining it dearer still.

    It does not start to charge, before all else. It stops charging before any switch, and it gives last.
    """
    turns: list[tuple[int, str, Load]] = []
    for name, load in loads.items():
        if not (levels_w := load.power_range.levels_w):
            turns.append((1 if load.power_range.pace <= Pace.SLOW else 3, name, load))
            continue
        starts = powers_w[name] > 2 * max(load.shown_w, NEAR_W)
        idle = replace(load.power_range, levels_w=tuple(w for w in levels_w if w >= 0) or levels_w)
        turns += [(0 if starts or side < 0 else 2, name, load._replace(power_range=idle)), (4, name, load)]
    if len(turns) > len(loads):
        turns.sort(key=lambda turn: turn[0])
    return [(name, load) for _, name, load in turns]


def _bound_w(limit: Limit, side: int) -> float:
    return limit.high_w if side > 0 else -limit.low_w


def _over_w(limit: Limit, side: int, power_w: float) -> float:
    return side * power_w - _bound_w(limit, side) * (1 if limit.fuse else 1 + OVER_LIMIT_SHARE)


def _keep(
    limit: Limit, side: int, overdue: bool, powers_w: dict[str, float], loads: Mapping[str, Load]
) -> None:
    """For import if `side` is 1, and for export if it is -1."""
    bound_w = _bound_w(limit, side)
    if math.isinf(bound_w):
        return
    shares = {name: limit.shares.get(name, (1, 1)) for name in loads}
    worse, rest_w = max if side > 0 else min, limit.rest_w
    if overdue and limit.measured_w is not None:
        shown_w = sum(shares[name][1] * load.shown_w for name, load in loads.items())
        rest_w = worse(rest_w, limit.measured_w - shown_w)

    def counts_as_w(power_w: float, load: Load) -> float:
        return power_w if limit.blind or (load.trusted and not overdue) else worse(power_w, load.shown_w)

    counted_w = {name: counts_as_w(powers_w[name], load) for name, load in loads.items()}
    total_w = rest_w + sum(shares[name][1] * counted_w[name] for name in loads)
    if _over_w(limit, side, total_w) <= 0:
        return
    over_w = side * total_w - bound_w
    # First what the household can spare, and then, for a fuse, what it cannot.
    for forced in (False, True) if limit.fuse and side > 0 else (False,):
        for name, load in _turns(loads, powers_w, side):
            least, most = shares[name]
            if over_w < 1 or not most:
                continue
            # What has not started is sure to stay away. What runs may lie on other phases too.
            unstarted_w = max(side * (counted_w[name] - load.shown_w), 0)
            by_w = (
                over_w / most
                if over_w <= most * unstarted_w
                else unstarted_w + (over_w - most * unstarted_w) / least
            )
            moved_w = _moved_w(
                counted_w[name] - side * by_w, side, load.power_range, forced, overdue, limit.blind
            )
            if moved_w is None or side * moved_w >= side * powers_w[name]:
                continue
            powers_w[name] = moved_w
            counted = counts_as_w(moved_w, load)
            cut_w, counted_w[name] = side * (counted_w[name] - counted), counted
            over_w -= most * min(cut_w, unstarted_w) + least * max(cut_w - unstarted_w, 0)


def _moved_w(
    wanted_w: float, side: int, power_range: PowerRange, forced: bool, overdue: bool, blind: bool
) -> float | None:
    """The nearest power on the safe side of `wanted_w` that the device can take, or None if it must stay."""
    if levels_w := power_range.levels_w:
        return next(
            (w for w in levels_w if side * (w - wanted_w) <= 0), min(levels_w, key=lambda w: side * w)
        )
    if switch := power_range.switch:
        on = side * switch.on_w < 0
        # A blown fuse would stop a compressor too.
        free = on == switch.on or not switch.locked or (forced and overdue and not on)
        return switch.on_w * on if free and not blind and (forced or switch.needed in (None, on)) else None
    low_w = power_range.low_w - forced * power_range.spare_w
    if ramp := power_range.ramp:
        return None if blind else ramp.nearest_w(wanted_w, -side, forced)
    if blind and power_range.gap_w:
        wanted_w = max(wanted_w, power_range.gap_w)  # on a mere suspicion, a car is slowed and not stopped
    if 0 < abs(wanted_w) < power_range.gap_w:
        wanted_w = math.copysign(power_range.gap_w, wanted_w) * (wanted_w * side < 0)
    return clamp(wanted_w, low_w, power_range.high_w)
