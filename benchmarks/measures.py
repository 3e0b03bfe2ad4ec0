"""What Linux knows about a running process, and a history to give it."""

import os
import re
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from agent.storage.store import Store
from local_control.journal import Record
from local_control.sensing.history import KEPT_SLOTS
from local_control.vocabulary import SLOT_S, slot_of
from simulator.home import VirtualHome


def peak_mib(pid: int) -> float:
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def percentiles(seconds: list[float]) -> str:
    middle, high, most = 1000 * np.percentile(seconds, [50, 95, 100])
    return f"p50 {middle:5.1f}   p95 {high:5.1f}   max {most:5.1f} ms"


def fill_history(state: Path) -> None:
    """As many weeks as the agent keeps, so that learning takes its full time and memory."""
    slots = range(slot_of(time.time()) - KEPT_SLOTS, slot_of(time.time()))
    plant, records = VirtualHome(slots[0] * SLOT_S), []
    for slot in slots:
        readings = plant.run_until((slot + 1) * SLOT_S)
        row = {
            "grid_w": readings["grid"]["power_w"],
            "load_w": plant.world.load_w(plant.time),
            "outdoor_c": readings["outside"]["temperature_c"],
            "room.temperature_c": readings["living_room"]["temperature_c"],
            "heat_pump.power_w": readings["heat_pump"]["power_w"],
            "boiler.power_w": readings["hot_water"]["power_w"],
            "boiler.temperature_c": readings["hot_water"]["temperature_c"],
        }
        records.append(Record("history", str(slot), row))
    with closing(Store(state)) as store:
        store.write(records)
