"""Places in a JSON document: keys and list positions, joined by dots. The empty path is all of it."""

from collections.abc import Mapping
from typing import Any


def at(path: str, payload: Any) -> Any:
    for key in path.split(".") if path else ():
        if isinstance(payload, list) and key.isdecimal() and int(key) < len(payload):
            payload = payload[int(key)]
        elif isinstance(payload, Mapping):
            payload = payload.get(key)
        else:
            return None
    return payload


def as_number(given: Any) -> float | None:
    try:
        return None if isinstance(given, bool) else float(given)
    except (TypeError, ValueError, OverflowError):
        return None
