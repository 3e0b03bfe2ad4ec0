"""Carries out osb.txt, as root, before the network and the agent start."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from agent.config import load_config
from agent.config_editor import edit
from agent.fleet import backup
from agent.fleet.boot_file import MAX_BYTES, read_boot_file
from common.access import Access, new_code
from common.errors import AgentError
from common.private_files import write_whole

# Windows hides the ending, so people add it once more.
NAMES = "osb.txt", "osb.txt.txt"
RESULT, TO_RESTORE, BACKED_UP = "osb-result.txt", "osb-restore.zip", "osb-backup.zip"
TOKEN = "etc/osb/token"
WIFI = "etc/wpa_supplicant/wpa_supplicant-wlan0.conf"


def first_boot(boot: Path, root: Path) -> list[str]:
    """Gives the lines of the result file. After a mistake in osb.txt, the box boots as it was."""
    beside = {path.name.lower(): path for path in boot.iterdir()}
    places = backup.Places(root / "etc/osb/home.toml", root / "var/lib/osb", root / "var/lib/osb-zwave")
    files = [beside[name] for name in NAMES if name in beside]
    read = {path: read_boot_file(_head(path)) for path in files}
    path = max(files, key=lambda path: bool(read[path].values or read[path].mistakes), default=None)
    if path and read[path].mistakes:
        lines = [f"{path.name} has a mistake, so none of it was used. Mend it, and start the box again.", ""]
        lines += read[path].mistakes
    else:
        lines = []
        try:
            if TO_RESTORE in beside:
                backup.restore(beside[TO_RESTORE], places, replace=True)
                beside[TO_RESTORE].unlink()
                _name_host(root, load_config(places.config).home.id)
                lines.append(f"The home is restored from {TO_RESTORE}, which has been removed.")
            lines += _carry_out(read[path].values if path else {}, boot, root, places)
            if path:
                _write_for_windows(path, read[path].used_up())
        except AgentError as error:
            lines.append(f"Stopped: {error}")
    if lines:
        _write_for_windows(boot / RESULT, "\r\n".join([*lines, ""]))
    return lines


def _carry_out(values: Mapping[str, str], boot: Path, root: Path, places: backup.Places) -> Iterator[str]:
    if name := values.get("name"):
        config = load_config(places.config)
        if not config.aggregator and config.home.id != name:
            edit(places.config, {"gateway": {"id": name}})
        if host := _name_host(root, name):
            yield f"The page is at http://{host}.local/"
    yield from _set_up_network(values, root)
    if token := values.get("token"):
        write_whole(root / TOKEN, token)
        yield "The box enrols once it has a network. See osb-enrolment.txt for how that went."
    access = Access(places.state)
    if code := values.get("code"):
        access.expect(code)
        yield "Set the page's password with the code from osb.txt."
    elif not (access.has_password or access.expects_code):
        yield f"Set the page's password with this one-time code: {access.expect(new_code())}"
    if values.get("backup", "").lower() == "yes":
        backup.back_up(boot / BACKED_UP, places)
        yield f"{BACKED_UP} holds this home, with its keys. Move it to a safe place."


def _set_up_network(values: Mapping[str, str], root: Path) -> Iterator[str]:
    if "wifi" in values:
        _put(root / WIFI, _wifi(values["wifi"], values["wifi_password"], values.get("country")))
        yield f"The box will join the Wi-Fi network {values['wifi']}."
    if server := values.get("time_server"):
        _put(root / "etc/systemd/timesyncd.conf.d/osb.conf", f"[Time]\nNTP={server}\n", 0o644)
    if key := values.get("ssh_key"):
        _put(root / "root/.ssh/authorized_keys", key + "\n")


def _name_host(root: Path, name: str) -> str | None:
    """Gives the host name, if it is new."""
    host = re.sub(r"[^a-z0-9]+", "-", name.lower())[:63].strip("-")
    return host if _put(root / "etc/hostname", host + "\n", 0o644) else None


def _wifi(network: str, password: str, country: str | None) -> str:
    """Both in hexadecimal, so that no character of theirs means anything to wpa_supplicant."""
    key = (
        password
        if len(password) == 64
        else hashlib.pbkdf2_hmac("sha1", password.encode(), network.encode(), 4096, 32).hex()
    )
    rules = f"country={country.upper()}\n" if country else ""
    return f"{rules}network={{\n\tssid={network.encode().hex()}\n\tscan_ssid=1\n\tpsk={key}\n}}\n"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _put(path: Path, text: str, mode: int = 0o600) -> bool:
    """Says whether that changed it."""
    if path.exists() and path.read_bytes() == text.encode():
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, text, mode)
    return True


def _write_for_windows(path: Path, text: str) -> None:
    _put(path, "\N{ZERO WIDTH NO-BREAK SPACE}" * (not text.isascii()) + text)
