"""Whether a meter's readings are quick and fine enough for the fast services."""

from collections import deque

FREQUENCY_GAP_S = 5
LOST_AFTER_S = 10
FROZEN_AFTER_S = 360  # a prequalification test holds its steps for five minutes
RESOLUTION_HZ = 0.01
SMALL_CHANGE_HZ = 0.11
CHANGES_KEPT, CHANGES_NEEDED = 40, 12


class Cadence:
    """How long a reading usually goes missing. One that comes with every step never does."""

    def __init__(self) -> None:
        self.gap_s = self.silent_s = 0.0

    def after(self, step_s: float, heard: bool) -> None:
        if heard and step_s:
            self.gap_s += 0.1 * (min(self.silent_s, 120) - self.gap_s)
        self.silent_s = 0 if heard else self.silent_s + step_s


class Frequency:
    """The grid frequency as the meter gives it, and whether droop can rely on that."""

    def __init__(self) -> None:
        self.hz: float | None = None
        self._cadence = Cadence()
        self._changes = deque[float](maxlen=CHANGES_KEPT)
        self._steady_s = 0.0
        self.needed = False  # a droop is in force

    def after(self, step_s: float, hz: float | None) -> None:
        self._cadence.after(step_s, hz is not None)
        # Some meters say just 50 or 60 until asked for more, so that counts only once it is relied on.
        self._steady_s += step_s * (self.needed or self.hz not in (50, 60))
        if hz is not None and hz != self.hz:
            if self.hz is not None and abs(hz - self.hz) < SMALL_CHANGE_HZ:
                self._changes.append(abs(hz - self.hz))
            self.hz, self._steady_s = hz, 0

    @property
    def trouble(self) -> str | None:
        """Why it cannot be followed now."""
        if self.hz is None or self._cadence.silent_s > LOST_AFTER_S:
            return "lost"
        return "frozen" if self._steady_s > FROZEN_AFTER_S else None

    @property
    def fit_for_droop(self) -> bool:
        coarse = len(self._changes) >= CHANGES_NEEDED and min(self._changes) > 1.5 * RESOLUTION_HZ
        return not (self.trouble or coarse or self._cadence.gap_s > FREQUENCY_GAP_S)
