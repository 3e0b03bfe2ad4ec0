"""All of `osb run`: the control loop, with the page, Home Assistant and systemd's watchdog around it."""

import asyncio

from agent.running_box import RunningBox
from agent.systemd import notify, watchdog_interval_s
from agent.web.server import serve


class Box(RunningBox):
    """Puts the parts together. They know only `RunningBox`, so none of them imports this module."""

    page_url: str | None = None

    async def run(self, stop: asyncio.Event) -> None:
        """The page stays up while the control loop is restarted."""
        telling = asyncio.create_task(self._tell_systemd())
        try:
            async with serve(self) as self.page_url:
                await self.keep_running(stop)
        finally:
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

    async def _run_once(self) -> None:
        if self.config.home_assistant is None:
            return await super()._run_once()
        from agent.home_assistant import HomeAssistant  # loaded only for a home that uses it

        async with HomeAssistant(self, self.config.home_assistant).running():
            return await super()._run_once()
