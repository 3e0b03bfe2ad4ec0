"""What the grid meter shows of one device, once the other measured devices are taken out of it."""

from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

from local_control.kinds.grid_meter import GridMeterSettings
from local_control.kinds.home import Home
from local_control.vocabulary import CURRENTS, Value

STEADY_S = 5
MOST_SAMPLES = 4000

Values = Mapping[str, Mapping[str, Value]]  # by device, and not screened: a wrong scale must show


class Level(NamedTuple):
    time: float
    grid_w: float
    others_w: float
    own_w: float | None
    phases_w: Mapping[int, float]

    @property
    def seen_w(self) -> float:
        """A battery on its own control makes up for a step, and the sun changes. Neither is in this."""
        return self.grid_w - self.others_w


class Watch:
    """One sample for each reading of the grid meter. In a home with none, the device's own stands in."""

    def __init__(self, home: Home, name: str) -> None:
        meters = ((key, each) for key, each in home.devices.items() if isinstance(each, GridMeterSettings))
        self.witness, meter = next(meters, (name, None))
        self.meter, self._name = meter, name
        self._others = {
            key: power
            for key, each in home.devices.items()
            if meter and key not in (name, self.witness) and (power := each.quantities().get("power_w"))
        }
        self.samples = deque[Level](maxlen=MOST_SAMPLES)
        self._capped = False

    def hear(self, time: float, values: Values) -> None:
        meter, volts = values[self.witness], self.meter.voltage_v if self.meter else 0
        powers_w = ((values[key].get("power_w", 0), sound) for key, sound in self._others.items())
        others_w = sum(power_w for power_w, sound in powers_w if sound.low <= power_w <= sound.high)
        phases_w = {phase: meter[key] * volts for phase, key in CURRENTS.items() if key in meter}
        self._capped = bool(meter.get("contact"))
        self.samples.append(
            Level(time, meter["power_w"], others_w, values[self._name].get("power_w"), phases_w)
        )

    def _window(self, since: float) -> list[Level]:
        """The fewest last samples that show a level: two or more, some seconds apart."""
        window: list[Level] = []
        for sample in reversed(self.samples):
            if sample.time <= since:
                break
            window.append(sample)
            if window[0].time - sample.time >= STEADY_S:
                return window
        return []

    def steady(self, since: float, within_w: float) -> bool:
        window = self._window(since)
        lines = [each.seen_w for each in window], [each.own_w or 0 for each in window]
        return bool(window) and all(max(line) - min(line) <= within_w for line in lines)

    def level(self) -> Level:
        window = self._window(-1e18) or [*self.samples][::-1]
        middle = sorted(window, key=lambda each: each.seen_w)[len(window) // 2]
        owns_w = [each.own_w for each in window if each.own_w is not None]
        return middle._replace(time=window[0].time, own_w=median(owns_w) if owns_w else None)

    def delay_s(self, since: float, before: Level, after: Level) -> float:
        """Until it had made half of its change for good."""
        half_w, sign = (before.seen_w + after.seen_w) / 2, after.seen_w - before.seen_w
        arrived = after.time
        for sample in reversed(self.samples):
            if sample.time <= since or (sample.seen_w - half_w) * sign < 0:
                break
            arrived = min(sample.time, arrived)
        return arrived - since

    def room_w(self, phase_count: int) -> tuple[float, float]:
        """How far the meter may fall and rise, by a device on so many phases."""
        if self.meter is None:
            return -1e9, 1e9
        now, (low_w, high_w) = self.samples[-1], self.meter.limits_w
        high_w = min(high_w, self.meter.contact_max_import_w) if self._capped else high_w
        fall_w, rise_w = low_w - now.grid_w, high_w - now.grid_w
        if fuse_w := self.meter.phase_w:
            # With no currents, all load may be on one phase.
            lines_w = now.phases_w.values() or [now.grid_w / phase_count]
            fall_w = max(fall_w, (-fuse_w - min(lines_w)) * phase_count)
            rise_w = min(rise_w, (fuse_w - max(lines_w)) * phase_count)
        return fall_w, rise_w
