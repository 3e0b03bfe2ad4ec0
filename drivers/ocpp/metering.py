"""Reads the meter values of either version."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from drivers.ocpp.link import Payload, table, tables, whole

POWER, ENERGY, CURRENT, SOC = "Power.Active.Import", "Energy.Active.Import.Register", "Current.Import", "SoC"
EXPORT = "Power.Active.Export"
UNITS = {
    POWER: {"w": 1, "kw": 1000},
    EXPORT: {"w": 1, "kw": 1000},
    ENERGY: {"wh": 1, "kwh": 1000},
    CURRENT: {"a": 1},
    SOC: {"percent": 1},
}
TOTAL = ""
PHASES = {"": TOTAL} | {name: name[:2] for name in ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")}
CHARGING_A, IN_USE_A = 4, 1
SHORTEST_SPAN_S = 10  # for a power from two energies, whose times are in whole seconds

ByPhase: TypeAlias = Mapping[str, float]


class Sample(NamedTuple):
    """What a meter showed at one time."""

    power_w: float | None
    energy_wh: float | None
    soc: float | None
    phases: int | None  # how many the car is using


def read_sample(meter_value: Payload, voltage_v: float, inlet: bool = True) -> Sample:
    """`inlet` says whether a meter at the charger's inlet is taken, where there is none at its outlet."""
    found: dict[str, dict[str, float]] = {measurand: {} for measurand in UNITS}
    for value in tables(meter_value.get("sampledValue")):
        measurand, phase = str(value.get("measurand") or ENERGY), PHASES.get(str(value.get("phase") or ""))
        if measurand not in UNITS or phase is None or (number := _number(value, measurand)) is None:
            continue
        if value.get("location") != "Inlet":
            found[measurand][phase] = number
        elif inlet:
            found[measurand].setdefault(phase, number)
    currents_a, power_w, energy_wh = _phased(found[CURRENT]), _total(found[POWER]), _total(found[ENERGY])
    phases = _phases_used(currents_a or [w / voltage_v for w in _phased(found[POWER])], power_w, voltage_v)
    if power_w is not None:
        power_w -= _total(found[EXPORT]) or 0
    elif len(currents_a) == 3 or (currents_a and energy_wh is None):
        power_w = sum(currents_a) * voltage_v
    percent = found[SOC].get(TOTAL, 0)  # chargers that cannot ask the car give 0
    return Sample(power_w, energy_wh, percent / 100 if 0 < percent <= 100 else None, phases)


def _number(value: Payload, measurand: str) -> float | None:
    measure = table(value.get("unitOfMeasure"))
    unit = str(value.get("unit") or measure.get("unit") or "wh").lower()
    # "Wh" is the standard's default for every measurand, and so says nothing.
    scale = 1 if unit == "wh" else UNITS[measurand].get(unit)
    exponent = whole(measure.get("multiplier", 0))
    if scale is None or exponent is None or abs(exponent) > 9 or value.get("format") == "SignedData":
        return None
    with suppress(ValueError):
        if math.isfinite(number := float(str(value.get("value"))) * scale * 10.0**exponent):
            return number
    return None


def _phased(values: ByPhase) -> list[float]:
    return [value for phase, value in values.items() if phase != TOTAL]


def _total(values: ByPhase) -> float | None:
    """A total of 0 beside phases that are not is a total that was never filled in."""
    return values.get(TOTAL) or sum(values.values()) if values else None


def _phases_used(currents_a: list[float], power_w: float | None, voltage_v: float) -> int | None:
    if max(currents_a, default=0) < CHARGING_A:
        return None
    if len(currents_a) == 3:
        return sum(current_a > IN_USE_A for current_a in currents_a)
    # The phases that it does not mention may be in use too.
    return round(min(max(power_w / voltage_v / max(currents_a), 1), 3)) if power_w else None


class EnergyRate:
    """The power of a charger that only counts energy, perhaps in coarse steps."""

    def __init__(self) -> None:
        self._first_wh: float | None = None
        self._step: tuple[float, float, float] | None = None  # when the count last moved: time, to, and by
        self._power_w: float | None = None

    def power_w(self, time: float, energy_wh: float) -> float | None:
        if self._step is None:
            # The first count may be about to move, so time is taken from when it does.
            if self._first_wh is not None and energy_wh > self._first_wh:
                self._step = time, energy_wh, energy_wh - self._first_wh
            self._first_wh = energy_wh
            return None
        since, before_wh, step_wh = self._step
        if energy_wh < before_wh or time < since:
            self._first_wh, self._step, self._power_w = energy_wh, None, None
        elif time - since < SHORTEST_SPAN_S:
            return None
        elif energy_wh > before_wh:
            self._power_w = (energy_wh - before_wh) * 3600 / (time - since)
            self._step = time, energy_wh, energy_wh - before_wh
        elif self._power_w is not None:
            self._power_w = min(self._power_w, step_wh * 3600 / (time - since))
        return self._power_w
