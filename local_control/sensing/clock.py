"""Tells the passing of time from a clock that is set, and knows when the clock cannot be right."""

from typing import NamedTuple

from local_control.vocabulary import Notice

LONGEST_STEP_S = 1000  # a longer one is a gap, in which nothing was measured
SET_S = 5  # a difference beyond this means that the clock was set
START_UP_S = 60  # for devices to be heard from, before their silence is a fault


class Tick(NamedTuple):
    """What has happened to the time since the last step."""

    step_s: float  # the time in which readings were taken
    set_by_s: float  # how far the clock has moved beyond that


class ClockMonitor:
    """Notices that the clock was set, and says when it cannot be trusted."""

    def __init__(self, stored: float) -> None:
        """`stored` is the last time that the store has seen."""
        self.time: float | None = None
        self.running_s = 0.0
        self._stored = stored
        self._synchronised: bool | None = None
        self._elapsed_s: float | None = None

    def hear(self, elapsed_s: float, synchronised: bool | None) -> None:
        """Before a step: what a monotonic clock has counted since the last, and what the system thinks."""
        self._elapsed_s, self._synchronised = elapsed_s, synchronised

    def tick(self, time: float) -> Tick:
        moved_s = 0 if self.time is None else time - self.time
        step_s = moved_s if 0 <= moved_s <= LONGEST_STEP_S else 0
        if self._elapsed_s is not None and self.time is not None and abs(moved_s - self._elapsed_s) > SET_S:
            step_s = 0
        self.time, self._elapsed_s, self.running_s = time, None, self.running_s + step_s
        if abs(moved_s - step_s) > SET_S:
            self._stored = 0  # somebody has set it, and knows better than the store
        return Tick(step_s, moved_s - step_s)

    @property
    def doubt(self) -> Notice | None:
        if self._synchronised is False:
            return Notice("clock", "the clock has not been set yet, so nothing is offered; check the network")
        if not self._synchronised and self.time is not None and self.time < self._stored - SET_S:
            return Notice(
                "clock", "the clock is behind the last stored time, so nothing is offered until it is set"
            )
        return None

    @property
    def behind_s(self) -> float:
        """At a start, how far the clock is known to have gone back."""
        return max(self._stored - (self.time or 0), 0)
