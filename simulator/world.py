"""What happens to a virtual home whatever the gateway does: weather, prices and the family's habits."""

import math
import random
from dataclasses import dataclass
from functools import lru_cache

HOUR_S, DAY_S = 3600, 86_400


@lru_cache(maxsize=16_384)
def _chance(seed: int, what: str, index: int) -> float:
    return random.Random(f"{seed} {what} {index}").random()


def _bump(hour: float, centre: float, width: float) -> float:
    return math.exp(-((((hour - centre + 12) % 24 - 12) / width) ** 2))


@dataclass(frozen=True)
class World:
    """Functions of time, the same for the same seed. The sun is highest at 11:30 UTC all year."""

    seed: int = 1
    mean_outdoor_c: float = 6.0
    family: int = 0  # Families share the weather and the prices, and not their habits.

    def _own(self, habit: str) -> str:
        return f"{habit} {self.family}" if self.family else habit

    def _hour(self, time: float) -> float:
        return (time / HOUR_S + 1) % 24

    def _drifting(self, what: str, time: float, period_s: float) -> float:
        """Smooth noise from -1 to 1."""
        index, part = divmod(time / period_s, 1)
        before, after = (_chance(self.seed, what, int(index) + step) for step in (0, 1))
        return 2 * (before + (after - before) * (1 - math.cos(math.pi * part)) / 2) - 1

    def outdoor_c(self, time: float) -> float:
        daily = math.cos(2 * math.pi * (self._hour(time) - 15) / 24)
        return self.mean_outdoor_c + 3.5 * daily + 3 * self._drifting("air", time, 1.5 * DAY_S)

    def irradiance_w_m2(self, time: float) -> float:
        height = max(math.cos(2 * math.pi * (self._hour(time) - 12.5) / 24), 0)
        return 650 * math.pow(height, 1.3) * (0.7 + 0.3 * self._drifting("clouds", time, 5 * HOUR_S))

    def spot_eur_kwh(self, time: float) -> float:
        hour = self._hour(time) // 1
        shape = 0.07 * _bump(hour, 8, 2) + 0.13 * _bump(hour, 18.5, 2.5) - 0.05 * _bump(hour, 13, 2.5)
        return 0.08 + shape + 0.02 * self._drifting("price", time // HOUR_S * HOUR_S, 3 * HOUR_S)

    def buy_eur_kwh(self, time: float) -> float:
        return 1.21 * self.spot_eur_kwh(time) + 0.12

    def load_w(self, time: float) -> float:
        hour = self._hour(time)
        awake = _bump(hour, 7.5, 1) + 0.4 * _bump(hour, 13, 3) + 1.5 * _bump(hour, 19, 2)
        kettle = _chance(self.seed, self._own("kettle"), int(time // 180)) < 0.02 * awake
        return (180 + 300 * awake) * (1 + 0.2 * self._drifting(self._own("load"), time, 600)) + 1800 * kettle

    def hot_water_w(self, time: float) -> float:
        """Heat drawn from the tank: a shower of ten minutes each morning and evening."""
        day, hour = int(time // DAY_S), self._hour(time)
        starts = (usual + _chance(self.seed, self._own(f"shower {usual}"), day) for usual in (6.5, 20.5))
        return 11_000 * any(start <= hour < start + 1 / 6 for start in starts)

    def frequency_hz(self, time: float) -> float:
        return round(
            50 + 0.03 * self._drifting("grid", time, 200) + 0.004 * self._drifting("hum", time, 3), 3
        )

    def indoors(self, time: float) -> dict[str, float]:
        """What a room sensor shows beside the temperature. On working days nobody is home from 8 to 17."""
        hour, working_day = self._hour(time), (time // DAY_S + 3) % 7 < 5
        home = not (working_day and 8 <= hour < 17)
        about = home and 6.5 <= hour < 23
        return {
            "motion": about and _chance(self.seed, "motion", int(time // 300)) < 0.7,
            "humidity_pct": round(48 + 6 * self._drifting("damp", time, 6 * HOUR_S)),
            "co2_ppm": round(450 + 300 * _bump(hour, 21, 4) + 200 * _bump(hour, 7, 1.5)),
            "illuminance_lx": round(max(0.6 * self.irradiance_w_m2(time), 180 * about)),
        }
