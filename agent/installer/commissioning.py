"""Runs the installer's test on a real device, and sees to it that the device is released afterwards."""

import asyncio
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from pydantic import BaseModel

from agent.config import Config
from agent.devices import Devices
from agent.proofs import Proofs
from common.clock import Clock
from local_control import __version__
from local_control.commissioning.findings import Finding, finding
from local_control.commissioning.judgement import Change, Setup, Verdict
from local_control.commissioning.trial import Stage, Trial
from local_control.vocabulary import RELEASE, Value, iso

TICKS_PER_STEP = 4  # of the control loop, so that a delay is measured finely
TROUBLE_S = 30  # a driver's fault that lasts ends the test
RELEASE_S = 45
# A report leaves these out, as they may hold an address or a name from the configuration.
_QUOTING = "unreachable", "not_released", "not_triable"
_RATING_UNITS = "_w", "_wh", "_s", "_a", "_soc", "control", "phases"


class Result(BaseModel):
    time: str
    passed: bool
    delay_s: float | None
    gain: float | None
    phases: tuple[int, ...]
    findings: list[Finding]
    steps: list[dict[str, Any]]


class Commissioning:
    """One test of one device. Nothing else may command any device meanwhile."""

    def __init__(
        self, config: Config, devices: Devices, name: str, clock: Clock, calm_s: float = 0, since_s: float = 0
    ) -> None:
        self.name, self._devices, self._clock = name, devices, clock
        meter = next((key for key, each in config.home.devices.items() if each.kind == "grid_meter"), None)

        def inverted(device: str | None) -> bool:
            wires = config.wiring.get(device or "", ())
            return any(wire.settings.invert for wire in wires if "power_w" in wire.role.readings)

        phases = getattr(config.home.devices[name], "phases", None) or ()
        setup = Setup(phases, inverted(name), inverted(meter), "the grid meter" if meter else "its own meter")
        self._trial = Trial(config.home, name, setup, calm_s, since_s)
        self._parts = [part for part in devices.parts if part.role.device in (name, meter)]
        self._writer = next(part for part in self._parts if part.role.commands)
        self._taken = False

    @property
    def stage(self) -> Stage:
        return "releasing" if self._trial.verdict else self._trial.stage

    async def run(self, stopped: Callable[[], bool]) -> Result:
        try:
            verdict = await self._try(stopped)
        finally:
            self._writer.write(RELEASE)
        if self._taken:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writer.idle.wait(), RELEASE_S)
            if not self._writer.idle.is_set():
                verdict.findings.append(finding("not_released", why=self._trouble() or "it does not answer"))
            elif all(each.code != "stuck" for each in verdict.findings):
                verdict.findings.append(finding("released"))
        return Result(
            time=iso(self._clock.now()),
            passed=verdict.sound,
            delay_s=verdict.delay_s,
            gain=verdict.gain,
            phases=verdict.phases,
            findings=verdict.findings,
            steps=[_differences(change) for change in self._trial.changes],
        )

    async def _try(self, stopped: Callable[[], bool]) -> Verdict:
        trial, devices = self._trial, self._devices
        heard, well_at = devices.powers_heard[trial.witness], self._clock.monotonic()
        while trial.verdict is None:
            time, before, heard = self._clock.monotonic(), heard, devices.powers_heard[trial.witness]
            well_at = well_at if self._trouble() else time
            if stopped():
                return _ended(trial, finding("stopped"))
            if time - well_at > TROUBLE_S:
                break
            values = {name: _numbers(values) for name, values in devices.values.items()}
            if command := trial.step(time, values, heard != before):
                self._writer.write(command)
                self._taken = True
            await asyncio.sleep(self._clock.tick_s / TICKS_PER_STEP)
        if trial.verdict and (trial.verdict.sound or not self._trouble()):
            return trial.verdict
        return _ended(trial, finding("unreachable", why=self._trouble()))

    def _trouble(self) -> str | None:
        troubles = ((part.role.device, part.fault or part.write_fault) for part in self._parts)
        return next((f"{name}: {trouble}" for name, trouble in troubles if trouble), None)


def _ended(trial: Trial, why: Finding) -> Verdict:
    trial.end(why)
    assert trial.verdict
    return trial.verdict


def _numbers(values: Mapping[str, object]) -> dict[str, Value]:
    return {key: v for key, v in values.items() if isinstance(v, int | float) and abs(v) < math.inf}


def _differences(change: Change) -> dict[str, Any]:
    """With no level in it, as those would show how the household lives."""
    before_w, after_w = change.before.phases_w, change.after.phases_w
    return {
        "told": change.told,
        "asked_w": round(change.asked_w),
        "own_w": None if change.own is None else round(change.own * change.asked_w, 3),
        "seen_w": round(change.seen * change.asked_w, 3),
        "phases_w": {f"L{p}": round(after_w[p] - before_w[p]) for p in after_w if p in before_w},
        "delay_s": round(change.delay_s, 1),
    }


def report(config: Config, proofs: Proofs, names: list[str]) -> dict[str, Any]:
    """For the maintainers. It is built from what is known to be harmless: no address, name or secret."""
    tests = []
    for name in names:
        if (result := proofs.result(name)) is None:
            continue
        device = config.home.devices[name]
        ratings = device.model_dump(mode="json", exclude_none=True)
        drivers = [
            {"type": each.type, "profile": PurePath(getattr(each, "profile", "")).name, "invert": each.invert}
            for _, each in config.wiring[name]
        ]
        findings = [each | ({"text": ""} if each["code"] in _QUOTING else {}) for each in result["findings"]]
        tests.append(
            {
                "kind": device.kind,
                "ratings": {key: value for key, value in ratings.items() if key.endswith(_RATING_UNITS)},
                "drivers": drivers,
                **result,
                "findings": findings,
            }
        )
    return {"osb": __version__, "tests": tests}
