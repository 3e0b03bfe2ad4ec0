"""The Debian system that is being set up: its packages, users and services."""

import os
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from common.errors import AgentError, BadInputError

PATIENCE_S = 60
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "DEBIAN_FRONTEND": "noninteractive"}


def _run(*command: str, check: bool = True) -> subprocess.CompletedProcess[str]:
    try:
        done = subprocess.run(
            command,
            env=os.environ | _ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
    except FileNotFoundError:
        raise BadInputError(f"{command[0]}: is missing; this needs Debian 12 or 13, with systemd") from None
    if check and done.returncode:
        said = " ".join((done.stderr or done.stdout).splitlines()[-3:])
        raise AgentError(f"{' '.join(command)} failed: {said}")
    return done


def _answers(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), timeout=2):
        return True
    return False


class Machine:
    """The running system or, with another root, one that lies in a folder and in which nothing is started."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.live = self.root == Path("/")
        if not (self.root / "etc").is_dir():
            raise BadInputError(f"--root: {root} holds no system, since it has no etc")
        if self.live and os.geteuid() != 0:
            raise BadInputError("server-setup makes users and services; run it as root, with sudo")
        if self.live and not Path("/run/systemd/system").is_dir():
            raise BadInputError("systemd is not running here; this needs Debian 12 or 13, with systemd")

    def path(self, place: str) -> Path:
        path = self.root / place.lstrip("/")
        if not (path if path.is_dir() else path.parent).resolve().is_relative_to(self.root):
            raise BadInputError(f"{path}: leads out of --root, by a link")
        return path

    def install(self, package: str) -> None:
        # One source of many that is down should not stop it. If it matters, the install says so.
        _run("apt-get", "update", check=False)
        _run("apt-get", "install", "--yes", "-o", "DPkg::Lock::Timeout=300", package)

    def add_user(self, name: str) -> None:
        _run("systemd-sysusers", f"--root={self.root}", "--inline", f'u {name} - "Open Smart Box server"')

    def own(self, place: str, user: str, group: str, mode: int) -> Path:
        """Makes the folder, and gives it away with all that is in it."""
        folder, owners = self.path(place), (self._id("passwd", user), self._id("group", group))
        folder.mkdir(parents=True, exist_ok=True)
        if os.geteuid() == 0:
            os.chown(folder, *owners)
            for _, folders, files, within in os.fwalk(folder.resolve()):
                for name in *folders, *files:
                    with suppress(FileNotFoundError):  # A running service's drafts come and go.
                        os.chown(name, *owners, dir_fd=within, follow_symlinks=False)
        folder.chmod(mode)
        return folder

    def _id(self, table: str, name: str) -> int:
        file = self.path(f"/etc/{table}")
        for line in file.read_text(errors="replace").splitlines():
            if line.startswith(f"{name}:"):
                return int(line.split(":")[2])
        raise BadInputError(f"{file}: has no {name}")

    def _systemctl(self, *arguments: str, check: bool = True) -> subprocess.CompletedProcess[str]:
        return _run("systemctl", *([] if self.live else [f"--root={self.root}"]), *arguments, check=check)

    def uses(self, unit: str) -> bool:
        enabled = self._systemctl("is-enabled", unit, check=False).stdout.strip() == "enabled"
        return enabled or (self.live and self._state(unit) in ("active", "activating"))

    def _state(self, unit: str, key: str = "ActiveState") -> str:
        return self._systemctl("show", "--value", "--property", key, unit).stdout.strip()

    def disable(self, *units: str) -> None:
        self._systemctl("disable", *(["--now"] if self.live else []), *units)

    def enable(self, *units: str) -> None:
        """This also has systemd read its units again."""
        self._systemctl("enable", *units)

    def restart(self, unit: str, address: tuple[str, int] | None = None) -> None:
        """Returns when it answers at the address."""
        self._systemctl("stop", unit)
        if address and _answers(*address):
            raise BadInputError(f"{unit} needs port {address[1]}, which another program has; stop that one")
        self._systemctl("reset-failed", unit, check=False)
        self._systemctl("start", unit, check=False)
        deadline = time.monotonic() + PATIENCE_S
        while self._state(unit) == "active" and time.monotonic() < deadline:
            if not address or _answers(*address):
                return
            time.sleep(0.25)
        _run("journalctl", "--sync", check=False)
        log = _run("journalctl", "--quiet", "--output=cat", "--lines=8", "--unit", unit, check=False).stdout
        raise AgentError(
            f"{unit} does not start. Mend that, and run this again. Its log ends:\n{log.rstrip()}"
        )

    def commands(self) -> dict[int, list[str]]:
        """What is running, by process id."""
        running = {}
        for file in Path("/proc").glob("[0-9]*/cmdline") if self.live else ():
            with suppress(OSError):
                running[int(file.parent.name)] = file.read_text(errors="replace").split("\0")
        return running

    def main_process(self, unit: str) -> int:
        return int(self._state(unit, "MainPID")) if self.live else 0
