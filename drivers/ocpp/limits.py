"""From the watts that the core allows to the amperes that a charger takes."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from drivers.part import Role

LEAST_A = 6  # no car can be offered less, by IEC 61851
USUAL_MOST_A = 32  # of a charger for a home
USUAL_VOLTAGE_V = 230
NAME_PLATE_ROUNDING = 1.01  # an "11 kW" charger gives 3 x 16 A, which is 11,040 W
HOUSEHOLD_A = 16  # of each fuse, the least that is left to the home: one circuit at its full load


class Limit(NamedTuple):
    current_a: int
    phases: int


@dataclass(frozen=True)
class Rating:
    """What the configuration says of one connector."""

    least_w: float
    most_w: float
    phases: int
    voltage_v: float
    discharges: bool

    @classmethod
    def of(cls, role: Role) -> Self:
        voltage_v = role.connection.get("voltage_v", USUAL_VOLTAGE_V)
        least_w, most_w = role.ratings.get("min_charge_w", 0), role.ratings.get("max_charge_w", 0)
        three = most_w > 1.05 * USUAL_MOST_A * voltage_v or least_w > 2.5 * LEAST_A * voltage_v
        phases = len(role.ratings.get("phases") or ()) or (3 if three else 1)
        return cls(least_w, most_w, phases, voltage_v, bool(role.ratings.get("max_discharge_w")))

    @property
    def most_a(self) -> int:
        return max(self.current_a(self.most_w, self.phases, math.inf), LEAST_A)

    def power_w(self, current_a: float, phases: int) -> float:
        return current_a * phases * self.voltage_v

    def current_a(self, power_w: float, phases: int, most_a: float) -> int:
        """Rounded down. Only the least that the core asks for is rounded up, so that it does charge."""
        allowed_w = self.most_w * NAME_PLATE_ROUNDING if power_w >= round(self.most_w) else power_w
        current_a = math.floor(min(allowed_w / self.power_w(1, phases), most_a))
        if current_a >= LEAST_A:
            return current_a
        return LEAST_A if power_w > 0 and power_w >= math.floor(self.least_w) else 0


def fallback_a(role: Role, place: int, chargers: int) -> int:
    """A current that needs nobody to watch the fuse. `place` counts the `chargers` that share it, from 0."""
    rating, connection = Rating.of(role), role.connection
    if "max_import_w" not in connection:
        return LEAST_A
    import_a = connection["max_import_w"] / rating.voltage_v
    fuse_a = connection.get("max_current_a") or import_a / 3
    if place and (place + 1) * LEAST_A > (connection.get("max_current_a") or import_a):
        return 0  # the chargers alone would blow it
    room_a = min(fuse_a - HOUSEHOLD_A, fuse_a / 2, import_a / 2 / rating.phases)
    return max(int(room_a / chargers), LEAST_A)
