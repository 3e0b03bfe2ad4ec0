"""What the page shows, as plain data."""

from collections import deque
from typing import Any

from local_control.device import Steered
from local_control.gateway import Gateway

TRACE_S, TRACE_STEP_S = 3600, 10


class View:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._trace = deque[tuple[int, int | None, int, int]](maxlen=TRACE_S // TRACE_STEP_S)
        self._time = 0.0
        self._faults: list[str] = []
        self._connected: bool | None = None

    def update(self, time: float, faults: list[str], connected: bool | None) -> None:
        """`connected` is None for a home that has no aggregator."""
        target, grid_w = self._gateway.target, self._gateway.household.grid_w
        if time < self._time:
            self._trace.clear()
        if target and time // TRACE_STEP_S != self._time // TRACE_STEP_S:
            measured_w = None if grid_w is None else round(grid_w)
            self._trace.append((int(time), measured_w, round(target.baseline_w), round(target.reference_w)))
        self._time, self._faults, self._connected = time, faults, connected

    def state(self) -> dict[str, Any]:
        gateway, target = self._gateway, self._gateway.target
        shown = {"start", "step_s", "baseline_w", "min_w", "max_w"}
        return {
            "home": gateway.home.id,
            "timezone": gateway.home.place.zone.key,
            "time": self._time,
            "connected": self._connected,
            "faults": self._faults,
            "direction": target.direction if target else None,
            "until": target and target.until,
            "devices": [
                {
                    "name": device.name,
                    "kind": device.settings.kind,
                    "readings": device.values,
                    "overridden": isinstance(device, Steered) and device.overridden,
                }
                for device in gateway.household.devices
            ],
            "offer": gateway.offer and gateway.offer.model_dump(mode="json", include=shown),
            "activations": [{"start": a.start, "end": a.end} for a in gateway.services.orders[-20:]],
            "trace": list(self._trace),
        }
