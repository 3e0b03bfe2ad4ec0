"""One look at every device, through the same drivers that `osb run` uses."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from agent.config import Config
from agent.devices import Devices
from local_control.vocabulary import Value

LINGER_S = 0.3  # for a device that spreads its readings over several messages


@dataclass(frozen=True)
class Seen:
    """What one device answered."""

    readings: dict[str, Value]
    faults: list[str]
    twice: list[str]  # readings that more than one of its drivers gave
    warnings: Sequence[str] = ()


async def glance(config: Config, patience_s: float) -> dict[str, Seen]:
    devices = Devices(config.wiring, {}, glance=True)
    running = asyncio.create_task(devices.run())
    waiting = [asyncio.create_task(part.heard.wait()) for part in devices.parts]
    if waiting:
        await asyncio.wait(waiting, timeout=patience_s)
    await asyncio.sleep(LINGER_S)
    seen = {}
    for name, values in devices.values.items():
        parts = [part for part in devices.parts if part.role.device == name]
        silence = f"sent nothing in {patience_s:g} s; check that it is on, and that this is right: "
        faults = [part.fault if part.heard.is_set() else silence + part.settings.describe() for part in parts]
        seen[name] = Seen(
            {key: v for key, v in values.items() if isinstance(v, int | float) and abs(v) < math.inf},
            list(dict.fromkeys(filter(None, faults))),
            [key for key in values if sum(key in part.values for part in parts) > 1],
            [part.warning for part in parts if part.warning],
        )
    for task in running, *waiting:
        task.cancel()
    await asyncio.wait([running, *waiting])
    return seen


def in_words(readings: Mapping[str, Value]) -> str:
    words = (
        f"{name} = {str(v).lower() if isinstance(v, bool) else f'{v:.7g}'}" for name, v in readings.items()
    )
    return ", ".join(words) or "no readings"
