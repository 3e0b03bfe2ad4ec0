"""Notices that this machine's clock is wrong, from the times in the homes' telemetry."""

import numpy as np

from aggregator.pool.homes import Pool

WINDOW_S = 65  # Every home has spoken by then.
# A message that is held up looks like a box that is behind, so that way takes more, and a whole window.
AHEAD_S, BEHIND_S = 10, 20
MOST_S = 3600
QUORUM = 3


class PoolClock:
    """Where most boxes agree on another time, the pool goes by theirs: it is they who judge a command."""

    def __init__(self, pool: Pool, time: float) -> None:
        self._pool, self._began, self._watched_at = pool, time, time
        self._ahead_s = np.full(len(pool.stamp_s), np.nan)
        self.correction_s = 0.0
        self.error_s = 0.0  # The same, but also where it is too large to be corrected.

    def watch(self, time: float) -> bool:
        """`time` has the correction in it. Says whether that has changed."""
        pool, whole = self._pool, abs(time - self._began) >= WINDOW_S
        fresh, self._watched_at = pool.metered_at > self._watched_at, time
        self._ahead_s[fresh] = np.fmax(self._ahead_s[fresh], pool.stamp_s[fresh])
        heard = np.isfinite(self._ahead_s)
        ahead_s, off_s = np.sort(self._ahead_s[heard]), 0.0
        if len(ahead_s) > pool.online[: len(pool)].sum() / 2 or (whole and len(ahead_s) >= QUORUM):
            low_s, high_s = ahead_s[(len(ahead_s) - 1) // 2], ahead_s[len(ahead_s) // 2]
            off_s = float(low_s if low_s > AHEAD_S else high_s if whole and high_s < -BEHIND_S else 0)
        if not (whole or off_s):
            return False
        before_s, self.error_s = self.correction_s, self.correction_s + off_s
        self.error_s *= abs(self.error_s) > AHEAD_S
        self.correction_s = self.error_s * (abs(self.error_s) <= MOST_S)
        moved_s = self.correction_s - before_s
        pool.ahead_s[heard] = self._ahead_s[heard] - moved_s
        for times in pool.heard_at, pool.metered_at:
            times[times > 0] += moved_s
        self._ahead_s[:], self._began, self._watched_at = np.nan, time + moved_s, time + moved_s
        return moved_s != 0
