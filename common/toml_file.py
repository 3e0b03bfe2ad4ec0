"""A TOML file that a person typed, and errors that point into it."""

import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from common.errors import BadInputError
from common.text import UNREADABLE, read_text
from local_control.vocabulary import fold_keys

MAX_BYTES = 262_144
MAX_NESTING = 16

M = TypeVar("M", bound=BaseModel)
Key = tuple[str, ...]

_STRING_OR_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\u00a0\u2007\u202f\u200b\ufeff]""")
_STRING_OR_BOOLEAN = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|=\s*(?i:true|false)\b""")
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:[ \t]*+{_KEY_PART}[ \t]*+\.){{{MAX_NESTING + 1}}}")
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes (") in place of curly ones'),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
    (r'"[^"]*\\', "write a path with / or in single quotes"),
    (r"=\s*-?[\d.]+ *[A-Za-z%°]", "write the number alone; the key's name gives its unit"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
    (r"^[^=\[]*$", "write key = value, or start a remark with #"),
)


class KeyedError(BadInputError):
    def __init__(self, message: str, key: Key, cause: str) -> None:
        super().__init__(message)
        self.key, self.cause = key, cause


def nearest(word: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0)[0]


class TomlFile:
    def __init__(self, path: Path, text: str | None = None) -> None:
        """With `text`, the file is not read."""
        self.path, text = path, read_text(path, MAX_BYTES) if text is None else text
        text = _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
        text = _STRING_OR_BOOLEAN.sub(lambda match: match[1] or match[0].lower(), text)
        self.text, self._lines = text, text.split("\n")
        # The parser's memory grows with the square of a dotted key's length.
        if _DEEP_KEY.search(text):
            raise self.error((), f"is nested deeper than {MAX_NESTING} levels")
        try:
            self.content = tomllib.loads(text)
        except ValueError as error:
            raise self._syntax_error(str(error)) from None
        except RecursionError:
            raise self.error((), f"is nested deeper than {MAX_NESTING} levels") from None
        for key, value in self.leaves():
            if UNREADABLE in "".join(key) or (isinstance(value, str) and UNREADABLE in value):
                raise self.error(key, "holds a character in an unknown encoding; save the file as UTF-8")

    def error(self, key: Key, cause: str) -> "KeyedError":
        line = self._line_of(key)
        place = [f"{self.path}, line {line}" if line else str(self.path), *([".".join(key)] if key else [])]
        return KeyedError(": ".join([*place, cause]), key, cause)

    def table(self, key: Key, value: object) -> dict[str, Any]:
        """With its keys in lower case."""
        if not isinstance(value, Mapping):
            raise self.error(key, "must be a table")
        try:
            return fold_keys(value)
        except ValueError as error:
            raise self.error(key, str(error)) from None

    def choice(self, key: Key, table: Mapping[str, Any], field: str, known: Collection[str]) -> str:
        """The value of the field that decides which other keys the table has."""
        if field not in table:
            if typos := difflib.get_close_matches(field, list(table), n=1, cutoff=0.7):
                raise self.error((*key, typos[0]), f"unknown key; the nearest known one is {field!r}")
            raise self.error((*key, field), f"is missing; give one of {', '.join(known)}")
        if (chosen := str(table[field]).strip().lower()) not in known:
            raise self.error(
                (*key, field), f"unknown {field} {chosen!r}; the nearest is {nearest(chosen, known)!r}"
            )
        return chosen

    def validate(self, key: Key, shape: type[M], value: object, also_known: Iterable[str] = ()) -> M:
        try:
            return shape.model_validate(value)
        except ValidationError as invalid:
            # A misspelt key is also a missing one; the misspelling is the cause.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        inner = tuple(str(part + 1 if isinstance(part, int) else part) for part in first["loc"])
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if first["type"] == "extra_forbidden":
            known = [*_keys_of(shape, first["loc"][:-1]), *also_known]
            cause = f"unknown key; the nearest known one is {nearest(inner[-1], known)!r}"
        elif first["type"] == "missing":
            cause = "is missing"
        elif first["type"] in ("model_type", "dict_type"):
            cause = "must be a table"
        elif first["type"] in ("tuple_type", "list_type"):
            cause = "must be a list in square brackets, even if it has only one entry"
        elif first["type"] != "value_error" and inner[-1:] != ("password",):
            cause = f"{cause.partition(', unable')[0]}, not {first['input']!r:.60}"
        raise self.error(key + inner, cause)

    def leaves(self) -> Iterator[tuple[Key, object]]:
        return self._leaves((), self.content, 0)

    def _leaves(self, key: Key, value: object, depth: int) -> Iterator[tuple[Key, object]]:
        if depth > MAX_NESTING:
            raise self.error(key[:2], f"is nested deeper than {MAX_NESTING} levels")
        if isinstance(value, Mapping):
            for name, inner in value.items():
                yield from self._leaves((*key, name), inner, depth + 1)
        elif isinstance(value, list):
            for position, inner in enumerate(value, 1):
                yield from self._leaves((*key, str(position)), inner, depth + 1)
        else:
            yield key, value

    def _syntax_error(self, message: str) -> BadInputError:
        found = re.search(r" \(at line (\d+), column \d+\)", message)
        if not found:
            return self.error((), f"is not valid TOML: {message}")
        line = self._lines[int(found[1]) - 1].strip()
        key = re.match(r"([\w.-]+)\s*=", line)
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
        cause = f"{key[1] + ': ' if key else ''}is not valid TOML ({message[: found.start()]}){hint}"
        return BadInputError(f"{self.path}, line {found[1]}: {cause}")

    def _line_of(self, key: Key) -> int | None:
        """The line that sets the key, or else the longest start of it."""
        wanted, section, best = [part.lower() for part in key], list[str](), (0, 0)
        seen = Counter[Key]()
        for number, line in enumerate(self._lines, 1):
            if not (found := re.match(r"""\s*(\[*)([\w.\-"' ]+)[\]=]""", line)):
                continue
            parts = [part.strip("\"' ").lower() for part in found[2].split(".")]
            if found[1] == "[[":
                seen[tuple(parts)] += 1
                parts.append(str(seen[tuple(parts)]))
            section, path = (parts, parts) if found[1] else (section, section + parts)
            if path == wanted[: len(path)] and len(path) > best[0]:
                best = len(path), number
        return best[1] or None


def _keys_of(shape: type[BaseModel], key: Iterable[object]) -> Iterable[str]:
    """The keys of the table at `key`, whose parts may also be positions and names in a collection."""
    fields = {field.alias or name: field for name, field in shape.model_fields.items()}
    parts = iter(key)
    for part in parts:
        if part in fields:
            annotation = fields[str(part)].annotation
            inner = next(_models_in(annotation))
            if get_origin(annotation) in (dict, tuple, list):
                next(parts, None)
            return _keys_of(inner, parts)
    return fields


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
