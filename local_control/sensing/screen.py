"""Keeps absurd readings out, and lets old ones lapse."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from local_control.vocabulary import LOST, Value

# Sensors that report only on change can be quiet for over an hour and be healthy.
ON_CHANGE_S = 2 * 3600


@dataclass(frozen=True)
class Quantity:
    """What a sound reading looks like. A flow is a mean since the step before; a level holds now."""

    nature: Literal["flow", "level", "flag"]
    low: float = 0
    high: float = 1
    valid_s: float = ON_CHANGE_S
    jump: float = math.inf  # a larger change (twice that after a slot of silence) waits for a second reading


FLAG = Quantity("flag")


class Screen:
    """The plausibility check on the readings of one device."""

    def __init__(self, quantities: Mapping[str, Quantity]) -> None:
        self._quantities = quantities
        self._accepted: dict[str, tuple[float, Value]] = {}
        self._suspect: dict[str, Value] = {}

    def admit(self, time: float, raw: Mapping[str, object]) -> dict[str, Value]:
        """The sound ones among newly arrived readings."""
        fresh: dict[str, Value] = {}
        if isinstance(lost := raw.get(LOST), list):
            self._accepted = {name: kept for name, kept in self._accepted.items() if name not in lost}
        for name, quantity in self._quantities.items():
            value = _in_range(raw[name], quantity) if name in raw else None
            if value is not None and self._believable(time, name, value):
                self._accepted[name] = time, value
                fresh[name] = value
        return fresh

    def valid(self, time: float) -> dict[str, Value]:
        """The last sound value of each reading that has not lapsed."""
        return {
            name: value
            for name, (since, value) in self._accepted.items()
            if abs(time - since) <= self._quantities[name].valid_s
        }

    def _believable(self, time: float, name: str, value: Value) -> bool:
        suspect, jump = self._suspect.pop(name, None), self._quantities[name].jump
        if name not in self._accepted or (suspect is not None and abs(value - suspect) <= jump):
            return True
        since, before = self._accepted[name]
        if abs(value - before) <= jump * (1 + min(abs(time - since) / 900, 1)):
            return True
        self._suspect[name] = value
        return False


def _in_range(raw: object, quantity: Quantity) -> Value | None:
    if not isinstance(raw, int | float):
        return None
    if quantity.nature == "flag":
        return bool(raw) if raw in (0, 1) else None
    return float(raw) if not isinstance(raw, bool) and quantity.low <= raw <= quantity.high else None
