"""Examines a box and its home. Each fault comes with what to do."""

import asyncio
import ctypes
import grp
import os
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from agent.config import AggregatorSettings, Config
from agent.installer.reading import Seen, glance, in_words
from drivers.mqtt.session import Session
from local_control.kinds import KINDS
from local_control.kinds.grid_meter import GridMeterSettings
from local_control.kinds.settings import DeviceSettings
from local_control.vocabulary import CURRENTS

EARLIEST_YEAR = 2026
CLOCK_UNSYNCHRONISED = 5
# Meters are not read in the same instant, so a small impossibility proves nothing.
IMPOSSIBLE_W = 150
_MISSING = {
    "i2c": "put dtparam=i2c_arm=on in config.txt and reboot",
    "gpio": "these drivers need a Raspberry Pi",
}


class Finding(NamedTuple):
    subject: str
    sound: bool
    words: str
    readings: str = ""  # They go where the words have {}.

    def line(self, with_readings: bool = True) -> str:
        words = self.words.format(self.readings if with_readings else "...") if self.readings else self.words
        return f"{'ok   ' if self.sound else 'FAULT'}  {self.subject}: {words}"


async def examine(
    config: Config, patience_s: float, health: Mapping[str, Any] | None = None
) -> list[Finding]:
    """`health` is what a running agent says."""
    files = {
        path for wires in config.wiring.values() for wire in wires for path in wire.settings.device_files()
    }
    findings = [clock(datetime.now(UTC), _synchronised()), *map(device_file, sorted(files))]
    looking = asyncio.create_task(glance(config, patience_s))
    if health:
        findings.append(Finding("agent", health["healthy"], health["trouble"] or "is running"))
    if config.aggregator and health:
        # A second connection with the box's certificate would push the agent's off the broker.
        problem = None if health["connected"] else health["link_problem"] or "does not answer"
        findings.append(_link(config.aggregator, problem))
    elif config.aggregator:
        findings.append(await _broker(config.aggregator, config.home.id, patience_s))
    seen = await looking
    for name, device in config.home.devices.items():
        faults = [*seen[name].faults, *_unsafe(config, name)]
        found = [*(Finding(name, False, fault) for fault in faults), *_implausible(name, device, seen[name])]
        findings += found or [Finding(name, True, "{}", in_words(seen[name].readings))]
        findings += [Finding(name, False, warning) for warning in seen[name].warnings]
        findings += _without_currents(name, device, seen[name])
    findings += _found_by_writing(health or {}, seen)
    return findings + list(meter_direction(config.home.devices, seen))


def clock(now: datetime, synchronised: bool) -> Finding:
    if now.year < EARLIEST_YEAR or not synchronised:
        advice = "connect the box to the internet, and run: timedatectl set-ntp true"
        return Finding(
            "clock", False, f"says {now:%Y-%m-%d %H:%M} UTC, and is not set from the network; {advice}"
        )
    return Finding("clock", True, f"{now:%Y-%m-%d %H:%M} UTC")


def _synchronised() -> bool:
    """What the kernel says, whichever program sets the time. A zeroed request only reads."""
    adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)
    return adjtimex is None or adjtimex(ctypes.create_string_buffer(512)) != CLOCK_UNSYNCHRONISED


def device_file(path: Path) -> Finding:
    if not path.exists():
        usual = "plug it in, and look for its name under /dev/serial/by-id"
        advice = next((advice for start, advice in _MISSING.items() if path.name.startswith(start)), usual)
        return Finding(str(path), False, f"does not exist; {advice}")
    if not os.access(path, os.R_OK | os.W_OK):
        group = next(
            (each.gr_name for each in grp.getgrall() if each.gr_gid == path.stat().st_gid), "dialout"
        )
        return Finding(
            str(path), False, f"may not be opened; run: sudo adduser $USER {group}, and log in again"
        )
    return Finding(str(path), True, "can be opened")


