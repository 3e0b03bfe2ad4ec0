"""How long to wait before connecting again."""

import asyncio
import random

FIRST_S, LONGEST_S = 0.5, 60
HELD_S = 30  # a connection that lasted this long starts the count afresh


class Backoff:
    def __init__(self, longest_s: float | None = None) -> None:
        self._wait_s, self._longest_s = FIRST_S, longest_s
        self._tried_at = asyncio.get_running_loop().time()

    async def wait(self) -> None:
        loop = asyncio.get_running_loop()
        if loop.time() - self._tried_at > HELD_S:
            self._wait_s = FIRST_S
        # At random, or a fleet would come back on the same second.
        await asyncio.sleep(self._wait_s * random.uniform(0.5, 1))
        self._wait_s, self._tried_at = min(2 * self._wait_s, self._longest_s or LONGEST_S), loop.time()
