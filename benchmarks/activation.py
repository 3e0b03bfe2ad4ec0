"""From an activation's publication to the battery's command, with five pages open; and the agent's memory."""

import json
import random
import tempfile
import threading
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from benchmarks.measures import fill_history, peak_mib, percentiles
from tests.support.mqtt_home import DEVICES, PREFIX, MqttHome, activation, config
from tests.support.processes import Agent, Mosquitto, Peer, api, wait_for

ROUNDS = 200
LATENCY_TARGET_S, MEMORY_TARGET_MIB = 0.05, 90


def latencies_s(peer: Peer, home: MqttHome, while_planning: bool) -> list[float]:
    measured = []
    for turn in range(ROUNDS):
        offer, sign = peer.latest(PREFIX + "offer"), 1 if turn % 2 else -1
        command = activation(offer, 5, **{"down" if sign > 0 else "up": 0.8})
        before_w = home.battery_w
        if while_planning:
            peer.publish(PREFIX + "command", {"type": "refresh", "id": f"before-{command['id']}"})
            time.sleep(random.uniform(0.002, 0.02))
        home.heard.clear()
        sent = time.monotonic()
        peer.publish(PREFIX + "command", command)

        def answered(sign: int = sign, before_w: float = before_w) -> list[float]:
            commands = [message for message in list(home.heard) if message.topic == "home/battery/set"]
            return [
                m.timestamp for m in commands if sign * (json.loads(m.payload)["power_w"] - before_w) > 500
            ]

        measured.append(wait_for(answered, "the battery's command")[0] - sent)
        del peer.heard[: max(index for index, m in enumerate(peer.heard) if m.topic == PREFIX + "offer")]
        time.sleep(random.uniform(0.05, 0.15))
    return measured


def broker_alone_s(peer: Peer, home: MqttHome) -> list[float]:
    """Two hops with no agent between them."""
    measured = []
    for _ in range(ROUNDS):
        home.heard.clear()
        sent = time.monotonic()
        peer.publish("home/battery/set", {"power_w": 0})
        measured.append(2 * (wait_for(lambda: home.heard)[0].timestamp - sent))
    return measured


def keep_pages_open(url: str, over: threading.Event) -> None:
    """What five phones ask for, one on each tab."""
    api(url, "comfort"), api(url, "results/days"), api(url, "results/months"), api(url, "setup")
    for turn in count():
        for path in ["now"] * 5 + ["trace"] + ["plan"] * (turn % 3 == 0):
            if over.wait(0.22):
                return
            api(url, path)


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        fill_history(folder / "state")
        stack.callback((broker := Mosquitto(folder)).stop)
        stack.callback((peer := Peer(broker.port, topic=PREFIX + "offer")).close)
        stack.callback((home := MqttHome(broker.port, period_s=1)).close)
        floor = broker_alone_s(peer, home)
        stack.callback((agent := Agent(folder, config(broker.url, devices=DEVICES))).stop)
        peer.latest(PREFIX + "offer", lambda offer: offer["max_w"][0] - offer["min_w"][0] > 4000)
        pages = threading.Thread(target=keep_pages_open, args=(agent.url, over := threading.Event()))
        pages.start()
        stack.callback(pages.join)
        stack.callback(over.set)
        idle, planning = latencies_s(peer, home, False), latencies_s(peer, home, True)
        memory_mib = peak_mib(agent.process.pid)
    print(f"the broker alone, two hops    {percentiles(floor)}")
    print(f"activation to command         {percentiles(idle)}")
    print(f"the same while it plans       {percentiles(planning)}")
    print(f"peak memory of osb run        {memory_mib:.1f} MiB")
    slowest_s = max(sorted(series)[int(0.95 * ROUNDS)] for series in (idle, planning))
    if slowest_s > LATENCY_TARGET_S or memory_mib > MEMORY_TARGET_MIB:
        raise SystemExit(f"missed: p95 within {1000 * LATENCY_TARGET_S:g} ms and {MEMORY_TARGET_MIB} MiB")


if __name__ == "__main__":
    main()
