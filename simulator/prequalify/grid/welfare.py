"""How the households have fared, against the targets that hold for every home."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggregator.congestion.blocks import runs
from local_control.arrays import Array
from simulator.member import OVERSHOOT_K
from simulator.prequalify.grid.street import STEP_S, History
from simulator.world import DAY_S, HOUR_S

MOST_KH_DAY = 0.1
MOST_COOLER_K = 0.4  # For a single day. A box makes up for a dear one on the days after it.
SHORTEST_RUN_S = 600


class Welfare(NamedTuple):
    """The first two are of the home that has fared worst."""

    discomfort_kh_day: float
    cooler_k: float  # its mean under the preferred temperature
    coldest_c: float
    warmest_c: float
    trips: int
    short_trips: int  # on which a car left short of its charge
    short_runs: int  # of a compressor

    @property
    def met(self) -> bool:
        comfortable = self.discomfort_kh_day <= MOST_KH_DAY and self.cooler_k <= MOST_COOLER_K
        return comfortable and not (self.short_trips or self.short_runs)

    def rows(self) -> dict[str, str]:
        return {
            "outside the comfort band, worst home": f"{self.discomfort_kh_day:.3f} Kh a day",
            "mean under the preferred, worst home": f"{self.cooler_k:.2f} K",
            "rooms": f"{self.coldest_c:.1f} to {self.warmest_c:.1f} °C",
            "cars that left short": f"{self.short_trips} of {self.trips}",
            "compressor runs that were too short": str(self.short_runs),
        }


def welfare_of(history: History, comfort: Mapping[str, float]) -> Welfare:
    rooms_c: Array = np.array(history.rooms_c)
    outside_k = np.maximum(
        np.maximum(comfort["min_c"] - rooms_c, rooms_c - comfort["max_c"] - OVERSHOOT_K), 0
    )
    # A run that the first or last step cuts off may have been any length.
    whole = (
        run
        for home in np.array(history.running).T
        for run in runs(home)
        if run.start and run.stop < len(home)
    )
    return Welfare(
        round(float(outside_k.mean(axis=0).max()) * DAY_S / HOUR_S, 4),
        round(comfort["preferred_c"] - float(rooms_c.mean(axis=0).min()), 3),
        round(float(rooms_c.min()), 2),
        round(float(rooms_c.max()), 2),
        len(history.trips),
        sum(history.trips),
        sum((run.stop - run.start) * STEP_S < SHORTEST_RUN_S for run in whole),
    )
