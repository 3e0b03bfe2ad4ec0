"""The published test of a cap on a feeder: 40 houses with resistive heating, 30 cars and 5 solar roofs."""

import random
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from aggregator.congestion.seller import Seller
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, slot_of
from simulator.devices import Car
from simulator.fleet import pool_settings
from simulator.forecasts import forecasts
from simulator.parallel import each
from simulator.prequalify.grid.households import (
    UTC_OFFSET_H,
    Commuter,
    Habits,
    Household,
    ResistiveHeater,
    commuters_of,
)
from simulator.prequalify.grid.street import STEP_S, History, Street
from simulator.world import DAY_S, HOUR_S, World

HOUSES, LARGE_CARS, SMALL_CARS, ROOFS = 40, 20, 10, 5
IMPORT_W, EVENING_W, EXPORT_W, EVENING_H = 140_000, 90_000, 10_000, (16.5, 20.5)
OVER_SHARE, ALLOWED = 0.05, 4
COMFORT = {"min_c": 21.0, "preferred_c": 22.0, "max_c": 23.0}
ACCEPTABLE_K = 0.5  # beyond the band
DAYS = 3
START = 20_494 * DAY_S + (12 - UTC_OFFSET_H) * HOUR_S  # a February noon
NOTICE_S = HOUR_S  # Each day's caps are ordered this long before its noon.

# The publication gives no houses. These were fixed to peak near its 190 kW, before any box ran in them.
HOUSE_SIZES, FULL_SOC = (0.55, 0.85), 0.9
HABITS = Habits(leaves_h=(6, 8), returns_h=(16, 18), trip_soc=(0.13, 0.33))


@dataclass(frozen=True)
class SteadyWinter(World):
    """Its days differ by a kelvin or so, which keeps every seed near the published peak."""

    def outdoor_c(self, time: float) -> float:
        return super().outdoor_c(time) - 2 * self._drifting("air", time, 1.5 * DAY_S)


@dataclass(frozen=True)
class Outcome:
    forecast_error: float
    alone_w: Array  # by slot, with no box
    history: History

    @property
    def capped_w(self) -> Array:
        return np.asarray(self.history.slots_w.sum(axis=1))


def households(seed: int) -> list[Household]:
    chance = random.Random(f"cap {seed}")
    sizes = np.linspace(*HOUSE_SIZES, HOUSES).tolist()
    commuters: list[Commuter | None] = [
        *commuters_of([Car(25_000, 11_000, soc=FULL_SOC, full_soc=FULL_SOC)] * LARGE_CARS, HABITS, chance),
        *commuters_of([Car(14_000, 3300, soc=FULL_SOC, full_soc=FULL_SOC)] * SMALL_CARS, HABITS, chance),
    ]
    commuters += [None] * (HOUSES - len(commuters))
    roofs_w = [6000] * ROOFS + [0] * (HOUSES - ROOFS)
    chance.shuffle(commuters)
    chance.shuffle(roofs_w)
    return [
        Household(
            number, ResistiveHeater(1, 10_000, COMFORT["preferred_c"], house_size=size), COMFORT, car, roof_w
        )
        for number, (size, car, roof_w) in enumerate(zip(sizes, commuters, roofs_w, strict=True))
    ]


def import_limits_w(slots: range) -> Array:
    hours = (np.array(slots) * SLOT_S / HOUR_S + UTC_OFFSET_H) % 24
    return np.where((EVENING_H[0] <= hours) & (hours < EVENING_H[1]), EVENING_W, IMPORT_W).astype(float)


def shares_of_cap(first: int, powers_w: Array) -> Array:
    """Of the cap on import or on export, in each slot from `first`."""
    return np.maximum(powers_w / import_limits_w(range(first, first + len(powers_w))), -powers_w / EXPORT_W)


def non_deliveries(first: int, powers_w: Array) -> int:
    """Quarter hours more than 5 % over a cap. The first one of each local day is excepted."""
    slots, over = range(first, first + len(powers_w)), shares_of_cap(first, powers_w) > 1 + OVER_SHARE
    days = (np.array(slots) * SLOT_S + UTC_OFFSET_H * HOUR_S) // DAY_S
    return int(over.sum()) - len(set(days[over].tolist()))


def eta(rooms_c: Array) -> float:
    """0 if every room stayed in its band; 1 if all were at the edge of what is acceptable, or past it."""
    outside_k = np.maximum(np.maximum(COMFORT["min_c"] - rooms_c, rooms_c - COMFORT["max_c"]), 0)
    return float(np.sqrt(np.mean(np.minimum(outside_k / ACCEPTABLE_K, 1) ** 2)))


def left_alone_w(household: Household, world: World, days: int) -> list[float]:
    (plant := household.plant(world, START - DAY_S)).run_until(START)
    powers_w = []
    for end in range(START + SLOT_S, START + days * DAY_S + 1, SLOT_S):
        plant.run_until(end)
        powers_w.append(plant.true_readings["grid"]["power_w"])
    return powers_w


def wrong_forecasts(world: World, time: float, error: float) -> list[dict[str, Any]]:
    """The need for heat and the sun are each off by that share, as a root mean square, for hours on end."""
    prices, weather = forecasts(world, time)
    chance, hours = np.random.default_rng([world.seed, int(time)]), np.arange(len(weather["outdoor_c"]))
    cold, sun = (np.interp(hours, hours[::6], chance.normal(size=len(hours[::6]))) for _ in range(2))
    cold, sun = (1 + error * each / np.sqrt(np.mean(each**2)) for each in (cold, sun))
    below_k = COMFORT["preferred_c"] - np.array(weather["outdoor_c"])
    weather["outdoor_c"] = (COMFORT["preferred_c"] - below_k * cold).round(1).tolist()
    weather["irradiance_w_m2"] = np.clip(weather["irradiance_w_m2"] * sun, 0, 1200).round().tolist()
    return [prices, weather]


def _order_a_day(street: Street, first: int) -> None:
    slots = range(first, first + SLOTS_PER_DAY)
    limits_w = import_limits_w(slots), np.full(len(slots), float(EXPORT_W))
    Seller(street.controller, "feeder").limit(f"day-{first}", slots, *limits_w, street.time)


def run(seed: int, forecast_error: float, days: int = DAYS) -> Outcome:
    world, homes, begin = SteadyWinter(seed), households(seed), START - NOTICE_S - SLOT_S
    alone_w = np.sum(each(left_alone_w, [(home, world, days) for home in homes], "left alone"), 0, float)
    members = each(Household.member, [(home, world, begin) for home in homes], "learning")
    with closing(Street(members, pool_settings(len(homes), groups={"feeder": ["*"]}))) as street:
        for time in tqdm(range(begin, START + days * DAY_S, STEP_S), "days", leave=False, disable=None):
            if (time - begin) % DAY_S == 0:
                street.tell(wrong_forecasts(world, time, forecast_error))
            if (time + NOTICE_S - START) % DAY_S == 0 and time + NOTICE_S < START + days * DAY_S:
                _order_a_day(street, slot_of(time + NOTICE_S))
            if time == START:
                street.history = History()
            street.step()
    return Outcome(forecast_error, alone_w, street.history)
