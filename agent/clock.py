"""The agent's sense of time, which the demo speeds up."""

import time


class Clock:
    tick_s = 1.0  # real seconds between steps

    def now(self) -> float:
        return time.time()
