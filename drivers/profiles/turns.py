"""Who may use a line next."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class Turns:
    """First come, first served. A task can keep its turn for several requests."""

    def __init__(self, gap_s: float = 0) -> None:
        self._lock, self._gap_s = asyncio.Lock(), gap_s
        self._holder: asyncio.Task[object] | None = None
        self._free_at = -math.inf

    @asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        if self._holder is asyncio.current_task():
            yield
            return
        async with self._lock:
            self._holder = asyncio.current_task()
            try:
                yield
            finally:
                self._holder = None

    @asynccontextmanager
    async def request(self) -> AsyncIterator[None]:
        async with self.kept():
            if (wait_s := self._free_at - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            try:
                yield
            finally:
                self._free_at = time.monotonic() + self._gap_s
