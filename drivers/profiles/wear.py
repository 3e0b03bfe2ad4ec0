"""Counts the writes to registers that wear, day by day and through restarts."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from drivers.part import Part
from drivers.profiles.device import DAY_S
from drivers.profiles.profile import ProfileRegister
from drivers.profiles.steering import UnitError


def today() -> int:
    return int(time.time() // DAY_S)


class Wear:
    def __init__(self, part: Part[Any], registers: Mapping[str, ProfileRegister]) -> None:
        self._part, self._registers = part, registers

    def allow(self, writes: Mapping[str, int]) -> None:
        """Raises `UnitError` if that many more would pass a register's budget."""
        counts = self._counts()
        for name, more in sorted(writes.items()):
            register = self._registers[name]
            if register.stored and counts.get(str(register.place), 0) + more > register.writes_per_day:
                raise UnitError(
                    f"its register {name} has had today's {register.writes_per_day} writes; "
                    "to spare its memory, it is left to its own control until midnight UTC"
                )

    def count(self, names: Iterable[str], writes: int) -> None:
        counts = self._counts()
        if places := [str(self._registers[name].place) for name in names if self._registers[name].stored]:
            counts |= {place: max(counts.get(place, 0) + writes, 0) for place in places}
            self._part.remember(wear={"day": today(), "writes": counts})

    def _counts(self) -> dict[str, int]:
        kept = self._part.memory.get("wear", {})
        return dict(kept["writes"]) if kept.get("day") == today() else {}
