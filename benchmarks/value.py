"""A year of quarter hours through the four methods and the replay; and ten years read beside one."""

import resource
import tempfile
import time
from pathlib import Path

from common.files.meter import read_meter
from common.files.stamps import ReadingOptions
from common.files.table import read_table
from simulator.member import PLACE, ROOM, WATER, home_of
from simulator.value.example import write_example
from simulator.value.inputs import Period
from simulator.value.money import Assumptions
from simulator.value.study import Sources, Study

METHODS_S, METHODS_MIB, REPLAY_S, TEN_YEARS = 30, 300, 300, 12
DEVICES = {
    "battery": {"kind": "battery", "capacity_wh": 10_000, "max_charge_w": 5000, "max_discharge_w": 5000},
    "tank": {"kind": "water_heater", "rated_w": 2000, "volume_l": 200, "comfort": WATER},
    "pump": {"kind": "hvac", "room": "living_room", "rated_w": 2000, "comfort": ROOM},
}


def read_s(file: Path) -> float:
    began = time.process_time()
    read_meter(read_table(file), ReadingOptions(PLACE.zone))
    return time.process_time() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_example(one := Path(name, "one"))
        began, sources = time.monotonic(), Sources(one / "prices.csv", imbalance=one / "imbalance.csv")
        period = Period.of(
            read_meter(read_table(one / "meter.csv"), ReadingOptions(PLACE.zone)), PLACE, None, None
        )
        study = Study(period, home_of("home", DEVICES), sources, Assumptions())
        bound_eur = study.bounds_eur()["dual_supplier"].sum()
        methods_s, mib = time.monotonic() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"reading and the four methods: {methods_s:.1f} s, {mib:.0f} MiB", flush=True)
        began, run = time.monotonic(), study.replay()
        replay_s, share = time.monotonic() - began, study.achieved_eur(run)["dual_supplier"].sum() / bound_eur
        print(
            f"replay: {replay_s:.0f} s, reaching {share:.0%} of the bound, {run.outside_band_kh:.1f} "
            "Kh too cold"
        )
        write_example(ten := Path(name, "ten"), 10)
        one_s, ten_s = (min(read_s(folder / "meter.csv") for _ in range(3)) for folder in (one, ten))
    print(f"one year is read in {one_s:.2f} s, and ten in {ten_s / one_s:.1f} times that")
    if methods_s > METHODS_S or mib > METHODS_MIB or replay_s > REPLAY_S or ten_s > TEN_YEARS * one_s:
        raise SystemExit(f"missed: {METHODS_S} s and {METHODS_MIB} MiB, {REPLAY_S} s, and about ten times")


if __name__ == "__main__":
    main()
