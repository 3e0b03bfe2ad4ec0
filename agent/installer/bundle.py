"""A support bundle: what a helper needs to see, with no secret, no reading and no address of the home."""

import io
import json
import platform
import re
import subprocess
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from importlib.metadata import distributions
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import tomlkit
from pydantic import BaseModel, SecretStr

from agent.config import load_config
from agent.installer.doctor import Finding
from agent.storage.reader import StoreReader
from common.errors import AgentError, BadInputError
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
    keys, secrets = _secrets(settings)
    about = {"osb": __version__, "python": platform.python_version(), "system": platform.platform()}
    parts = {
        "about.json": json.dumps(about | {"health": health, "store": _store(state)}, indent=2),
        "libraries.txt": "\n".join(sorted(f"{each.name} {each.version}" for each in distributions())),
        "doctor.txt": "\n".join(finding.line(with_readings=False) for finding in findings),
        "configuration.toml": tomlkit.dumps(_discreet("", settings.content, keys)),
        "journal.txt": _journal(),
    }
    with ZipFile(packed := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            for secret in sorted(filter(None, secrets), key=len, reverse=True):
                text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", REMOVED, text)
            archive.writestr(name, _IN_TEXT.sub(REMOVED, text))
    write_whole(file, packed.getvalue())


def _secrets(file: TomlFile) -> tuple[set[str], set[str]]:
    """The keys that hold secrets, and the secrets, both as they were typed and as they were understood."""
    typed: list[tuple[str, str]] = []
    with suppress(BadInputError):
        typed = list(_of_secret_type("", vars(load_config(file.path))))
    keys = {*SECRET_KEYS, *(key for key, _ in typed)}
    named = {str(value) for key, value in file.leaves() if key[-1].strip().lower() in keys}
    return keys, named | {secret for _, secret in typed}


def _of_secret_type(key: str, value: object) -> Iterator[tuple[str, str]]:
    """Each `SecretStr` with its key, so that a new driver's secret needs no entry here."""
    if isinstance(value, SecretStr):
        yield key, value.get_secret_value()
    elif isinstance(value, BaseModel | dict):
        for name, inner in dict(value).items():
            yield from _of_secret_type(name, inner)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _of_secret_type(key, inner)


def _discreet(key: str, value: Any, secret_keys: Collection[str]) -> Any:
    if isinstance(value, Mapping):
        return {name: _discreet(name.strip().lower(), inner, secret_keys) for name, inner in value.items()}
    if isinstance(value, list):
        return [_discreet(key, inner, secret_keys) for inner in value]
    return REMOVED if key in secret_keys else round(float(value)) if key in PLACE_KEYS else value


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
