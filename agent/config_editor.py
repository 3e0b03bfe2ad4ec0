"""Changes the configuration file for the page. Comments and all else stay as the installer wrote them."""

import hashlib
import os
import shutil
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from agent.config import Config, load_config
from common.errors import AgentError, BadInputError
from common.private_files import sync_folder
from common.toml_file import TomlFile


def revision(path: Path) -> str:
    return hashlib.sha256(TomlFile(path).text.encode()).hexdigest()[:16]


def edit(path: Path, changes: Mapping[str, Any]) -> Config:
    """Lays `changes` over the file; None removes a key. Nothing is written unless the result can be run."""
    document, path = tomlkit.parse(TomlFile(path).text), path.resolve()
    try:
        _lay_over(document, changes, 0)
    except (TypeError, ValueError) as error:
        raise BadInputError(f"that cannot be written as TOML: {error}") from None
    draft = path.with_name(f".{path.name}.new")
    try:
        with os.fdopen(
            os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8"
        ) as file:
            file.write(tomlkit.dumps(document))
            file.flush()
            os.fsync(file.fileno())
            if os.geteuid() == 0:  # the agent's own user must be able to read it
                os.fchown(file.fileno(), path.stat().st_uid, path.stat().st_gid)
        config = load_config(draft, to_run=True)
        shutil.copymode(path, draft)
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise AgentError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
    return config


def _lay_over(table: MutableMapping[str, Any], changes: Mapping[str, Any], depth: int) -> None:
    for name, value in changes.items():
        # Keys may have any letter case. The names of devices, one level down, are as they are.
        key = name if name in table else next((k for k in table if k.lower() == name.lower()), name)
        if value is None:
            table.pop(key, None)
        elif isinstance(value, Mapping) and (depth < 2 or isinstance(table.get(key), Mapping)):
            if key not in table:
                table[key] = tomlkit.table(is_super_table=name == "devices")
            _lay_over(table[key], value, depth + 1)
        else:
            table[key] = _inline(value)


def _inline(value: Any) -> Any:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _inline(inner) for key, inner in value.items() if inner is not None})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
