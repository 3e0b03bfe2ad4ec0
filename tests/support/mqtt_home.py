"""A small home whose devices speak MQTT in real time."""

import json
import threading
import time
from itertools import count

from tests.support.bench import iso
from tests.support.processes import Peer

PREFIX = "osb/v1/test/"
GATEWAY = """
[gateway]
id = "test"
timezone = "Europe/Amsterdam"
latitude = 52.1
longitude = 5.2

[web]
listen = "127.0.0.1:0"
"""
DEVICES = {
    "grid": 'kind = "grid_meter"',
    "battery": 'kind = "battery"\ncapacity_wh = 10000\nmax_charge_w = 4000\nmax_discharge_w = 4000',
    "room": 'kind = "room_sensor"',
    "heat_pump": 'kind = "hvac"\nroom = "room"\nrated_w = 2000\n'
    "comfort = { min_c = 19, preferred_c = 21, max_c = 23 }",
    "boiler": 'kind = "water_heater"\nrated_w = 2000\nvolume_l = 150\n'
    "comfort = { min_c = 45, preferred_c = 60, max_c = 75 }",
}
_ids = count()


def config(url, aggregator=None, devices=("grid", "battery")):
    tables = [
        f'[devices.{name}]\n{DEVICES[name]}\ndriver = {{ type = "mqtt", url = "{url}", '
        f'state_topic = "home/{name}", command_topic = "home/{name}/set" }}\n'
        for name in devices
    ]
    return "\n".join([GATEWAY, "[aggregator]", aggregator or f'url = "{url}"', *tables])


def activation(offer, seconds=120, **share):
    now = time.time()
    window = {"start": iso(now), "end": iso(now + seconds)}
    return {"type": "activate", "id": f"a{next(_ids)}", "offer": offer["id"], **window, **share}


def flexible_offer(peer):
    return peer.latest(PREFIX + "offer", lambda offer: offer["baseline_w"][0] - offer["min_w"][0] > 1500)


class MqttHome(Peer):
    def __init__(self, port, period_s=0.2):
        self.battery_w, self.load_w, self.boiler_on, self.setpoint_c = 0, 500, True, 21
        super().__init__(port, topic="home/+/set")
        self.client.on_message = self._obey
        self._over, self._period_s = threading.Event(), period_s
        threading.Thread(target=self._report, daemon=True).start()

    def _obey(self, _, __, message):
        self.heard.append(message)
        command, device = json.loads(message.payload), message.topic.split("/")[1]
        if device == "battery":
            self.battery_w = command.get("power_w", 0)
        elif device == "boiler":
            self.boiler_on = command.get("on", True)
        else:
            self.setpoint_c = command.get("setpoint_c", 21)

    def readings(self):
        battery_w = self.battery_w
        return {
            "battery": {"power_w": battery_w, "soc": 0.5},
            "grid": {"power_w": self.load_w + battery_w},
            "room": {"temperature_c": 21.2},
            "heat_pump": {"power_w": 0, "setpoint_c": self.setpoint_c},
            "boiler": {"power_w": 0, "temperature_c": 74.8, "on": self.boiler_on},
        }

    def _report(self):
        while not self._over.wait(self._period_s):
            for name, readings in self.readings().items():
                self.client.publish(f"home/{name}", json.dumps(readings))

    def close(self):
        self._over.set()
        super().close()
