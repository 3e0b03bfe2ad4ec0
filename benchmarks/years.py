"""Memory over 90 simulated days; then, from those days repeated, the store's size and the time to start."""

import re
import statistics
import tempfile
import time
from contextlib import closing
from itertools import cycle
from pathlib import Path

from agent.storage.reader import BY_SLOT, FILE_NAME, StoreReader
from agent.storage.store import Store
from benchmarks.cosimulated import Cosimulated
from local_control.journal import TABLES, Record
from local_control.vocabulary import SLOTS_PER_DAY, slot_of
from simulator.demo import HOME_FILE
from simulator.world import DAY_S
from tests.support.processes import Agent, Mosquitto, api, wait_for

DAYS, STEP_S, STARTS = 90, 300, 5
SETTLED_DAY, FLAT_MIB, START_TARGET_S = 30, 2, 2


def resident_mib_by_day(state: Path) -> list[float]:
    """With an activation every hour."""
    measured = []
    with closing(Cosimulated(state)) as home:
        for step in range(DAYS * DAY_S // STEP_S):
            due = step % 12 == 11
            home.step(
                STEP_S, *[home.activation(f"a{step}", 900, 0.5 if step % 24 == 11 else -0.5)] if due else ()
            )
            if (step + 1) % (DAY_S // STEP_S) == 0:
                status = Path(f"/proc/{home.process.pid}/status").read_text()
                measured.append(int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024)
    return measured


def store_mb(lived: Path, state: Path, days: int) -> float:
    """Fills a store, a day at a time, up to now."""
    with closing(StoreReader(lived)) as old, closing(Store(state)) as store:
        rows, end = {table: dict(old.rows(table)) for table in BY_SLOT}, slot_of(time.time())
        store.write(Record(table, *row) for table in TABLES if table != "history" for row in old.rows(table))
        sources = cycle(rows["history"])
        for first in range(end - days * SLOTS_PER_DAY, end, SLOTS_PER_DAY):
            day = zip(range(first, first + SLOTS_PER_DAY), sources, strict=False)
            store.write(
                Record(t, str(slot), rows[t][source])
                for slot, source in day
                for t in rows
                if source in rows[t]
            )
    return (state / FILE_NAME).stat().st_size / 1e6


def start_s(folder: Path, url: str) -> float:
    """From the process's start until it says that it has made its first step."""
    driver = f'driver = {{ type = "mqtt", url = "{url}", state_topic = "\\1", command_topic = "\\1/set" }}'
    settings = re.sub(r"\[devices\.(\w+)\]", rf"\g<0>\n{driver}", HOME_FILE.read_text())
    began, agent = time.monotonic(), Agent(folder, settings + '[web]\nlisten = "127.0.0.1:0"')
    wait_for(lambda: api(agent.url, "health")["healthy"])
    took_s = time.monotonic() - began
    agent.stop()
    return took_s


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mib = resident_mib_by_day(folder / "lived")
        print(
            "memory on day "
            + ", ".join(f"{day}: {mib[day - 1]:.1f}" for day in (1, SETTLED_DAY, 60, DAYS))
            + " MiB"
        )
        for years, place in (1, "state"), (5, "five"):
            print(f"store, {years} years: {store_mb(folder / 'lived', folder / place, 366 * years):.0f} MB")
        broker = Mosquitto(folder)
        try:
            median_s = statistics.median(start_s(folder, broker.url) for _ in range(STARTS))
        finally:
            broker.stop()
    print(f"start to first step, with a year of history: {median_s:.2f} s")
    if median_s > START_TARGET_S or max(mib[SETTLED_DAY:]) > mib[SETTLED_DAY - 1] + FLAT_MIB:
        raise SystemExit(f"missed: a start within {START_TARGET_S} s, and flat memory")


if __name__ == "__main__":
    main()
