#!/usr/bin/python3 -I
"""Installs the newest signed release, and goes back if it does not come up healthy.

It needs nothing from the package that it replaces: only Python's own library, dpkg and openssl.
"""

import argparse
import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.request import urlopen

PACKAGE, INDEX = "osb-agent", "releases.json"
MAX_INDEX_BYTES = 1024 * 1024
LONGEST_WAIT_FOR_A_PAUSE_S, RETRY_FAILED_S = 3 * 86_400, 7 * 86_400
OWN_FAULTS = {"damaged", "store", "no_plan"}
# The package's own units may be half replaced when the power fails, so the way back has one of its own.
RESCUE_UNIT = """[Unit]
Description=Undo an update of the Open Smart Box that was cut short
[Service]
Type=exec
ExecStart=/usr/bin/python3 -I /var/lib/osb-update/rescue.py
"""

Health = dict[str, Any]


class UpdateError(Exception):
    pass


def run(*command: object) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    except OSError as error:
        return subprocess.CompletedProcess("", 127, "", str(error))


def newer(version: str, than: str) -> bool:
    return run("dpkg", "--compare-versions", version, "gt", than).returncode == 0


def download(url: str, into: Path, most_bytes: int) -> None:
    try:
        with urlopen(url, timeout=60) as reply, into.open("wb") as file:
            while file.tell() <= most_bytes and (chunk := reply.read(65_536)):
                file.write(chunk)
    except (OSError, HTTPException, ValueError) as error:
        raise UpdateError(f"{url}: {error}") from None


