"""The installer's test in a box that is running. It uses the agent's own connections to the devices."""

import asyncio
import logging

from agent.installer.commissioning import Commissioning
from agent.running_box import RunningBox
from local_control.commissioning.trial import Stage
from local_control.learning.response import SLOWEST_S

log = logging.getLogger(__name__)


class RunningTest:
    """While it lasts, the core commands nothing and offers nothing."""

    def __init__(self, box: RunningBox, name: str) -> None:
        runner, household = box.runner, box.runner.gateway.household
        device = next(device for device in household.steerable if device.name == name)
        # A release may switch a compressor, but the test sees that for itself.
        switched_at = getattr(device.memory, "switched_at", None) if device.metered else None
        since_s = 0 if switched_at is None else max(device.time - switched_at, 0)
        calm_s = SLOWEST_S * any(each.memory.held for each in household.steerable)
        self._test = Commissioning(box.config, runner.devices, name, box.clock, calm_s, since_s)
        self.name, self.stop, self._runner = name, asyncio.Event(), runner
        runner.commissioning, runner.gateway.on_trial = self, True
        self.task = asyncio.create_task(self._run())

    @property
    def stage(self) -> Stage:
        return self._test.stage

    async def _run(self) -> None:
        runner, gateway = self._runner, self._runner.gateway
        overrides = gateway.overrides
        try:
            await runner.carry_out()
            # The household has the last word: whatever it asks on its page ends the test.
            result = await self._test.run(lambda: self.stop.is_set() or gateway.overrides is not overrides)
            if result.passed:
                gateway.start_response(self.name, result.delay_s, result.gain, result.phases)
            await runner.keep([runner.proofs.add(self.name, result.model_dump(mode="json"))])
        except Exception:  # The home must be run again all the same.
            log.exception("%s: the test failed", self.name)
        finally:
            runner.commissioning, gateway.on_trial, gateway.unproved = None, False, runner.proofs.unproved
