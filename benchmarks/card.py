"""The bytes that reach the card in a day, counted by the block device under ext4. It needs root."""

import math
import os
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.cosimulated import Cosimulated
from simulator.world import DAY_S

TARGET_MB, STEP_S = 20, 4
OPTIONS, COMMIT_S = "loop,noatime,lazytime", 120  # as in the image


def day_mb(card: Path, home: Cosimulated, signal: bool) -> float:
    device = card.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")

    def sectors() -> int:
        subprocess.run(["sync", "--file-system", card], check=True)
        return int(counters.read_text().split()[6])

    before = sectors()
    for second in range(0, DAY_S, STEP_S):
        setpoints = [home.activation(str(uuid.uuid4()), 60, 0.3 * math.sin(second / 300))] if signal else []
        home.step(STEP_S, *setpoints)
        if second % COMMIT_S == 0:  # What the kernel would flush by itself, if this were real time.
            sectors()
    return (sectors() - before) * 512 / 1e6


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ["OSB_SPOOL"] = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
        (card := folder / "card").mkdir()
        eager = "lazy_itable_init=0,lazy_journal_init=0"
        subprocess.run(
            ["mkfs.ext4", "-q", "-b", "4096", "-E", eager, folder / "image", "600M"],
            check=True,
            capture_output=True,
        )
        subprocess.run(["mount", "-o", OPTIONS, folder / "image", card], check=True)
        stack.callback(subprocess.run, ["umount", card])
        home = stack.enter_context(closing(Cosimulated(card / "state")))
        for _ in range(2 * DAY_S // 300):
            home.step(300)
        quiet_mb, busy_mb = (day_mb(card, home, signal) for signal in (False, True))
    print(f"a day on its own plan          {quiet_mb:5.1f} MB")
    print(f"a whole day on a 4 s signal    {busy_mb:5.1f} MB")
    if max(quiet_mb, busy_mb) > TARGET_MB:
        raise SystemExit(f"missed: under {TARGET_MB} MB a day")


if __name__ == "__main__":
    main()
