"""A support bundle: what a helper needs to see, with no secret, no reading and no address of the home."""

import io
import json
import platform
import re
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import closing
from importlib.metadata import distributions
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import tomlkit

from agent.installer.doctor import Finding
from agent.storage.reader import StoreReader
from common.errors import AgentError
from common.private_files import write_whole
from common.toml_file import TomlFile
from local_control import __version__

REMOVED = "(removed)"
SECRET_KEYS = "password", "username", "token"
PLACE_KEYS = "latitude", "longitude"
JOURNAL = ["journalctl", "--no-pager", "--output=short-iso", "--lines=2000", "--unit=osb*"]
# A login or a query in any address, and an enrolment token.
_IN_TEXT = re.compile(r"(?<=://)[^/@\s]{1,256}(?=@)|(?<=\w\?)\w{1,64}=[^\s\"']+|(?<=/)[a-z2-7]{56}")


def write_bundle(
    file: Path,
    config: Path,
    state: Path | None,
    findings: Sequence[Finding],
    health: Mapping[str, Any] | None,
) -> None:
    settings = TomlFile(config)
    secrets = {str(value) for key, value in settings.leaves() if key[-1].lower() in SECRET_KEYS}
    about = {"osb": __version__, "python": platform.python_version(), "system": platform.platform()}
    parts = {
        "about.json": json.dumps(about | {"health": health, "store": _store(state)}, indent=2),
        "libraries.txt": "\n".join(sorted(f"{each.name} {each.version}" for each in distributions())),
        "doctor.txt": "\n".join(finding.line(with_readings=False) for finding in findings),
        "configuration.toml": tomlkit.dumps(_discreet("", settings.content)),
        "journal.txt": _journal(),
    }
    with ZipFile(packed := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            for secret in sorted(filter(None, secrets), key=len, reverse=True):
                text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", REMOVED, text)
            archive.writestr(name, _IN_TEXT.sub(REMOVED, text))
    write_whole(file, packed.getvalue())


def _discreet(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _discreet(name.lower(), inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_discreet(key, inner) for inner in value]
    return REMOVED if key in SECRET_KEYS else round(float(value)) if key in PLACE_KEYS else value


def _store(state: Path | None) -> object:
    if state is None:
        return "give --state DIR"
    try:
        with closing(StoreReader(state)) as store:
            store.check()
            files = {path.name: path.stat().st_size for path in state.iterdir()}
            return {"format": store.version, "rows": store.counts(), "bytes": files}
    except (AgentError, OSError) as error:
        return str(error)


def _journal() -> str:
    try:
        done = subprocess.run(
            JOURNAL, capture_output=True, text=True, errors="replace", timeout=60, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"The journal could not be read: {error}"
    return done.stdout + done.stderr
