"""Memory and CPU of `osb run` with every driver active, and a reading from each every second where it can.

It starts Home Assistant, so run it under scripts/loopback-only.
"""

import os
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from agent.config import load_config
from agent.proofs import Proofs
from agent.storage.store import Store
from benchmarks.measures import cpu_s, fill_history, peak_mib
from tests.support.catalogue import sessy
from tests.support.drivers import FAKE_PI, device
from tests.support.home_assistant import ROOM, HomeAssistant
from tests.support.hybrid import Hybrid
from tests.support.modbus import INVERTER, Units, eastron, sunspec
from tests.support.mqtt_home import MqttHome, config
from tests.support.ocpp import V16, V201, Chargers, car
from tests.support.p1 import Bridge, telegram
from tests.support.processes import Agent, Mosquitto, free_port, wait_for
from tests.support.zwave import PLUG, THERMOSTAT, ZwaveNetwork

WINDOWS, WINDOW_S = 5, 12
MEMORY_TARGET_MIB, CPU_TARGET = 115, 0.01
SENSORS = '"dht22", pin = 4', '"tsl2561"', '"ccs811"', '"motion", pins = [17]'
BOARD = f"[{', '.join(f'{{ type = {sensor} }}' for sensor in SENSORS)}]"


def prove_all(folder: Path, text: str) -> None:
    """As if each device had been commissioned, so that the code which steers it is loaded too."""
    proofs = Proofs(load_config(folder / "home.toml", text=text).wiring, {})
    with closing(Store(folder / "state")) as store:
        store.write([proofs.add(name, {"passed": True, "findings": []}) for name in proofs.unproved])


def main() -> None:
    os.environ |= {"PYTHONPATH": str(FAKE_PI), "GPIOZERO_PIN_FACTORY": "mock"}
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        fill_history((folder := Path(name)) / "state")
        stack.callback((broker := Mosquitto(folder)).stop)
        stack.callback(MqttHome(broker.port, period_s=1).close)
        stack.callback((meter := Bridge(telegram(), period_s=1)).close)
        stack.callback((units := Units({1: sunspec(INVERTER)[0], 2: eastron(0, False)})).close)
        stack.callback((zwave := ZwaveNetwork(folder)).close)
        zwave.start_server()
        stack.callback((hybrid := Hybrid()).close)
        stack.callback((plug_in := sessy("secret")).close)
        stack.callback((chargers := Chargers()).close)
        (folder / "assistant").mkdir()
        stack.callback((assistant := HomeAssistant(folder / "assistant")).kill)
        port = free_port()
        cars = [chargers.add(port, f"CP{n}", versions=[version]) for n, version in enumerate((V16, V201))]
        for charger in cars:
            charger.plug()
        login = 'profile = "sessy", username = "me", password = "secret"'
        own_meter = units.driver("eastron-sdm120", 2, ', readings = ["power_w"]')
        topic = 'state_topic = "home/boiler", readings = ["temperature_c"]'
        probe = f'{{ type = "mqtt", url = "{broker.url}", {topic} }}'
        tables = (
            device("grid", "grid_meter", f'[{meter.driver}, {{ type = "contact", pin = 5 }}]'),
            device("room", "room_sensor", BOARD),
            device("roof", "pv", units.driver("sunspec")),
            device("heat_pump", "hvac", f"[{zwave.driver(THERMOSTAT)}, {own_meter}]"),
            device("boiler", "water_heater", f"[{zwave.driver(PLUG)}, {probe}]"),
            device("pump", "curtailable", '{ type = "relay", pin = 6, normally_closed = true }'),
            device("hybrid", "battery", hybrid.driver("sungrow-sh")),
            device("plug_in", "battery", f'{{ type = "http", url = "{plug_in.url}", {login} }}'),
            device("attic", "room_sensor", assistant.driver(f'entity = "{ROOM}"')),
            *(car(charger, charger.name) for charger in cars),
        )
        prove_all(folder, text := config(broker.url, devices=["battery"]) + "".join(tables))
        agent = Agent(folder, text)
        stack.callback(agent.stop)
        wait_for(lambda: all(each["readings"] for each in agent.state()["devices"]), "every device")
        time.sleep(10)
        shares = []
        for _ in range(WINDOWS):
            before_s = cpu_s(agent.process.pid)
            time.sleep(WINDOW_S)
            shares.append((cpu_s(agent.process.pid) - before_s) / WINDOW_S)
        memory_mib, share = peak_mib(agent.process.pid), sorted(shares)[WINDOWS // 2]
    print(f"every driver: peak memory {memory_mib:.1f} MiB; {share:.2%} of a core between plans")
    if memory_mib > MEMORY_TARGET_MIB or share >= CPU_TARGET:
        raise SystemExit(f"missed: {MEMORY_TARGET_MIB} MiB and {CPU_TARGET:.0%}")


if __name__ == "__main__":
    main()
