"""All of `osb run`: the page, which stays up, around a runner that starts afresh when the set-up changes."""

import asyncio
from collections.abc import Callable
from pathlib import Path

from agent.config import Config
from agent.runner import Runner
from agent.storage.store import Store
from agent.systemd import notify, watchdog_interval_s
from agent.web.routes import Panel
from common.clock import Clock


class Box:
    def __init__(
        self, path: Path, config: Config, store: Store, clock: Clock, panel: Panel | None = None
    ) -> None:
        self.path, self.config, self.store, self.clock, self.panel = path, config, store, clock, panel
        self.runner = Runner(config, store, clock)
        self.page_url: str | None = None
        self.changing = asyncio.Lock()  # held by whoever changes wishes or set-up
        self._over, self._started = asyncio.Event(), asyncio.Event()
        self._between: Callable[[], None] | None = None
        self._failure: Exception | None = None

    async def run(self, stop: asyncio.Event) -> None:
        from agent.web.server import serve

        async def pass_on_stop() -> None:
            await stop.wait()
            self._over.set()

        stopping, telling = asyncio.create_task(pass_on_stop()), asyncio.create_task(self._tell_systemd())
        try:
            async with serve(self) as self.page_url:
                while True:
                    await self._run_once()
                    if stop.is_set():
                        return
                    self._over.clear()
                    self._renew()
        finally:
            stopping.cancel()
            telling.cancel()

    async def _tell_systemd(self) -> None:
        await self.until_running()
        notify("READY=1")
        while interval_s := watchdog_interval_s():
            notify(
                f"STATUS=Not healthy: {trouble}"
                if (trouble := self.runner.trouble)
                else "WATCHDOG=1\nSTATUS=Running"
            )
            await asyncio.sleep(interval_s)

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
        """Also through a restart, in which the runner becomes another."""
        while not self.runner.stepped:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _run_once(self) -> None:
        if self.config.home_assistant is None:
            return await self.runner.run(self._over)
        from agent.home_assistant import HomeAssistant

        async with HomeAssistant(self, self.config.home_assistant).running():
            return await self.runner.run(self._over)

    def _renew(self) -> None:
        try:
            if self._between:
                self._between()
        except Exception as error:  # It is for whoever asked; the home must be run all the same.
            self._failure = error
        self.runner = Runner(self.config, self.store, self.clock)
        self._started.set()
