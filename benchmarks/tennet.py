"""A pool of real cores follows a day's aFRR signal: a CSV of times and shares, up positive."""

import csv
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
from tqdm import tqdm

from aggregator.orders import Setpoint
from local_control.vocabulary import slot_of
from simulator.fleet import Fleet, pool_settings
from simulator.forecasts import forecasts
from simulator.member import ROOM, WATER, Kind, member_of
from simulator.parallel import each
from simulator.world import DAY_S, HOUR_S, World

HOMES, STEP_S, TARGET = 10, 4, 0.1
KIND = Kind(count=HOMES, heat_pump_w=1800, hot_water_l=200, solar_w=4000, battery_wh=8000)


def main(file: Path) -> None:
    with file.open() as opened:
        times, shares = np.array(
            [(datetime.fromisoformat(t).timestamp(), float(s)) for t, s in list(csv.reader(opened))[1:]]
        ).T
    start = float(times[0])
    members = each(
        member_of, [(KIND, number, World(), start - HOUR_S) for number in range(HOMES)], "learning"
    )
    fleet = Fleet(members, pool_settings(HOMES, afrr={"step_w": 100}))
    fleet.run_until(start, 10)
    rows = []
    for step in tqdm(range(DAY_S // STEP_S), disable=None):
        if step % (6 * HOUR_S // STEP_S) == 0:
            for member in members:
                member.step({}, forecasts(member.plant.world, fleet.time))
        share, bid = (
            float(shares[np.searchsorted(times, fleet.time, "right") - 1]),
            fleet.controller.bid(slot_of(fleet.time)),
        )
        setpoint = Setpoint(up_w=share * bid.up_w) if share > 0 else Setpoint(down_w=-share * bid.down_w)
        fleet.controller.follow(setpoint, fleet.time)
        fleet.dispatch()
        baselines_w = fleet.baselines_w
        delivered_w = (fleet.advance(STEP_S) - baselines_w).sum()
        homes = [
            (m.outside_band_k, m.plant.heat_pump.air_c, m.plant.hot_water.water_c, m.plant.heat_pump.running)
            for m in members
        ]
        rows.append((setpoint.change_w, delivered_w, bid.up_w, bid.down_w, *np.ravel(homes)))
    (asked_w, delivered_w, up_w, down_w), homes = (
        np.array(rows).T[:4],
        np.array(rows)[:, 4:].reshape(len(rows), HOMES, 4),
    )
    error = np.abs(delivered_w - asked_w).mean() / np.abs(asked_w).mean()
    runs_s = [np.diff(np.flatnonzero(np.diff(running))) * STEP_S for running in homes[..., 3].T]
    household = {
        "kelvin-hours outside the band": (homes[..., 0].sum(axis=0).max() * STEP_S / HOUR_S, 0.1),
        "kelvins below the preferred temperature": (
            ROOM["preferred_c"] - homes[..., 1].mean(axis=0).min(),
            0.3,
        ),
        "minutes of cold water": ((homes[..., 2] < WATER["min_c"] - 5).sum(axis=0).max() * STEP_S / 60, 5),
        "short cycles": (sum((run_s < 600 - STEP_S).sum() for run_s in runs_s), 0),
    }
    print(
        f"mean bid {up_w.mean():.0f} W up and {down_w.mean():.0f} W down; mean request "
        f"{np.abs(asked_w).mean():.0f} W"
    )
    print(f"mean error over mean request: {error:.3f}")
    for what, (worst, most) in household.items():
        print(f"{what}, in the worst home: {worst:.3f} (at most {most})")
    if error > TARGET or any(worst > most for worst, most in household.values()):
        raise SystemExit(f"missed: an error under {TARGET}, with the household's targets met")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
