"""The books' cost: the disk that a slot of aFRR takes, and the time to settle a year."""

import json
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.database.lines import DELIVERY, Line
from aggregator.orders import Setpoint
from aggregator.settings import Pay
from aggregator.settlement import payments, review
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, iso, slot_of
from simulator.fleet import pool_settings
from tests.support.pool import NOON, offer, report
from tests.support.postgres import PostgresServer

HOMES, REPORTS_A_DAY, TARGET_S, LINEAR = 1000, 8, 60, 1.25
RECORDED_HOMES = 10_000
ZONE = pool_settings(1).pool.zone


def settle_s(folder: Path, homes: int, database: str | None) -> float:
    """A year of reports that have been checked, as the running pool does when they come."""
    random, first = np.random.default_rng(0), slot_of(NOON) - 365 * SLOTS_PER_DAY
    with closing(Books(folder, database, f"p{homes}")) as books:
        for home in range(homes):
            slots = first + np.sort(random.choice(365 * SLOTS_PER_DAY, 365 * REPORTS_A_DAY, replace=False))
            asked, missed = (
                random.integers(0, 80_000, (2, len(slots))),
                random.integers(0, 3000, (2, len(slots))),
            )
            energies = np.vstack([asked, asked - missed, missed, 0 * missed]).T.tolist()
            indices = random.random((len(slots), 4)).round(4).tolist()
            lines = (
                (
                    f"home-{home}",
                    slot,
                    DELIVERY,
                    "",
                    None,
                    *wh,
                    *each[:2],
                    0,
                    0,
                    0,
                    *each[2:],
                    4.0,
                    "commands and telemetry",
                    0,
                )
                for slot, wh, each in zip(slots.tolist(), energies, indices, strict=True)
            )
            books.engine.insert("due", Line._fields, lines)
        books.commit()
        began = time.perf_counter()
        run = payments.settle_until(books, slot_of(NOON), Pay(), ZONE, NOON)
        assert run
        assert (run.members, run.reports) == (homes, homes * 365 * REPORTS_A_DAY)
        took_s = time.perf_counter() - began
    print(f"{'PostgreSQL' if database else 'SQLite'}, {homes} homes: {run.reports} reports in {took_s:.1f} s")
    return took_s


def disk(folder: Path) -> None:
    """One whole slot in which every home follows a new setpoint every 4 s, with noise on every meter."""
    random, names = np.random.default_rng(0), [f"home-{n}" for n in range(RECORDED_HOMES)]
    books, slowest_s = Books(folder), 0.0
    books.put_by_slot("afrr", {slot_of(NOON): [1000 * len(names), 0.1] * 2})
    pool = PoolController(pool_settings(len(names), afrr={}), books, NOON)
    homes = {name: random.integers(200, 3000, 3).tolist() for name in names}
    for name, (baseline_w, up_w, down_w) in homes.items():
        told = offer(NOON, "o", baseline_w, up_w, down_w, price=round(random.uniform(0.02, 0.1), 4))
        pool.hear(name, "offer", json.dumps(told).encode(), NOON)
    changes_w, sums, ids = (
        dict.fromkeys(names, 0.0),
        {name: [0.0, 0.0] for name in names},
        {name: [] for name in names},
    )
    for now in np.arange(NOON, NOON + SLOT_S + 40, 4).tolist():
        aim_w = 900 * len(names) * np.sin(now / 60) * (serving := now < NOON + SLOT_S)
        pool.follow(Setpoint(**{"up_w" if aim_w < 0 else "down_w": abs(aim_w)}), now)
        for name, command in pool.step(now):
            changes_w[name] = command.get("down", 0) * homes[name][2] - command.get("up", 0) * homes[name][1]
            ids[name] += [command["id"]] * serving
            pool.hear(name, "ack", b'{"id":"%s","status":"accepted"}' % command["id"].encode(), now)
        began = time.perf_counter()
        pool.attend(now)
        books.commit()
        slowest_s = max(slowest_s, time.perf_counter() - began)
        for name, noise_w in zip(names, random.normal(0, 30, len(names)).tolist(), strict=True):
            sums[name][changes_w[name] > 0] += abs(changes_w[name]) * 4 / 3600 * serving
            powers = [
                round(homes[name][0] + more_w) for more_w in (changes_w[name] + noise_w, 0, changes_w[name])
            ]
            told = '{{"time":"{}","power_w":{},"baseline_w":{},"reference_w":{}}}'.format(
                iso(now + 3), *powers
            )
            pool.hear(name, "telemetry", told.encode(), now + 3)
    for name, (up_wh, down_wh) in sums.items():
        both = {"up": round(up_wh, 2), "down": round(down_wh, 2)}
        told = report(NOON, commands=ids[name], eta=round(random.random(), 4))
        told |= {"requested_wh": both, "delivered_wh": both}
        if ids[name]:
            pool.hear(name, "report", json.dumps(told).encode(), now)
    books.commit()
    began = time.perf_counter()
    review.review(books, now)
    checked_s, reports = time.perf_counter() - began, books.value("SELECT count(*) FROM due")
    assert books.value("SELECT count(*) FROM doubts") == 0
    run = payments.settle_until(books, slot_of(now), Pay(), ZONE, now)
    assert run
    sizes = {
        what: books.value(
            f"SELECT sum(pgsize) FROM dbstat JOIN sqlite_schema USING (name) WHERE tbl_name = '{what}'"
        )
        for what in ("records", "ledger")
    }
    lines = (path.read_text().splitlines()[1] for path in run.folder.glob("members/*.csv"))
    sizes["statements"] = sum(len(line) + 1 for line in lines)
    print(
        f"{len(names)} homes: {reports} reports checked in {checked_s:.1f} s; the longest chore took "
        f"{slowest_s:.2f} s"
    )
    print(
        "a day of it:",
        ", ".join(f"{size * SLOTS_PER_DAY / 1e6:.0f} MB of {what}" for what, size in sizes.items()),
    )


def main(parts: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        if "disk" in parts:
            disk(Path(name) / "disk")
        for part in "sqlite", "postgresql":
            database = None
            if part not in parts:
                continue
            if part == "postgresql":
                stack.callback((server := PostgresServer(durable=True)).stop)
                database = server.url
            few_s, many_s = (
                settle_s(Path(name) / f"{part}-{homes}", homes, database) for homes in (HOMES // 10, HOMES)
            )
            print(
                f"time for each report, at {HOMES} homes over that at {HOMES // 10}: "
                f"{many_s / few_s / 10:.2f}"
            )
            if many_s > TARGET_S or many_s > 10 * LINEAR * few_s:
                print(f"missed: within {TARGET_S} s, at a linear cost")


if __name__ == "__main__":
    main(sys.argv[1:] or ["disk", "sqlite", "postgresql"])