class Updater:
    def __init__(self, root: Path, settle_s: float, patience_s: float) -> None:
        self.root, self.settle_s, self.patience_s = root, settle_s, patience_s
        self.settings, self.folder = root / "etc/osb-update", root / "var/lib/osb-update"
        self.pending, self.backup = self.folder / "pending.json", self.folder / "before.zip"
        self.rescue = root / "etc/systemd/system/osb-rescue.service"
        self.rescue_link = self.rescue.parent / "multi-user.target.wants" / self.rescue.name

    def update(self) -> str:
        if self.pending.exists():
            raise UpdateError(self.go_back("it was cut short"))
        url, (installed, architecture) = (
            (self.settings / "url").read_text().strip().rstrip("/"),
            self.installed(),
        )
        releases = {each["version"]: each for each in self.index(url) if each["architecture"] == architecture}
        newest = installed
        for version in releases:
            newest = version if newer(version, newest) else newest
        if newest == installed:
            return f"{installed} is the newest release."
        if self.age_s(f"failed-{newest}") < RETRY_FAILED_S:
            return f"{newest} has failed here, and is left alone for a week."
        if installed not in releases:
            raise UpdateError(f"{url} must also offer {installed}, or there would be no way back")
        old, new = (self.fetch(url, releases[version]) for version in (installed, newest))
        before = self.health()
        if before.get("serving") and self.age_s(new.name) < LONGEST_WAIT_FOR_A_PAUSE_S:
            return f"{newest} waits until the box is delivering no service."
        self.prepare({"old": installed, "new": newest, "file": old.name, "before": before})
        if trouble := self.install(new) or self.trouble(newest, before):
            raise UpdateError(self.go_back(trouble))
        self.finish(keep=new)
        return f"{newest} is installed and healthy."

    def age_s(self, name: str) -> float:
        path = self.folder / name
        return time.time() - path.stat().st_mtime if path.exists() else float("inf")

    def installed(self) -> list[str]:
        query = run("dpkg-query", f"--root={self.root}", "-Wf", "${Version} ${Architecture}", PACKAGE)
        if query.returncode:
            raise UpdateError(f"{PACKAGE} is not installed as a package")
        return query.stdout.split()

    def index(self, url: str) -> list[dict[str, Any]]:
        """The file is 64 bytes of Ed25519 signature in hexadecimal, a line end, and what was signed."""
        index, signature, key = self.folder / INDEX, self.folder / "signature", self.settings / "key.pem"
        download(f"{url}/{INDEX}.signed", index, MAX_INDEX_BYTES)
        signed, _, content = index.read_bytes().partition(b"\n")
        signature.write_bytes(
            bytes.fromhex(signed.decode()) if re.fullmatch(b"[0-9a-f]{128}", signed) else b""
        )
        index.write_bytes(content)
        verify = "pkeyutl", "-verify", "-rawin", "-pubin", "-inkey", key, "-in", index, "-sigfile", signature
        if run("openssl", *verify).returncode:
            raise UpdateError(f"{url}: the list of releases is not signed with {key}")
        return list(json.loads(content))

    def fetch(self, url: str, release: dict[str, Any]) -> Path:
        def sound() -> bool:
            with suppress(FileNotFoundError), file.open("rb") as opened:
                return bool(hashlib.file_digest(opened, "sha256").hexdigest() == release["sha256"])
            return False

        file: Path = self.folder / Path(release["file"]).name
        if not sound():
            download(f"{url}/{release['file']}", file, release["bytes"])
            if not sound():
                file.unlink()
                raise UpdateError(f"{url}/{release['file']}: is not the file that was signed")
        return file

    def osb(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return run(self.root / "usr/bin/osb", *arguments, "--config", self.root / "etc/osb/home.toml")

    def health(self) -> Health:
        with suppress(ValueError):
            return dict(json.loads(self.osb("health", "--json").stdout))
        return {}

    def prepare(self, pending: dict[str, Any]) -> None:
        """A box with a broken store or configuration gets no backup, but the update may be what mends it."""
        self.backup.unlink(missing_ok=True)
        self.osb("backup", self.backup, "--state", self.root / "var/lib/osb")
        shutil.copyfile(__file__, self.folder / "rescue.py")
        self.rescue_link.parent.mkdir(parents=True, exist_ok=True)
        self.rescue.write_text(RESCUE_UNIT)
        self.rescue_link.unlink(missing_ok=True)
        self.rescue_link.symlink_to(Path("..", self.rescue.name))
        (draft := self.pending.with_suffix(".new")).write_text(json.dumps(pending))
        os.sync()
        draft.replace(self.pending)
        os.sync()

    def install(self, file: Path) -> str | None:
        elsewhere = [] if self.root == Path("/") else ["--force-not-root,script-chrootless,bad-path"]
        done = run("dpkg", f"--root={self.root}", *elsewhere, "--force-confold", "--install", file)
        return f"dpkg failed: {done.stderr.strip()}" if done.returncode else None

    def trouble(self, version: str, before: Health) -> str | None:
        """Waits for an agent that has run for a while, and does all that the one before did."""
        deadline, trouble = time.monotonic() + self.patience_s, ""
        while not trouble or time.monotonic() < deadline:
            now = self.health()
            if now.get("version") != version or not now.get("healthy"):
                trouble = now.get("trouble") or "the agent does not answer"
            elif lost := [
                sign for sign in ("planned", "offered", "connected") if before.get(sign) and not now.get(sign)
            ]:
                trouble = f"the agent has not {lost[0]}"
            elif faults := OWN_FAULTS & {*now["faults"]} - {*before.get("faults", ())}:
                trouble = f"the agent has the fault {min(faults)}"
            elif now["uptime_s"] < self.settle_s:
                trouble = "the agent keeps restarting"
            else:
                return None
            time.sleep(self.patience_s / 60)
        return trouble

    def go_back(self, why: str) -> str:
        pending = json.loads(self.pending.read_text())
        (self.folder / f"failed-{pending['new']}").touch()
        damaged = "damaged" in {*self.health().get("faults", ())} - {*pending["before"].get("faults", ())}
        if failure := self.install(old := self.folder / pending["file"]):
            return f"{pending['new']} failed ({why}), and {pending['old']} could not be put back: {failure}"
        # What happened meanwhile is kept, unless the new release has left a store that the old cannot use.
        if self.backup.exists() and (
            damaged or self.trouble(pending["old"], {"faults": pending["before"].get("faults", [])})
        ):
            self.service("stop")
            places = "--state", self.root / "var/lib/osb", "--zwave", self.folder / "unused"
            restored = self.osb("restore", self.backup, "--replace", *places)
            self.service("start")
            why += f"; {restored.stderr.strip() or 'the store is as it was before'}"
        self.finish(keep=old)
        return f"{pending['new']} failed ({why}), so {pending['old']} is back"

    def service(self, action: str) -> None:
        if self.root == Path("/"):
            run("systemctl", action, "osb.service")

    def finish(self, keep: Path) -> None:
        os.sync()
        for path in self.pending, self.rescue_link, self.rescue, self.backup, *self.folder.glob("*.deb"):
            if path != keep:
                path.unlink(missing_ok=True)
        shutil.rmtree(self.folder / "unused", ignore_errors=True)


def main() -> None:
    parser = argparse.ArgumentParser("osb-update", description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("/"), help="the system to update")
    parser.add_argument("--settle", type=float, default=180, help="seconds for which the agent must have run")
    parser.add_argument("--patience", type=float, default=900, help="seconds to wait for that")
    given = parser.parse_args()
    updater = Updater(given.root.resolve(), given.settle, given.patience)
    try:
        updater.folder.mkdir(0o700, parents=True, exist_ok=True)
        fcntl.flock(os.open(updater.folder, os.O_RDONLY), fcntl.LOCK_EX)
        print(updater.update())
    except (UpdateError, OSError) as error:
        sys.exit(f"osb-update: {error}")


if __name__ == "__main__":
    main()
