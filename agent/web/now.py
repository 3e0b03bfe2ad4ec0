"""The home at this moment, and one sentence on what the box is doing."""

from typing import Any

from typing_extensions import TypedDict

from agent.runner import Point
from agent.running_box import RunningBox
from agent.web.routes import route
from local_control.gateway import Gateway
from local_control.kinds.device import Device, Steered
from local_control.kinds.ev import Ev
from local_control.scheduling.reasons import Run, runs
from local_control.vocabulary import Value

ACTIVE_W = 50


class Doing(TypedDict, total=False):
    code: str
    device: str
    reason: str
    time: float
    power_w: float


class Trouble(TypedDict):
    code: str
    devices: list[str]
    detail: str
    soc: float | None


class DeviceNow(TypedDict):
    name: str
    kind: str
    readings: dict[str, Value]
    by_hand_until: float | None
    next_run: float | None


class Now(TypedDict):
    home: str
    timezone: str
    time: float
    connected: bool | None
    doing: Doing
    troubles: list[Trouble]
    devices: list[DeviceNow]
    price_eur_kwh: float | None
    panel: str | None


class _Runs:
    """Worked out once for each plan, however many pages are open."""

    def __init__(self) -> None:
        self._plan: object = None
        self._runs: dict[str, list[Run]] = {}

    def of(self, gateway: Gateway, time: float) -> dict[str, list[Run]]:
        if (plan := gateway.plan) is not self._plan:
            self._plan = plan
            self._runs = (
                {device.name: runs(plan, device) for device in gateway.household.steerable} if plan else {}
            )
        return {name: [run for run in each if run.end > time] for name, each in self._runs.items()}


coming_runs = _Runs().of


@route("GET", "now")
async def now(box: RunningBox) -> Now:
    """Each device's readings, what the box is doing and why, and what is wrong."""
    gateway = box.runner.gateway
    time, plan = gateway.clock.time or 0, gateway.plan
    coming = coming_runs(gateway, time)
    return Now(
        home=gateway.home.id,
        timezone=gateway.home.place.zone.key,
        time=time,
        connected=box.runner.connected,
        doing=_doing(gateway, time, coming),
        troubles=_troubles(box),
        devices=[_device(device, time, coming.get(device.name, [])) for device in gateway.household.devices],
        price_eur_kwh=float(plan.rates.buy_eur_kwh[0]) if plan else None,
        panel=box.panel.script if box.panel else None,
    )


@route("GET", "trace")
async def trace(box: RunningBox) -> list[Point]:
    """The last hour: time, and in watts the meter, the baseline and the reference."""
    return list(box.runner.trace)


def _device(device: Device[Any], time: float, coming: list[Run]) -> DeviceNow:
    by_hand = isinstance(device, Steered) and device.overridden
    return DeviceNow(
        name=device.name,
        kind=device.settings.kind,
        readings=dict(device.values),
        by_hand_until=device.memory.hands_off_until if isinstance(device, Steered) and by_hand else None,
        next_run=next((run.start for run in coming if run.start > time and run.energy_wh > 0), None),
    )


def _doing(gateway: Gateway, time: float, coming: dict[str, list[Run]]) -> Doing:
    target, obligation, steerable = (
        gateway.target,
        gateway.services.obligation(time),
        gateway.household.steerable,
    )
    if gateway.overrides.paused:
        return Doing(code="paused")
    if gateway.on_trial:
        return Doing(code="testing")
    if not steerable or target is None:
        return Doing(code="starting" if steerable else "empty")
    if target.services and obligation.activation and target.direction:
        return Doing(code="less" if target.direction < 0 else "more", time=obligation.activation.end)
    if target.services and (obligation.caps or obligation.droops):
        return Doing(
            code="capped" if obligation.caps else "steadying",
            time=(obligation.caps or obligation.droops)[0].end,
        )
    active = [
        (abs(device.steered_w), device.name, each[0])
        for device in steerable
        if (each := coming.get(device.name))
        and each[0].start <= time
        and each[0].energy_wh * device.steered_w > 0
    ]
    if active and max(active)[0] > ACTIVE_W:
        _, name, run = max(active)
        return Doing(code="running", device=name, reason=run.reason, time=run.end)
    for device in (device for device in steerable if device.BY_MODE):
        from agent.web.holding import is_holding  # loaded only for a home that has such a battery

        if is_holding(device):
            return Doing(code="keeping", device=device.name)
    later = [
        (run.start, name, run.reason)
        for name, each in coming.items()
        for run in each
        if run.start > time and run.energy_wh > 0
    ]
    if later:
        start, name, reason = min(later)
        return Doing(code="waiting", device=name, reason=reason, time=start)
    return Doing(code="idle")


def _troubles(box: RunningBox) -> list[Trouble]:
    household, troubles = box.runner.gateway.household, []
    names = {device.name for device in household.devices}
    for fault in box.runner.faults:
        named = [name for name in fault.partition(": ")[0].split(", ") if name in names]
        troubles.append(Trouble(code=fault.code, devices=named, detail=str(fault), soc=None))
    # A device that cannot be reached is silent too, and one line will do.
    unreachable = {name for each in troubles if each["code"] == "unreachable" for name in each["devices"]}
    troubles = [
        each for each in troubles if each["code"] != "silent" or not unreachable >= set(each["devices"])
    ]
    for device in household.steerable:
        if warning := device.warning():
            soc = device.reachable_soc() if isinstance(device, Ev) else None
            troubles.append(Trouble(code=warning.code, devices=[device.name], detail=str(warning), soc=soc))
    return troubles
