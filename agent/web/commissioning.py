"""The set-up page's button that tries a device. The box steers nothing else meanwhile."""

import asyncio
from typing import Any, Literal

from typing_extensions import TypedDict

from agent.proofs import Proof
from agent.running_box import RunningBox
from agent.web.routes import route
from common.web import Body, RefusedError

CLEAR_S = 1800  # the longest test must be over before a booked service begins


class Finding(TypedDict):
    code: str
    text: str
    sound: bool
    weight: Literal["sound", "doubt", "fault"]


class Result(TypedDict):
    time: str
    passed: bool
    delay_s: float | None
    gain: float | None
    phases: list[int]
    findings: list[Finding]


class Tried(TypedDict):
    proof: Proof
    result: Result | None


class Running(TypedDict):
    device: str
    stage: Literal["waiting", "resting", "stepping", "releasing"]


class Tests(TypedDict):
    devices: dict[str, Tried]
    running: Running | None


class Start(Body):
    device: str


@route("GET", "setup/commissioning")
async def commissioning(box: RunningBox) -> Tests:
    """For each device that takes commands, whether it has passed the installer's test."""
    proofs, test = box.runner.proofs, box.runner.commissioning
    return Tests(
        devices={
            name: Tried(proof=proofs.proof(name), result=_shown(proofs.result(name)))
            for name in proofs.devices
        },
        running=Running(device=test.name, stage=test.stage) if test else None,
    )


def _shown(result: dict[str, Any] | None) -> Any:
    if result is None:
        return None
    findings = [each | {"sound": each["weight"] == "sound"} for each in result["findings"]]
    return {key: result[key] for key in Result.__annotations__} | {"findings": findings}


@route("POST", "setup/commissioning")
async def start_commissioning(box: RunningBox, body: Start) -> Tests:
    """Begin to try a device. Every device is handed back until the test is over."""
    from agent.installer.commission_running import RunningTest

    runner, now = box.runner, box.clock.now()
    if body.device not in runner.proofs.devices:
        raise RefusedError("invalid", "device: is no device that takes commands", "device")
    if runner.commissioning:
        raise RefusedError("busy", f"{runner.commissioning.name} is being tried", status=409)
    if any(order.end > now and order.start < now + CLEAR_S for order in runner.gateway.services.orders):
        raise RefusedError("busy", "the cooperative has booked the home; try when that is over", status=409)
    RunningTest(box, body.device)
    return await commissioning(box)


@route("DELETE", "setup/commissioning")
async def stop_commissioning(box: RunningBox) -> None:
    """End the test, and release the device."""
    if test := box.runner.commissioning:
        test.stop.set()
        await asyncio.wait([test.task])


@route("GET", "setup/commissioning/report")
async def commissioning_report(box: RunningBox) -> dict[str, Any]:
    """The last test of each device, with no secret, address or name in it, to send to the maintainers."""
    from agent.installer.commissioning import report

    return report(box.config, box.runner.proofs, box.runner.proofs.devices)
