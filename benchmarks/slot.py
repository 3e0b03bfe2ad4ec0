"""The CPU time of a whole slot through `osb cosim`: learning, forecasts, plan, offer, steps and storing."""

import tempfile
from contextlib import closing
from pathlib import Path

import tomlkit

from agent.config import load_config
from agent.storage.store import Store
from benchmarks.cosimulated import Cosimulated
from benchmarks.measures import cpu_s
from local_control.sensing.history import KEPT_SLOTS
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY
from simulator.demo import EXTRAS, HOME_FILE, live_through
from simulator.devices import Car, Washer
from simulator.home import VirtualHome
from tests.support.bench import START

STEP_S, WARM_UP_SLOTS = 60, 4


def whole_slot_s() -> float:
    """The mean over a day, in the demo's home with its car and dishwasher, and with 28 days of history."""
    with tempfile.TemporaryDirectory() as name:
        home, file = tomlkit.parse(HOME_FILE.read_text("utf-8")).unwrap(), Path(name, "home.toml")
        file.write_text(tomlkit.dumps(home | {"devices": home["devices"] | EXTRAS}), "utf-8")
        others = {"car": Car(full_soc=0.8), "dishwasher": Washer()}
        plant = VirtualHome(START - KEPT_SLOTS * SLOT_S, others=others)
        with closing(Store(Path(name))) as store:
            store.write(live_through(load_config(file), plant, START))
        with closing(Cosimulated(Path(name), file, plant)) as box:
            spent_s = []
            for slots in WARM_UP_SLOTS, SLOTS_PER_DAY:
                for _ in range(slots * SLOT_S // STEP_S):
                    box.step(STEP_S)
                spent_s.append(cpu_s(box.process.pid))
    return (spent_s[1] - spent_s[0]) / SLOTS_PER_DAY


if __name__ == "__main__":
    print(f"a whole slot takes {1000 * whole_slot_s():.0f} ms of CPU")
