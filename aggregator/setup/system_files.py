"""Installs the units and the broker's configuration, and leaves alone what somebody has edited."""

import hashlib
import re
import sys
from pathlib import Path

from aggregator.setup.machine import Machine
from aggregator.setup.places import MOSQUITTO_PARTS, UNITS
from common.errors import BadInputError
from common.private_files import write_whole

PACKAGED = "/usr/bin/osb"
PLACES = {
    "mosquitto.conf": f"{MOSQUITTO_PARTS}/osb.conf",
    "mosquitto.service.conf": f"{UNITS}/mosquitto.service.d/osb.conf",
    "osb-aggregator.service": f"{UNITS}/osb-aggregator.service",
    "osb-authority.service": f"{UNITS}/osb-authority.service",
    "osb-broker-rules.path": f"{UNITS}/osb-broker-rules.path",
    "osb-broker-rules.service": f"{UNITS}/osb-broker-rules.service",
}
_STAMP = "# osb server-setup renews this file, unless it has been edited. "
# Of the files that were once copied by hand, and have no stamp.
_RELEASED = {
    "0362f518bd3bb0a7",  # mosquitto.conf
    "db075940861c1802",  # osb-authority.service
    "a4020b47eb1d3721",  # osb-broker-rules.path
    "2849caf0dd8cbc9f",  # osb-broker-rules.service
}
_HIDDEN = "/home", "/root", "/tmp", "/var/tmp"  # from the units
_CODE = Path(__file__).parents[2]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _shipped(name: str) -> str:
    in_wheel = Path(__file__).with_name("files") / name
    return (in_wheel if in_wheel.exists() else _CODE / "deploy/broker" / name).read_text()


def program(machine: Machine) -> str:
    """The `osb` that the services are to run."""
    if not machine.live and machine.path(PACKAGED).exists():
        return PACKAGED
    for path in (running := Path(sys.argv[0]).resolve()), *_needed():
        if not re.fullmatch(r"[\w/.+@~=,-]+", str(path)):
            raise BadInputError(f"{path}: a service cannot run from this path; install osb in /opt")
        if machine.live and path.stat().st_mode & 0o005 != 0o005:
            raise BadInputError(f"{path}: the services' user may not read it; install osb with umask 022")
    return str(running)


def _needed() -> list[Path]:
    """The folders of this installation that a unit would hide, as with pipx or a checkout."""
    folders = {Path(sys.prefix), Path(sys.base_prefix), _CODE, Path(sys.argv[0]).resolve().parent}
    hidden = {folder for folder in folders if any(map(folder.is_relative_to, _HIDDEN))}
    return sorted(folder for folder in hidden if hidden.isdisjoint(folder.parents))


def install(machine: Machine, osb: str, port: int, broker_port: int) -> list[Path]:
    """Gives the edited files. What they would have become lies beside each, with `.new` added."""
    changes = {PACKAGED: osb, "0.0.0.0:8443": f"0.0.0.0:{port}", "listener 8883": f"listener {broker_port}"}
    if osb != PACKAGED and (needed := _needed()):
        # With ProtectHome=tmpfs, Debian 13 would still close /root.
        hiding = "TemporaryFileSystem=/home:ro /root:ro /run/user:ro"
        changes["ProtectHome=yes"] = f"{hiding}\nBindReadOnlyPaths={' '.join(map(str, needed))}"
    edited = []
    for name, place in PLACES.items():
        path, text = machine.path(place), _shipped(name)
        for old, new in changes.items():
            text = text.replace(old, new)
        path.parent.mkdir(parents=True, exist_ok=True)
        beside = path.with_name(f"{path.name}.new")
        if path.is_symlink() or (path.exists() and not _is_ours(path.read_text(errors="replace"), name)):
            edited.append(path)
            path = beside
        else:
            beside.unlink(missing_ok=True)
        write_whole(path, f"{_STAMP}{_digest(text)}\n{text}", 0o644)
    return edited


def _is_ours(text: str, name: str) -> bool:
    first, _, rest = text.partition("\n")
    return first == _STAMP + _digest(rest) or _digest(text) in _RELEASED or text == _shipped(name)
