"""Tells the aggregator what the grid meter shows, beside what the gateway is steering to."""

from local_control.control.loop import ControlLoop
from local_control.messages import Telemetry
from local_control.vocabulary import utc

TELEMETRY_S, SERVICE_TELEMETRY_S = 60, 4


class TelemetryReporter:
    """The stage that sends a `telemetry` message each minute, and every 4 s during a service."""

    def __init__(self, control: ControlLoop) -> None:
        self._control, self._sent_at = control, 0.0

    def report(self, time: float, grid_w: float | None) -> list[Telemetry]:
        control = self._control
        interval_s = SERVICE_TELEMETRY_S if control.serving else TELEMETRY_S
        if control.target is None or time // interval_s == self._sent_at // interval_s:
            return []
        self._sent_at = time
        return [
            Telemetry(
                time=utc(int(time)),
                power_w=None if grid_w is None else round(grid_w),
                baseline_w=round(control.target.baseline_w),
                reference_w=round(control.reference_w),
            )
        ]
