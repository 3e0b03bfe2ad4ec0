"""A Sungrow hybrid inverter on a pymodbus server, with its panels, battery and grid meter."""

import threading
import time

from tests.support.drivers import device
from tests.support.modbus import Units

MODE, DIRECTION, SETPOINT, HEARTBEAT = 13049, 13050, 13051, 13079
OWN_SETTINGS = {MODE: 0, DIRECTION: 0xCC, SETPOINT: 0, HEARTBEAT: 20}
EXTERNAL = 3
MOST_W = 5000


def low_word_first(address, value):
    return {address: round(value) & 0xFFFF, address + 1: round(value) >> 16 & 0xFFFF}


class Hybrid(Units):
    """`loads` gives what the rest of the home takes on each phase. `trace` is the truth at the connection."""

    def __init__(self, loads=lambda: (500, 0, 0), sun_w=0):
        self.loads, self.sun_w, self.battery_w, self.meter_sign = loads, sun_w, 0, 1
        self.trace, self._over = [], threading.Event()
        unused = dict.fromkeys([*range(5000, 5030), *range(5600, 5610), *range(13000, 13030)], 0)
        super().__init__({1: unused | OWN_SETTINGS | dict.fromkeys((5018, 5019, 5020), 2300) | {13022: 600}})
        self._measure()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def released(self):
        return OWN_SETTINGS.items() <= self.words[1].items()

    @property
    def writes(self):
        return [request for request in list(self.requests) if request[1] in (6, 16)]

    def tables(self, meter="", every_s=0.2, keys=""):
        driver = self.driver("sungrow-sh", more=f", every_s = {every_s}{keys}")
        return (
            device("grid", "grid_meter", self.driver("sungrow-sh", more=f", every_s = {every_s}"), meter)
            + device("roof", "pv", self.driver("sungrow-sh"))
            + device("battery", "battery", driver)
        )

    def _measure(self):
        words, loads_w = self.words[1], self.loads()
        told_w = {0xAA: 1, 0xBB: -1}.get(words[DIRECTION], 0) * words[SETPOINT]
        wanted_w = told_w if words[MODE] == EXTERNAL else self.sun_w - sum(loads_w)
        self.battery_w = round(max(min(wanted_w, MOST_W), -MOST_W))
        lines_w = [load_w + (self.battery_w - self.sun_w) / 3 for load_w in loads_w]
        self.trace.append((time.time(), lines_w))
        shown = {13000: 2 * (self.battery_w > 0) + 4 * (self.battery_w < 0), 13021: abs(self.battery_w)}
        shown |= low_word_first(5016, self.sun_w) | low_word_first(13009, -self.meter_sign * sum(lines_w))
        for phase, line_w in enumerate(lines_w):
            shown |= low_word_first(5602 + 2 * phase, self.meter_sign * line_w)
        words.update(shown)

    def _run(self):
        while not self._over.wait(0.1):
            self._measure()

    def close(self):
        self._over.set()
        self._thread.join()
        super().close()
