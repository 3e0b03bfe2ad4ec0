"""Small homes whose devices have the habits of real ones."""

import numpy as np

from simulator.real_devices import Delay, Link, ModeBattery, RealBattery, RealCar
from tests.support.bench import DAY_S, START, Bench, home_of, plant_of

CAR = {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "ready_by": "07:00"}
HURRIED_CAR = CAR | {"capacity_wh": 500_000}


def hurried_car(**habits):
    return RealCar(**{"capacity_wh": 500_000, "soc": 0.1, "away_h": (0, 0), "delay": Delay(0)} | habits)


def home_with(devices, load_w=None, time=START, step_s=60, links=None, **tables):
    """`devices` are virtual ones by name. `load_w` is a number, or a function of the seconds so far."""
    home = home_of(*devices, **tables)
    plant = plant_of(home, time, **devices)
    plant.links = links or {}
    if load_w is not None:

        class Scripted(type(plant.world)):
            def load_w(self, now):
                return load_w(now - time) if callable(load_w) else load_w

        plant.world = Scripted()
    return Bench(home, plant, step_s=step_s)


def with_battery(load_w=400, step_s=60, late_s=0, every_s=0, **habits):
    battery = RealBattery(**{"delay": Delay(0)} | habits)
    return home_with(
        {"battery": battery}, load_w, step_s=step_s, links={"grid": Link(every_s, late_s)}
    ), battery


def with_mode_battery(load_w=400, others=None, habits=None, battery=None, **options):
    """`habits` are the virtual battery's, and `battery` holds further settings for the box."""
    plant = ModeBattery(**{"delay": Delay(0)} | (habits or {}))
    table = {"control": "mode", "charges_on_hold": plant.charges_on_hold} | (battery or {})
    return home_with({"battery": plant} | (others or {}), load_w, battery=table, **options)


def longest_s(bench, over):
    """The longest stretch of steps for whose true readings `over` holds."""
    longest = stretch = 0
    for (_, readings), (_, seconds, *_) in zip(
        bench.readings, (row for row in bench.trace if row[1]), strict=True
    ):
        stretch = (stretch + seconds) * over(readings)
        longest = max(longest, stretch)
    return longest


def starts(power_w):
    return int((np.diff((power_w > 100) * 1, prepend=0) > 0).sum())


def kwh(bench, name, since=0):
    """For a bench whose steps are all alike."""
    return bench.power_w(name, since).sum() * bench.step_s / 3.6e6


def delivered_share(bench, side):
    """Of a full activation of the next slot, as it is offered two minutes before."""
    bench.run_until(bench.next_slot + 840)
    start = bench.next_slot
    baseline_w, end_w = (
        bench.offered(field, start) for field in ("baseline_w", {"up": "min_w", "down": "max_w"}[side])
    )
    bench.activate(start, **{side: 1.0})
    bench.run_until(start + 900)
    return abs(end_w - baseline_w), (bench.grid_w(start) - baseline_w) / ((end_w - baseline_w) or 1)


def bill_eur(bench, dynamic=True):
    """At the world's prices or the fixed tariff, with the battery's wear, less what its charge is worth."""
    world, tariff, (times, seconds, grid_w, *_) = (
        bench.plant.world,
        bench.home.tariff,
        np.array(bench.trace).T,
    )
    prices = [
        (world.buy_eur_kwh(time), world.spot_eur_kwh(time))
        if dynamic
        else (tariff.buy_eur_kwh, tariff.sell_eur_kwh)
        for time in times
    ]
    bought_eur = (np.where(grid_w > 0, *np.transpose(prices)) * grid_w) @ seconds / 3.6e6
    given_kwh = np.maximum(-bench.power_w("battery"), 0) @ seconds[seconds > 0] / 3.6e6
    battery = bench.plant.battery
    return bought_eur + 0.01 * given_kwh - 0.2 * battery.soc * battery.capacity_wh / 1000


def most_in_a_day(bench, name):
    """The most commands that a device has had in any 24 hours."""
    times = np.array([time for time, _ in bench.commands_to(name)])
    return max((np.searchsorted(times, times + DAY_S, "right") - np.arange(len(times))).tolist(), default=0)
