"""What time a charger thinks it is. Its profiles begin and end by that."""

import time
from contextlib import suppress
from datetime import UTC, datetime

AGREES_S = 2.5  # timestamps come in whole seconds
LATEST = 2**33


def moment(timestamp: object) -> float | None:
    with suppress(ValueError, OverflowError):
        stamped = datetime.fromisoformat(str(timestamp))
        if 0 <= (seconds := stamped.replace(tzinfo=stamped.tzinfo or UTC).timestamp()) < LATEST:
            return seconds
    return None


class Clock:
    """It is the box's time, until the charger's timestamps are seen to run at another.

    One timestamp shows nothing: it may be repeated, or have waited in a queue.
    """

    def __init__(self) -> None:
        self._ahead_s: float | None = None  # of the monotonic clock
        self._last: tuple[float, float] | None = None

    def now(self) -> float:
        return time.time() if self._ahead_s is None else time.monotonic() + self._ahead_s

    def shows(self, stamped: float) -> None:
        now = time.monotonic()
        if self._last:
            ran_s, passed_s = stamped - self._last[0], now - self._last[1]
            if abs(ran_s - passed_s) <= AGREES_S:
                if ran_s <= 0 or passed_s < 1:
                    return
                self._ahead_s = stamped - now
        self._last = stamped, now
