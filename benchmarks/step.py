"""The CPU time of one dispatch step, in the demo's home, at rest and under the fast services."""

import time

import numpy as np

from benchmarks.measures import percentiles
from tests.support.bench import Bench, iso

STEPS, TARGET_S = 600, 0.001


def steps_s(bench: Bench, inbox) -> list[float]:
    spent = []
    for step in range(STEPS):
        readings, commands = bench.plant.run_until(bench.time + 1), inbox(step)
        began = time.process_time()
        answer = bench.gateway.react(bench.time, readings, commands)
        spent.append(time.process_time() - began)
        for name, command in answer.commands.items():
            bench.plant.obey(name, command)
    return spent


def main() -> None:
    slowest_s = 0
    for name in "keeping the baseline", "droop and a 4 s signal":
        bench = Bench.learned()
        offer, end = bench.offer, bench.time + STEPS + 60
        if serving := name.startswith("droop"):
            assert (
                bench.send("droop", offer=offer.id, start=bench.time, end=end, capacity_w=100.0).status
                == "accepted"
            )

        def inbox(step, bench=bench, offer=offer, end=end, serving=serving):
            command = {"type": "activate", "id": f"s{step}", "offer": offer.id, "up": step % 40 / 100}
            return [command | {"start": iso(bench.time), "end": iso(end)}] * (serving and step % 4 == 0)

        spent = steps_s(bench, inbox)
        slowest_s = max(slowest_s, np.mean(spent))
        print(f"{name:26} mean {1000 * np.mean(spent):.2f}   {percentiles(spent)}")
    if slowest_s > TARGET_S:
        raise SystemExit(f"missed: a mean under {1000 * TARGET_S:g} ms")


if __name__ == "__main__":
    main()
