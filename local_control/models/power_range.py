"""What a steered device can do right now, as the dispatcher sees it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from local_control.models.modes import Modes


class Pace(IntEnum):
    """How quickly and how cheaply a device's power can be changed. Dispatch takes them in this order."""

    FAST = 0  # any power in its range, from second to second
    PULSED = 1  # on or off from second to second, so any mean power
    SLOW = 2  # any power in its range, now and then
    SWITCHED = 3
    DEAR = 4  # moving it wastes something, so only for a service or because the plan says so


@dataclass(frozen=True)
class Switch:
    """The present state of a device that is either on or off."""

    on_w: float
    on: bool
    locked: bool  # it may not change yet
    needed: bool | None  # the state that the household needs, if it needs one
    hold_s: float  # how long it would have to stay as it is after a change

    @property
    def free(self) -> bool:
        return not self.locked and self.needed != self.on

    @property
    def must(self) -> bool:
        return self.free and self.needed is not None


@dataclass(frozen=True)
class Ramp:
    """A machine that modulates by itself. It is sent to one of a few levels, and takes minutes to arrive."""

    power_w: float
    level_w: float  # the one that it is on its way to
    levels_w: tuple[float, ...]  # those that the household's needs allow, ascending
    lowest_w: float  # whatever the household needs
    up_w_s: float
    down_w_s: float
    least_w: float  # it starts at this, and stops from any power at once
    since_s: float  # the last command
    running: float = 1  # the share of the time that is left by defrosting

    def mean_w(self, level_w: float, window_s: float) -> float:
        if not level_w:
            return 0
        from_w = max(self.power_w, self.least_w)
        ramp_s = (level_w - from_w) / (self.up_w_s if level_w > from_w else -self.down_w_s)
        lag = ramp_s / window_s / 2 if ramp_s <= window_s else 1 - window_s / ramp_s / 2
        return (level_w + (from_w - level_w) * lag) * self.running

    def within_w(self, seconds: float) -> float:
        """The most that it can have reached in that time."""
        return max(self.power_w, self.least_w) + self.up_w_s * seconds

    def nearest_w(self, power_w: float, side: int, forced: bool = False) -> float:
        """The level at `power_w` or next beyond it: above it if `side` is 1, and below it if that is -1."""
        levels_w = ((self.lowest_w,) * forced + self.levels_w)[::side]
        return next((level_w for level_w in levels_w if side * (level_w - power_w) >= 0), levels_w[-1])


@dataclass(frozen=True)
class PowerRange:
    """The least and most mean power that a device can hold from now to the end of a window."""

    low_w: float
    high_w: float
    pace: Pace
    switch: Switch | None = None
    gap_w: float = 0  # it cannot run at less than this, either way, except not at all
    spare_w: float = 0  # how far below `low_w` the main fuse may push it, against the household's needs
    ramp: Ramp | None = None
    # For a device that can be left to its planned setpoint: its power then, now and as a mean.
    left_w: tuple[float, float] | None = None
    modes: "Modes | None" = None
    # For the guard: its power in the mode that it is to have, and in those to fall back on.
    levels_w: tuple[float, ...] = ()

    @property
    def peak_w(self) -> float:
        """The most that it may take at one moment."""
        if self.switch:
            return self.switch.on_w
        return self.ramp.levels_w[-1] if self.ramp else self.high_w

    @property
    def needed_w(self) -> float:
        """The least that the household needs it to be told now."""
        if self.switch:
            return self.switch.on_w * bool(self.switch.needed)
        if self.ramp:
            return self.ramp.levels_w[0]
        return max(self.low_w, self.gap_w) if self.low_w > 0 else self.low_w


@dataclass(frozen=True)
class Heater:
    """An on/off heater or cooler at this moment."""

    on_w: float
    on: bool
    since_s: float
    min_on_s: float
    min_off_s: float

    def least_s(self, on: bool) -> float:
        return self.min_on_s if on else self.min_off_s

    @property
    def locked_s(self) -> float:
        return max(self.least_s(self.on) - self.since_s, 0)

    def power_range(self, window_s: float, needed: bool | None, pace: Pace = Pace.SWITCHED) -> PowerRange:
        """A compressor's shortest run or rest comes before what the household needs."""
        changed = max(1 - self.locked_s / window_s, 0)
        held_w, changed_w = self.on_w * self.on, self.on_w * (1 - changed if self.on else changed)
        options = (held_w, changed_w) if needed is None else (held_w if needed == self.on else changed_w,)
        switch = Switch(self.on_w, self.on, self.locked_s > 0, needed, self.least_s(not self.on))
        return PowerRange(min(options), max(options), pace, switch)
