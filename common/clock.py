"""The agent's sense of time, which the demo speeds up."""

import time
from pathlib import Path

TIMESYNC = Path("/run/systemd/timesync")


class Clock:
    tick_s = 1.0  # real seconds between steps

    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def synchronised(self) -> bool | None:
        """Whether the network has set it since the boot; None where systemd-timesyncd is not in charge."""
        return (TIMESYNC / "synchronized").exists() if TIMESYNC.is_dir() else None
