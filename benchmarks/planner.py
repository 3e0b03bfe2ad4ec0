"""The optimiser, and a whole slot, beside EMHASS's optimiser; and how planning grows with the home.

Usage: python -m benchmarks.planner [PYTHON], where PYTHON is an interpreter that has EMHASS.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.slot import whole_slot_s
from local_control.arrays import leaky_sum
from local_control.kinds.appliance import ApplianceHorizonModel
from local_control.kinds.battery_model import BatteryHorizonModel, BatterySettings
from local_control.kinds.ev_model import EvHorizonModel, EvSettings
from local_control.learning.room import Drive, RoomModel, fit_room
from local_control.models.curtailment import CurtailmentModel
from local_control.models.power_range import Heater
from local_control.models.thermal import Needs, ThermalDynamics, ThermalHorizonModel
from local_control.scheduling.optimiser import Limit, Problem, cheapest

SLOTS, DAYS, ON_OFF_DAYS = 96, 8, 2
HOME = {
    "fuse_w": 17_000,
    "battery": {"wh": 10_000, "w": 5000, "min_soc": 0.1, "max_soc": 0.95, "soc": 0.5},
    "room": {"w": 3000.0, "heat_k_h": 1.5, "loss_per_h": 0.04, "start_c": 21.0, "min_c": 20.0, "max_c": 23.0},
    "car": {"wh": 18_500, "min_w": 1380.0, "max_w": 7400.0, "first": 24, "end": 76},
    "washer": {"w": 2000.0, "slots": 8},
}
HOURS = np.append(1e-9, np.full(SLOTS, 0.25))  # our plans begin with a slot in progress


def day(seed):
    """From noon in March: two price peaks, a sunny afternoon, and a cold night."""
    noise, hour = np.random.default_rng(seed), (12 + np.arange(SLOTS) / 4) % 24

    def around(middle, width):
        return np.exp(-(((hour - middle) / width) ** 2))

    market = (
        0.08
        + 0.07 * around(8, 1.5)
        + 0.12 * around(19, 2)
        - 0.05 * around(13, 2.5)
        + noise.normal(0, 0.008, SLOTS)
    )
    return {
        "buy": market + 0.15,
        "sell": market,
        "pv_w": 4000 * np.maximum(np.sin(np.pi * (hour - 7) / 11.5), 0) * noise.uniform(0.8, 1, SLOTS),
        "load_w": 300 + 600 * around(7.5, 1) + 1200 * around(18.5, 1.5) + noise.uniform(0, 150, SLOTS),
        "outdoor_c": 5 + 4 * np.sin(np.pi * (hour - 9) / 12),
    }


@dataclass(frozen=True)
class EndsAsItBegan(BatteryHorizonModel):
    """EMHASS fixes the last charge, where the product gives it a value."""

    def add_to(self, programme, conditions):
        (charge, _), (discharge, _) = power = super().add_to(programme, conditions)
        efficiency = self.settings.efficiency
        programme.rows([(charge[None], efficiency), (discharge[None], -1 / efficiency)], 0, 0)
        return power


def room_c(series, heat_w):
    room = HOME["room"]
    gain = np.append(
        0, (room["loss_per_h"] * series["outdoor_c"] + room["heat_k_h"] * heat_w / room["w"]) / 4
    )
    gain[0] = room["start_c"]
    return leaky_sum(gain, 1 - room["loss_per_h"] / 4)


def devices(series, on_off, shift=0):
    battery, room, car, washer = (HOME[name] for name in ("battery", "room", "car", "washer"))
    # EMHASS bounds the temperature at each slot's start, so not after the last.
    band = np.append(np.full(SLOTS, room["min_c"]), 0), np.full(SLOTS + 1, room["max_c"])
    dynamics = ThermalDynamics(
        1,
        room_c(series, 0)[:, None],
        np.array([[1 - room["loss_per_h"] / 4]]),
        np.array([room["heat_k_h"] / 4]),
        np.ones(SLOTS + 1),
    )
    storage = BatterySettings(
        kind="battery",
        capacity_wh=battery["wh"],
        max_charge_w=battery["w"],
        max_discharge_w=battery["w"],
        min_soc=battery["min_soc"],
        max_soc=battery["max_soc"],
        wear_eur_kwh=0,
        reserve_soc=0,
        reserve_power=0,
    )
    charger = EvSettings(
        kind="ev", capacity_wh=60_000, min_charge_w=car["min_w"], max_charge_w=car["max_w"], efficiency=1
    )
    stay = ((car["first"] + 1 + shift, car["end"] + 1, car["wh"]),)
    sun_w, slots = np.append(0, series["pv_w"]), np.arange(SLOTS + 1)
    return {
        "room": ThermalHorizonModel(
            Heater(room["w"], False, 900, 0, 0),
            0,
            1e-6,
            dynamics,
            Needs(band, band, (0, 0)),
            least_duty=int(on_off),
        ),
        "battery": EndsAsItBegan(storage, battery["soc"], 0, HOURS),
        "car": EvHorizonModel(charger, car["max_w"], 0.5, 0, HOURS, 0, 0, 0, stay),
        "washer": ApplianceHorizonModel(
            np.zeros(SLOTS + 1),
            np.full(washer["slots"], washer["w"]),
            1.0 * (slots > 0) * (slots <= SLOTS + 1 - washer["slots"]),
        ),
        "pv": CurtailmentModel(1, 0, sun_w, sun_w, 0),
    }


def plan(series, on_off, copies=1):
    """From the arrays to the schedules, with nothing kept from the plan before."""
    began, fuse_w = time.process_time(), np.full(SLOTS + 1, HOME["fuse_w"] * copies, float)
    horizon_models = {
        f"{name}{copy or ''}": each
        for copy in range(copies)
        for name, each in devices(series, on_off, copy).items()
    }
    rest_w, buy, sell = (
        np.append(0, each)
        for each in (copies * (series["load_w"] - series["pv_w"]), series["buy"], series["sell"])
    )
    solution = cheapest(
        horizon_models, Problem(rest_w, buy, sell, fuse_w, np.zeros(SLOTS + 1), [Limit(-fuse_w, fuse_w, 100)])
    )
    cpu_s, schedules = (
        time.process_time() - began,
        {name: each[1:] for name, each in solution.schedules.items()},
    )
    check(series, schedules, on_off)
    return {"cpu_s": cpu_s, "grid_w": rest_w[1:] + sum(schedules.values())}


def check(series, schedules, on_off):
    """The plan keeps every rule that EMHASS was given."""
    battery, room, car, washer = (HOME[name] for name in ("battery", "room", "car", "washer"))
    air_c, charge_w, stored_w = room_c(series, schedules["room"])[:-1], schedules["car"], schedules["battery"]
    assert room["min_c"] - 1e-3 <= air_c.min() <= air_c.max() <= room["max_c"] + 1e-3, air_c
    assert not on_off or set(schedules["room"].round()) <= {0, room["w"]}
    assert charge_w[car["first"] : car["end"]].sum() / 4 >= car["wh"] - 1
    assert ((charge_w < 0.01) | (charge_w > car["min_w"] - 0.01)).all()
    running = np.flatnonzero(schedules["washer"] > washer["w"] - 0.01)
    assert len(running) == np.ptp(running) + 1 == washer["slots"]
    soc = (
        battery["soc"]
        + np.cumsum(np.where(stored_w > 0, stored_w * 0.95, stored_w / 0.95)) / 4 / battery["wh"]
    )
    assert battery["min_soc"] - 1e-4 <= soc.min() <= soc.max() <= battery["max_soc"] + 1e-4
    assert abs(soc[-1] - battery["soc"]) < 1e-4


def bill_eur(series, result):
    grid_w = np.array(result["grid_w"])
    return grid_w @ np.where(grid_w > 0, series["buy"], series["sell"]) / 4000


def compare(python, on_off):
    """Gives the median CPU time of each optimiser. The first day warms both up, and is not counted."""
    days = [day(seed) for seed in range(1 + (ON_OFF_DAYS if on_off else DAYS))]
    rows = {"OSB": [plan(series, on_off) for series in days]}
    if python:
        task = {
            "home": HOME,
            "on_off": on_off,
            "days": [{k: v.tolist() for k, v in each.items()} for each in days],
        }
        command = [python, Path(__file__).with_name("emhass_peer.py")]
        peer = json.loads(
            subprocess.run(
                command, input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=True
            ).stdout
        )
        rows[f"EMHASS {peer['version']}"] = peer["days"]
    print("On/off heat pump" if on_off else "Modulating heat pump")
    cpu_s = [np.median([each["cpu_s"] for each in results[1:]]) for results in rows.values()]
    bills = [
        np.array([bill_eur(*pair) for pair in zip(days, results, strict=True)])[1:]
        for results in rows.values()
    ]
    for name, seconds, each in zip(rows, cpu_s, bills, strict=True):
        print(f"  {name:14} {1000 * seconds:9.1f} ms   {each.mean():.4f} EUR a day")
    if python:
        print(
            f"  1/{cpu_s[1] / cpu_s[0]:.0f} of the CPU; "
            f"the bill differs by {np.round(100 * (bills[0] / bills[1] - 1), 2).tolist()} %"
        )
    return cpu_s


def fitting_s(days):
    noise, count = np.random.default_rng(1), days * 96
    hour, duty = np.arange(count) / 4 % 24, 1.0 * (noise.random(count // 4) < 0.4).repeat(4)
    outdoor_c = 5 + 4 * np.sin(np.pi * (hour - 9) / 12)
    air_c = 20 + leaky_sum(0.5 * (duty - 0.4) + 0.01 * (outdoor_c - 5), 0.9) + noise.normal(0, 0.05, count)
    began = time.process_time()
    fit_room(RoomModel(), air_c, Drive(1, 0.25, duty, outdoor_c, np.zeros(count), hour), days)
    return time.process_time() - began


def main():
    python = sys.argv[1] if sys.argv[1:] else None
    _, *peer_s = compare(python, on_off=False)
    slot_s = whole_slot_s()
    beside = "".join(f": 1/{each / slot_s:.0f} of EMHASS's optimiser alone" for each in peer_s)
    print(f"A whole slot of OSB, {1000 * slot_s:.0f} ms{beside}")
    compare(python, on_off=True)
    one, ten = (
        np.median([plan(day(seed), True, copies)["cpu_s"] for seed in range(5)]) for copies in (1, 10)
    )
    print(f"5 devices {1000 * one:.0f} ms, 50 devices {1000 * ten:.0f} ms: {ten / one:.1f} times")
    one, ten = (min(fitting_s(days) for _ in range(3)) for days in (21, 210))
    print(f"room fit on 21 days {1000 * one:.0f} ms, on 210 days {1000 * ten:.0f} ms: {ten / one:.1f} times")


if __name__ == "__main__":
    main()