async def _broker(broker: AggregatorSettings, gateway_id: str, patience_s: float) -> Finding:
    problems = asyncio.Queue[str]()
    # NATS wants an id that is this box's. With the agent's own, its waiting commands would be used up.
    session = Session(
        broker,
        [f"osb/v1/{gateway_id}/command"],
        lambda *_: None,
        on_lost=problems.put_nowait,
        client_id=f"doctor:{gateway_id}",
        keep_session=False,
    )
    running, failing = asyncio.create_task(session.run()), asyncio.create_task(problems.get())
    connecting = asyncio.create_task(session.until_connected())
    await asyncio.wait([connecting, failing], timeout=patience_s, return_when=asyncio.FIRST_COMPLETED)
    await asyncio.wait([failing], timeout=0.5)  # A subscription is refused a moment later.
    problem = failing.result() if failing.done() else None if session.connected else "does not answer"
    for task in running, failing, connecting:
        task.cancel()
    return _link(broker, problem)


def _link(broker: AggregatorSettings, problem: str | None) -> Finding:
    if problem:
        return Finding("aggregator", False, f"{problem}; check the network, url and certificates")
    return Finding("aggregator", True, broker.describe())


def _implausible(subject: str, device: DeviceSettings, seen: Seen) -> Iterator[Finding]:
    fault = partial(Finding, subject, False)
    essential = KINDS[device.kind].ESSENTIAL
    if essential and essential not in seen.readings and not seen.faults:
        yield fault(f"gives no {essential}, which a {device.kind} needs; add a driver that measures it")
    for name in seen.twice:
        yield fault(f'gets {name} from two drivers; put readings = ["{name}"] in the one that is right')
    for name, quantity in device.quantities().items():
        value = seen.readings.get(name)
        if value is None or quantity.low <= value <= quantity.high:
            continue
        if name == "power_w" and quantity.low <= -value <= quantity.high:
            words = f"power_w is {{}}, the wrong sign for a {device.kind}; set invert = true in its driver"
        else:
            words = f"{name} is {{}}, outside {quantity.low:g} to {quantity.high:g}; check unit and scale"
        yield fault(words, f"{value:g}")


def _without_currents(subject: str, device: DeviceSettings, seen: Seen) -> Iterator[Finding]:
    """No fault: the fuses are still kept, and some meters cannot do better."""
    wanted = isinstance(device, GridMeterSettings) and device.max_current_a
    if wanted and "power_w" in seen.readings and seen.readings.keys().isdisjoint(CURRENTS.values()):
        words = (
            "gives no currents, so to keep max_current_a the box assumes that all load may be on one phase"
        )
        yield Finding(subject, True, words)


def _found_by_writing(health: Mapping[str, Any], seen: Mapping[str, Seen]) -> Iterator[Finding]:
    """A timer that is refused shows only when it is written, which the doctor never does."""
    if "outlives_box" in health.get("faults", ()) and not any(each.warnings for each in seen.values()):
        words = "has found that a command would outlive the box; its page names the device, and what to do"
        yield Finding("agent", False, words)


def _unsafe(config: Config, name: str) -> Iterator[str]:
    for role, settings in config.wiring[name]:
        if role.kind in ("water_heater", "fridge") and getattr(settings, "normally_closed", None) is False:
            yield "would stay off if the box died; use the relay's NC contact, and set normally_closed = true"


def meter_direction(devices: Mapping[str, DeviceSettings], seen: Mapping[str, Seen]) -> Iterator[Finding]:
    """What the meter sees beside the known devices is the rest of the home, which cannot be negative."""
    powers = {name: seen[name].readings.get("power_w") for name in devices}
    meter = next((name for name, device in devices.items() if device.kind == "grid_meter"), None)
    if meter is None or (grid_w := powers.pop(meter)) is None:
        return
    if any(powers[name] is None for name in powers if devices[name].kind in ("pv", "battery")):
        return
    known_w = sum(-abs(w) if devices[name].kind == "pv" else w for name, w in powers.items() if w)
    if grid_w - known_w < -IMPOSSIBLE_W:
        sums = f"shows {grid_w:g} W while the devices add up to {known_w:g} W"
        if -grid_w - known_w >= -IMPOSSIBLE_W:
            advice = "turn its clamps round or set invert = true; or add the solar panels that are missing"
            yield Finding(meter, False, f"looks wired backwards: it {sums}; {advice}")
        else:
            yield Finding(meter, False, f"{sums}; check that it measures every phase, and each device's sign")
