"""What the box has concluded about the people, so that they can see it."""

from typing import Any

import numpy as np
from typing_extensions import TypedDict

from local_control.gateway import Gateway
from local_control.kinds.curtailable import Curtailable
from local_control.kinds.device import Steered
from local_control.kinds.ev import Ev
from local_control.kinds.room_device import RoomDevice
from local_control.kinds.water_heater import WaterHeater
from local_control.learning.inputs import ForecastInputs
from local_control.learning.load_profile import by_quarter
from local_control.learning.taste import PARTS, Taste
from local_control.sensing.presence import EMPTY_CHANCE
from local_control.vocabulary import SLOTS_PER_DAY

NOTICEABLE_K, NOTICEABLE_LX, SHORTEST_ABSENCE_SLOTS = 0.15, 10, 4


class Habit(TypedDict):
    code: str
    device: str | None
    days: list[int]  # Monday is 0
    minutes: list[int]  # times of day
    amount: float


def habits(gateway: Gateway) -> list[Habit]:
    absences: dict[tuple[int, int], list[int]] = {}
    for day, chance in enumerate(gateway.household.presence.pattern.reshape(7, -1)):
        if len(empty := np.flatnonzero(chance < EMPTY_CHANCE)) >= SHORTEST_ABSENCE_SLOTS:
            absences.setdefault((round(empty[0] / 4) * 60, round((empty[-1] + 1) / 4) * 60), []).append(day)
    found = [
        Habit(code="empty", device=None, days=days, minutes=list(span), amount=0)
        for span, days in absences.items()
    ]
    inputs = gateway.household.inputs(gateway.clock.time or 0, gateway.price_weather)
    for device in gateway.household.steerable:
        found += [
            Habit(code=code, device=device.name, days=[], minutes=minutes, amount=amount)
            for code, minutes, amount in _of(device, inputs)
        ]
    return found


def _of(device: Steered[Any], inputs: ForecastInputs) -> list[tuple[str, list[int], float]]:
    if isinstance(device, RoomDevice):
        return [
            ("warmer" if k > 0 else "cooler", span, abs(k))
            for span, k in _parts(device.memory.taste, NOTICEABLE_K)
        ]
    if isinstance(device, Curtailable) and device.settings.light:
        return [
            ("light", span, device.settings.light.min_lx + lx)
            for span, lx in _parts(device.memory.taste, NOTICEABLE_LX)
        ]
    if isinstance(device, Ev) and device.model:
        return [("car", [15 * device.model.arrives, 15 * device.model.leaves], device.model.daily_wh / 1000)]
    if isinstance(device, WaterHeater):
        draws_k = device.model.draws_k(
            *(inputs.past(device.signal(name)) for name in ("temperature_c", "power_w"))
        )
        usual = by_quarter(inputs.past_quarters, np.nan_to_num(draws_k))
        nearby = np.max([np.roll(usual, shift) for shift in range(-8, 9)], axis=0)
        peaks = np.flatnonzero((usual == nearby) & (usual > 0.4 * usual.max()))
        if len(peaks) and np.isfinite(draws_k).sum() > 3 * SLOTS_PER_DAY:
            return [("hot_water", (15 * peaks).tolist(), 0)]
    return []


def _parts(taste: Taste, least: float) -> list[tuple[list[int], float]]:
    minutes = 24 * 60 // PARTS
    return [
        ([part * minutes, (part + 1) * minutes], offset)
        for part, offset in enumerate(taste.offsets)
        if abs(offset) >= least
    ]
