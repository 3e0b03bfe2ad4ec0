import shutil
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
UNITS = [
    path
    for folder in ("systemd", "deploy/broker")
    for path in sorted((CHECKOUT / folder).iterdir())
    if path.suffix != ".conf"
]
PROGRAMS = (
    "usr/bin/osb",
    "usr/sbin/osb-update",
    "opt/osb/zwave/node",
    "usr/bin/test",
    "usr/bin/hostname",
    "usr/bin/systemctl",
    "bin/sh",
)


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True, check=False)


def test_systemd_finds_no_fault_in_any_unit(tmp_path):
    shutil.copytree("/lib/systemd/system", units := tmp_path / "lib/systemd/system", symlinks=True)
    for program in PROGRAMS:
        (tmp_path / program).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / program).touch(0o755)
    for unit in UNITS:
        shutil.copy(unit, units)
    verify = "verify", "--recursive-errors=no", f"--root={tmp_path}", *(unit.name for unit in UNITS)
    result = analyze(*verify)
    assert (result.returncode, result.stderr) == (0, "")
    (units / "osb.service").write_text(
        UNITS[0].with_name("osb.service").read_text().replace("WatchdogSec", "Watchdog")
    )
    assert analyze(*verify).returncode != 0


@pytest.mark.parametrize(
    "unit", [unit for unit in UNITS if "User=" in unit.read_text()], ids=lambda unit: unit.name
)
def test_each_unit_with_a_user_scores_3_or_better(unit):
    result = analyze("security", "--offline=true", "--threshold=30", unit)
    assert result.returncode == 0, result.stdout
