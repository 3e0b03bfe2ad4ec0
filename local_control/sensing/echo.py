"""Tells a device that repeats the box's command from one that somebody has set by hand."""

from typing import Literal

from local_control.vocabulary import Value

REPORTS_WITHIN_S = 30
DROPPED_OUT_GAPS = 3  # silence for this many of a device's usual gaps means that it was away
MISSED_GAPS = 1.5  # and so do this many, of one that reports like clockwork


class EchoWatcher:
    """Follows the reading that repeats a command, such as a thermostat's setpoint or a plug's state."""

    def __init__(self) -> None:
        self.confirmed: Value | None = None  # how the device has shown the command in force
        self._shown_before: Value | None = None
        self._wanted_before: Value | None = None
        self._silent_s = self._usual_gap_s = self._mean_gap_s = 0.0
        self._dropped_out = False

    def tick(self, step_s: float, reported: bool) -> None:
        self._silent_s += step_s
        self._dropped_out = self._silent_s > DROPPED_OUT_GAPS * self._usual_gap_s + REPORTS_WITHIN_S
        if self._usual_gap_s < 1.2 * self._mean_gap_s:
            self._dropped_out |= self._silent_s > MISSED_GAPS * self._usual_gap_s + 1
        if reported:
            self._mean_gap_s += (self._silent_s - self._mean_gap_s) * 0.3 * (self._silent_s > 0)
            self._usual_gap_s, self._silent_s = max(0.98 * self._usual_gap_s, self._silent_s), 0

    def commanded(self, shown: Value | None, wanted_before: Value | None) -> None:
        self._shown_before, self._wanted_before, self.confirmed = shown, wanted_before, None

    def changed_by(
        self, shown: Value | None, wanted: Value, rounding: float
    ) -> Literal["hand", "outage"] | None:
        """What has taken the device away from the command, if anything has."""
        before, self._shown_before = self._shown_before, shown
        if shown is None:
            self.confirmed = None
            return None
        if self.confirmed is None:
            # On its way to our command it shows what it had, what it was told before, or something between.
            ours = (
                wanted,
                wanted if self._wanted_before is None else self._wanted_before,
                shown if before is None else before,
            )
            changed = not min(ours) - rounding <= shown <= max(ours) + rounding
        else:
            changed = abs(shown - wanted) > abs(self.confirmed - wanted) + 0.05
        if not changed:
            self.confirmed = shown if abs(shown - wanted) <= rounding else self.confirmed
            return None
        self.confirmed = None
        # A plug that lost its power comes back off.
        return "outage" if self._dropped_out and shown is False else "hand"
