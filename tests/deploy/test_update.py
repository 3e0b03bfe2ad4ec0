"""The updater with the real dpkg, openssl and `deploy/publish`, on small packages."""

import json
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.support.processes import wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
WELL = {"healthy": True, "uptime_s": 999, "planned": True, "connected": True, "serving": False, "faults": []}
# Its store is one word: the newest release that has opened it. An older release cannot.
AGENT = """#!/bin/sh
store="$(dirname "$0")/../../store"
case $1 in
health) [ "$(cat "$store")" -le {format} ] && echo {format} >"$store" && echo '{health}' ;;
backup) cp "$store" "$2" ;;
restore) cp "$2" "$store" ;;
esac
"""


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


class Fleet:
    def __init__(self, folder, cleanup):
        self.folder, self.root, self.site = folder, folder / "box", folder / "site"
        for path in self.site, self.root / "etc/osb-update", self.root / "var/lib/dpkg":
            path.mkdir(parents=True)
        for name in "key", "other-key":
            run("openssl", "genpkey", "-algorithm", "ed25519", "-out", folder / name)
        run("openssl", "pkey", "-in", folder / "key", "-pubout", "-out", self.root / "etc/osb-update/key.pem")
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=self.site))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        cleanup(server.shutdown)
        (self.root / "etc/osb-update/url").write_text(f"http://127.0.0.1:{server.server_port}/\n")
        (self.root / "store").write_text("1\n")
        run(
            "dpkg",
            f"--root={self.root}",
            "--force-not-root,script-chrootless,bad-path",
            "-i",
            self.release("1.9"),
        )

    def release(self, version, key="key", postinst="true", store_format=1, **health):
        files = {
            "DEBIAN/control": f"Package: osb-agent\nVersion: {version}\nArchitecture: all\n"
            "Maintainer: x\nDescription: x\n",
            "DEBIAN/postinst": f"#!/bin/sh\n{postinst}\n",
            "usr/bin/osb": AGENT.format(
                format=store_format, health=json.dumps(WELL | {"version": version} | health)
            ),
        }
        for name, text in files.items():
            (path := self.folder / version / name).parent.mkdir(0o755, parents=True, exist_ok=True)
            path.write_text(text)
            path.chmod(0o755)
        run(
            "dpkg-deb",
            "--root-owner-group",
            "--build",
            self.folder / version,
            package := self.site / f"osb-agent_{version}.deb",
        )
        run(DEPLOY / "publish", self.site, self.folder / key)
        return package

    def start(self, program=DEPLOY / "package/osb_update.py"):
        command = [sys.executable, "-I", program, "--root", self.root, "--patience", "1"]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
        )

    def update(self, *program):
        return self.start(*program).communicate()[0]

    @property
    def installed(self):
        return run("dpkg-query", f"--root={self.root}", "-Wf", "${Version} ${db:Status-Status}", "osb-agent")


@pytest.fixture
def fleet(tmp_path, cleanup, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return Fleet(tmp_path, cleanup)


def test_the_newest_release_is_installed_and_never_an_older_one(fleet):
    fleet.release("1.2")
    assert fleet.update() == "1.9 is the newest release.\n"
    fleet.release("1.10", serving=True)
    assert fleet.update() == "1.10 is installed and healthy.\n"
    fleet.release("1.11")
    assert "waits until the box is delivering no service" in fleet.update()
    assert fleet.installed == "1.10 installed"
    assert not (fleet.root / "etc/systemd/system/osb-rescue.service").exists()


def test_nothing_is_installed_that_was_not_signed_or_has_no_way_back(fleet):
    fleet.release("2", key="other-key")
    assert "is not signed with" in fleet.update()
    package = fleet.release("2")
    package.write_bytes(package.read_bytes()[:-1] + b"!")
    assert "is not the file that was signed" in fleet.update()
    (fleet.site / "osb-agent_1.9.deb").unlink()
    fleet.release("2")
    assert "no way back" in fleet.update()
    assert fleet.installed == "1.9 installed"


@pytest.mark.parametrize(
    ("release", "cause"),
    [
        ({"postinst": "exit 1"}, "dpkg failed"),
        ({"healthy": False}, "does not answer"),
        ({"uptime_s": 3}, "keeps restarting"),
        ({"connected": False}, "has not connected"),
        ({"faults": ["no_plan"], "store_format": 2}, "the store is as it was before"),
    ],
)
def test_a_release_that_does_not_come_up_healthy_is_rolled_back(fleet, release, cause):
    fleet.release("2", **release)
    said = fleet.update()
    assert cause in said
    assert "so 1.9 is back" in said
    assert (fleet.installed, (fleet.root / "store").read_text()) == ("1.9 installed", "1\n")
    assert "left alone" in fleet.update()


def test_an_update_that_is_cut_short_is_undone_at_the_next_boot(fleet):
    fleet.release("2", postinst=f"touch {fleet.folder}/halfway; sleep 60")
    updating = fleet.start()
    wait_for((fleet.folder / "halfway").exists)
    run("kill", "-KILL", "--", f"-{updating.pid}")
    updating.communicate()
    assert fleet.installed == "2 half-configured"
    assert (
        "rescue.py"
        in (fleet.root / "etc/systemd/system/multi-user.target.wants/osb-rescue.service").read_text()
    )
    assert "cut short" in fleet.update(fleet.root / "var/lib/osb-update/rescue.py")
    assert fleet.installed == "1.9 installed"
