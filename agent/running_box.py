"""A box at work, as the page and Home Assistant see it. It starts its control loop afresh when they ask."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from aiohttp.web import RouteDef

from agent.config import Config
from agent.runner import Runner
from agent.storage.store import Store
from common.clock import Clock


@dataclass(frozen=True)
class Panel:
    """A part of the page that another package supplies: the address of its script, and its routes."""

    script: str
    routes: Sequence[RouteDef]


class RunningBox:
    """The configuration, the store and the present `Runner`, which is replaced when the set-up changes."""

    def __init__(
        self, path: Path, config: Config, store: Store, clock: Clock, panel: Panel | None = None
    ) -> None:
        self.path, self.config, self.store, self.clock, self.panel = path, config, store, clock, panel
        self.runner = Runner(config, store, clock)
        self.changing = asyncio.Lock()  # held by whoever changes the overrides or the set-up
        self._over, self._started = asyncio.Event(), asyncio.Event()
        self._between: Callable[[], None] | None = None
        self._failure: Exception | None = None

    async def keep_running(self, stop: asyncio.Event) -> None:
        """Runs one runner after another, until `stop` is set."""

        async def pass_on_stop() -> None:
            await stop.wait()
            self._over.set()

        stopping = asyncio.create_task(pass_on_stop())
        try:
            while True:
                await self._run_once()
                if stop.is_set():
                    return
                self._over.clear()
                self._renew()
        finally:
            stopping.cancel()

    async def restart(self, between: Callable[[], None]) -> None:
        """Hands every device back, calls `between`, and starts again with `config` as it then is."""
        self._between, self._failure = between, None
        self._started.clear()
        self._over.set()
        await self._started.wait()
        await self.until_running()
        if self._failure:
            raise self._failure

    async def until_running(self) -> None:
        """Waits for the first step, also through a restart, in which the runner becomes another."""
        while not self.runner.stepped:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _run_once(self) -> None:
        await self.runner.run(self._over)

    def _renew(self) -> None:
        try:
            if self._between:
                self._between()
        except Exception as error:  # It is for whoever asked; the home must be run all the same.
            self._failure = error
        self.runner = Runner(self.config, self.store, self.clock)
        self._started.set()
