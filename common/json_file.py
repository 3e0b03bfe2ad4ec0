"""A JSON file that a person typed or a program wrote, and errors that point into it."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from common.errors import BadInputError
from common.text import UNREADABLE, read_text

MAX_NESTING = 16

Place = tuple[str | int, ...]

_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_STRING_OR_BRACKET = re.compile(rf"{_STRING}|[\[\]{{}}]")
_STRING_OR_ODD_SPACE = re.compile(rf"({_STRING})|[\u00a0\u2007\u202f\u200b\ufeff]")
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d\u201e']", 'use straight double quotes (")'),
    (r"//|/\*|#", "JSON has no remarks"),
    (r"[\]}]", "no comma may follow the last entry"),
    (r"\u2212", "write a minus as -"),
)


class Repeated(dict[str, Any]):
    """An object that gives `key` twice. Whoever knows its place reports it."""

    key: str


def place_of(path: Iterable[str | int]) -> str:
    """Such as `offers[3].power_w[2]`."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{repr(part[:40])[1:-1]}" for part in path)
    return "".join(parts).removeprefix(".")


def read_json(path: Path, max_bytes: int) -> Any:
    return parse_json(str(path), read_text(path, max_bytes))


def read_keyed(path: Path, max_bytes: int) -> Any:
    """With every key in lower case. A key that an object gives twice is an error."""
    return _folded(path, (), read_json(path, max_bytes))


def parse_json(source: str, text: str) -> Any:
    if not text.strip():
        raise BadInputError(f"{source}: is empty")
    if not text.isascii():
        text = _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
    if (position := text.find(UNREADABLE)) >= 0:
        raise _error(source, text, position, "holds a character in an unknown encoding; save it as UTF-8")
    depth = 0
    for found in _STRING_OR_BRACKET.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(found[0], 0)
        if depth > MAX_NESTING:
            raise _error(source, text, found.start(), f"is nested deeper than {MAX_NESTING} levels")
    try:
        return json.loads(text, object_pairs_hook=_object, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise _error(source, text, error.pos, f"is not valid JSON ({error.msg}){_hint(error)}") from None


def _folded(path: Path, place: Place, value: Any) -> Any:
    if isinstance(value, list):
        return [
            _folded(path, (*place, index), inner) if isinstance(inner, dict) else inner
            for index, inner in enumerate(value)
        ]
    if not isinstance(value, dict):
        return value
    folded = {}
    for key, inner in value.items():
        name = key.strip().lower()
        if name in folded or (isinstance(value, Repeated) and key == value.key):
            raise BadInputError(f"{path}: {place_of((*place, name))}: is given twice")
        folded[name] = _folded(path, (*place, name), inner)
    return folded


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) == len(pairs):
        return content
    repeated = Repeated(content)
    repeated.key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return repeated


def _integer(digits: str) -> float:
    """Python refuses to read thousands of digits as an integer, and does not say where they stood."""
    return int(digits) if len(digits) < 19 else float(digits)


def _hint(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 2]
    if not after.strip():
        return "; the file ends too early"
    if re.fullmatch(r"\d,", before[-2:]) and after[0].isdigit():
        return "; write numbers with a decimal point"
    if re.search(r"\d,0$", before) and after[0].isdigit():
        return "; write numbers with a decimal point and no thousands separator"
    if after[0] in "]}" and not before.endswith(","):
        return ""
    return next((f"; {hint}" for pattern, hint in _HINTS if re.match(pattern, after)), "")


def _error(source: str, text: str, position: int, cause: str) -> BadInputError:
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    return BadInputError(f"{source}, line {line}, column {column}: {cause}")
