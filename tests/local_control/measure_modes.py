"""Prints the figures of docs/real-homes.md for batteries that take modes. It takes about ten minutes."""

import random

import numpy as np

from local_control.vocabulary import SLOT_S
from simulator.devices import Tank
from simulator.forecasts import forecasts
from simulator.real_devices import InverterHeatPump, Link, ModeBattery, RealBattery
from tests.support.bench import DAY_S, HOUR_S
from tests.support.real_homes import bill_eur, home_with, most_in_a_day

BATTERIES = {
    "no box": {"control": "mode"},
    "modes": {"control": "mode"},
    "modes, 12 a day": {"control": "mode", "changes_per_day": 12},
    "power": {},
}
DAYS = 6


def home(battery, solar, heating=False, **options):
    devices = {"battery": (RealBattery if battery == "power" else ModeBattery)(soc=0.1)}
    tables = {"battery": BATTERIES[battery]} | ({"solar": {}} if solar else {})
    if heating:
        devices |= {"heat_pump": InverterHeatPump(), "hot_water": Tank()}
        tables |= {"living_room": {}, "outside": {}}
    bench = home_with(devices, **tables, **options)
    bench.gateway.unproved = frozenset(devices if battery == "no box" else ())
    return bench


def bills():
    for solar, dynamic in (False, True), (True, True), (True, False):
        for battery in BATTERIES:
            bench = home(battery, solar, step_s=180)
            for _ in range(2 * DAYS):
                bench.inbox += forecasts(bench.plant.world, bench.time) if dynamic else []
                bench.run(DAY_S / 2)
            print(
                f"panels {solar}, dynamic prices {dynamic}, {battery}: {bill_eur(bench, dynamic) / DAYS:.2f} "
                f"EUR and {len(bench.commands) / DAYS:.1f} changes a day",
                flush=True,
            )


def deliveries():
    """An activation of one slot every two hours: up or down by turns, in full or in part."""
    for heating, battery in ((heating, each) for heating in (False, True) for each in [*BATTERIES][1:]):
        chance, rows = random.Random(1), []
        bench = home(battery, True, heating, step_s=20, links={"grid": Link(1, 2), "battery": Link(5)})
        for turn in range(48):
            bench.inbox += forecasts(bench.plant.world, bench.time)
            bench.run_until(bench.next_slot + 1.5 * HOUR_S - 60)
            start, side, share = bench.next_slot, ("up", "down")[turn % 2], chance.choice([1, 0.5])
            base_w, end_w = (bench.offered(f, start) for f in ("baseline_w", ("min_w", "max_w")[turn % 2]))
            if end_w != base_w:
                bench.activate(start, **{side: share})
            bench.run_until(start + SLOT_S - 1)
            asked_w, moved_w = (
                share * abs(end_w - base_w),
                np.sign(end_w - base_w) * (bench.grid_w(start) - base_w),
            )
            rows.append((abs(end_w - base_w), asked_w, min(moved_w, asked_w)))
        up, down = (np.mean(rows[side::2], axis=0) for side in (0, 1))
        print(
            f"heating {heating}, {battery}: offered {up[0]:.0f} W up and {down[0]:.0f} W down, delivered "
            f"{up[2] / up[1]:.1%} and {down[2] / down[1]:.1%}, at most {most_in_a_day(bench, 'battery')} "
            f"changes a day, faults {sorted({f for each in bench.messages['status'] for f in each.faults})}",
            flush=True,
        )


if __name__ == "__main__":
    deliveries()
    bills()
