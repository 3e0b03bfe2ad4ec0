"""Learns how things are wired from the steps that devices make: the meter's direction, and their phases."""

from collections.abc import Mapping, Sequence
from typing import Any

from local_control.control.observer import TOTAL, measured_w
from local_control.kinds.device import Steered
from local_control.kinds.grid_meter import GridMeter
from local_control.vocabulary import PHASES

EVERY_S = 5
LEAST_STEP_W = 500
LONGEST_STEP_S = 360  # in a longer time the rest of the home has changed too
MATCH_SHARE = 0.2


class WiringCheck:
    """Compares two moments at which no command was on its way."""

    def __init__(self) -> None:
        self._before: tuple[float, dict[int, float], dict[str, float]] | None = None
        self._looked_at = 0.0
        self._guesses: dict[str, tuple[int, ...]] = {}

    def hear(self, time: float, meter: GridMeter, devices: Sequence[Steered[Any]]) -> None:
        if "power_w" not in meter.fresh or abs(time - self._looked_at) < EVERY_S:
            return
        self._looked_at = time
        if not all(device.settled for device in devices):
            return
        lines_w = measured_w(meter, fresh=False)
        powers_w = {device.name: device.power_w for device in devices if "power_w" in device.values}
        before, self._before = self._before, (time, lines_w, powers_w)
        if before is None or abs(time - before[0]) > LONGEST_STEP_S or before[2].keys() != powers_w.keys():
            return
        steps_w = {name: power_w - before[2][name] for name, power_w in powers_w.items()}
        if abs(step_w := sum(steps_w.values())) < LEAST_STEP_W:
            return
        shares = {
            line: (lines_w[line] - before[1][line]) / step_w for line in lines_w.keys() & before[1].keys()
        }
        if abs(abs(shares[TOTAL]) - 1) > MATCH_SHARE:
            return
        meter.stepped(shares[TOTAL] > 0, abs(step_w))
        moved = [
            device for device in devices if abs(steps_w.get(device.name, 0)) > MATCH_SHARE * abs(step_w) / 2
        ]
        if len(moved) == 1 and shares[TOTAL] > 0:
            self._learn_phases(moved[0], shares)

    def _learn_phases(self, device: Steered[Any], shares: Mapping[int, float]) -> None:
        """Two steps must agree. One that does not makes them unknown again: it may be another car."""
        phases = tuple(phase for phase in PHASES if shares.get(phase, 0) > MATCH_SHARE)
        if phases and all(
            abs(shares.get(phase, 0) - (phase in phases) / len(phases)) < MATCH_SHARE / 2 for phase in PHASES
        ):
            known = phases in (self._guesses.get(device.name), device.response.phases)
            device.response = device.response.changed(phases=phases if known else ())
            self._guesses[device.name] = phases
