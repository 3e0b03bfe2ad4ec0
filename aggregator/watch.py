"""Raises an alarm for whatever would keep the pool from delivering what it has sold."""

from aggregator.alarms import Alarms, Trouble
from aggregator.commitments.book import Commitments
from aggregator.pool.clock import PoolClock
from aggregator.pool.homes import Pool
from aggregator.prequalification.lookout import Lookout

LOOK_S = 30
GATHER_S = 75  # After a start, every home that is alive has spoken by then.
GATHERED_SHARE = 0.9
CHANGED_SHARE, CHANGE_S = 0.02, 10  # When that share of the homes has come or gone, look this soon.
BEHIND_SHARE, BEHIND_W, BEHIND_S = 0.2, 200, 120


class Watch:
    def __init__(
        self, alarms: Alarms, commitments: Commitments, pool: Pool, clock: PoolClock, time: float
    ) -> None:
        self._alarms, self._commitments, self._pool, self._clock = alarms, commitments, pool, clock
        self._began, self._looked_at, self._kept_up_at, self._homes = time, 0.0, time, 0
        self._changed_at, self._lookout = 0.0, Lookout(alarms.books, pool)

    def gathered(self, time: float) -> bool:
        """Whether a home that has not been heard since the start may be taken for absent."""
        pool = self._pool
        expected = (pool.online[: len(pool)] & pool.expected(time)).sum()
        if len(pool) and pool.present(time).sum() >= GATHERED_SHARE * max(expected, 1):
            self._began = 0
        if abs(time - self._began) >= GATHER_S:
            self._began = 0
        return not self._began

    def gather(self, time: float) -> None:
        """After a break. Breaks that follow each other do not put it off for ever."""
        self._began = self._began or time

    def outdate(self) -> None:
        self._looked_at = 0

    def look(self, time: float) -> None:
        homes, afrr, market = (
            self._pool.dependable(time).sum(),
            self._commitments.afrr,
            self._commitments.day_ahead,
        )
        if (
            abs(homes - self._homes) > CHANGED_SHARE * self._homes
            and abs(time - self._changed_at) >= CHANGE_S
        ):
            self._homes, self._changed_at, self._looked_at = int(homes), time, 0
            if afrr:
                afrr.outdate()
        if abs(time - self._looked_at) >= LOOK_S:
            self._looked_at = time
            self._alarms.set_all("short:", self._commitments.troubles(time), time)
            self._alarms.set("prequalification", self._lookout.look(time), time)
        error_s = self._clock.error_s
        side = "behind" if error_s > 0 else "ahead of"
        outcome = "the pool goes by theirs" if self._clock.correction_s else "nothing can be bid"
        wrong = Trouble(
            f"this machine's clock is {abs(error_s):.0f} s {side} the homes'; {outcome} until it is set"
        )
        self._alarms.set("clock", wrong if error_s else None, time)
        if market:
            guessed = Trouble(
                f"the day-ahead bid has an estimate for {market.estimated} homes that sent no offer"
            )
            self._alarms.set("day_ahead", guessed if market.estimated else None, time)

    def follow(self, time: float, asked_w: float, delivered_w: float) -> None:
        short_w = abs(asked_w) - delivered_w * (1 if asked_w > 0 else -1)
        if not asked_w or short_w <= max(BEHIND_SHARE * abs(asked_w), BEHIND_W):
            self._kept_up_at = time
        behind = Trouble(f"the meters show {short_w:.0f} W less than is asked", short_w)
        self._alarms.set("delivery", behind if time - self._kept_up_at > BEHIND_S else None, time)
