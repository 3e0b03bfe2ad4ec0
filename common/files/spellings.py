"""Numbers and dates as they are spelt in tables. A `ValueError` holds the row and the cause."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from common.text import plain
from local_control.arrays import Array

EMPTY = {"", "-", "--", "nan", "n/a", "n/e", "na", "null", "none", "#n/a", "unknown", "unavailable", "?"}
ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
# English, Dutch, Spanish, French and German, by their first letters.
_MONTHS = (
    "jan ene|feb fev|mar mrt maa|apr abr avr|may mei mai|jun juin|jul juil|aug ago aou|sep|oct "
    "okt|nov|dec dic dez"
)
_STAMP = re.compile(
    r"(?:[^\W\d]+\.?,? (?=\d+\W+[^\W\d]|[^\W\d]|\d+[-./]))?"  # a weekday
    r"(?:(?P<a>\d{1,4}|[^\W\d]{3,10})(?P<mark>[-./ ])\s?(?P<b>\d{1,2}|[^\W\d]{3,10})[-./, "
    r"]{1,2}(?P<c>\d{4}|\d{1,2})"
    r"|(?P<compact>(?:19|20)\d{6}))"
    r"(?:[T ,_]{0,3}(?P<hour>\d{1,2})[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))"
    r"?\s?(?P<half>[AP]M)?)?"
    r"\s?\(?(?P<zone>[A-Z]{1,4})?(?P<offset>[+-]\d\d(?::?\d\d)?)?\)?",
    re.IGNORECASE,
)
_EPOCH = re.compile(r"[12]\d{9}(?:\d{3}|\.\d+)?")
_RANGE = re.compile(r"\s+[-\N{EN DASH}]\s+")


class Spelt(NamedTuple):
    """A date whose day and month may yet have to change places."""

    year: int
    month: int
    day: int
    settled: bool
    seconds: float
    offset_s: float  # NaN if it has none


def split_range(cell: str) -> list[str]:
    return _RANGE.split(cell, 1)


def looks_dated(cell: str) -> bool:
    return len(cell) < 80 and read_stamp(split_range(cell)[0]) is not None


def read_stamp(cell: str) -> Spelt | None:
    if _EPOCH.fullmatch(cell):
        seconds = float(cell) / (1000 if len(cell) == 13 and cell.isdigit() else 1)
        moment = datetime.fromtimestamp(seconds, UTC)
        return Spelt(moment.year, moment.month, moment.day, True, seconds % 86_400, 0)
    found = _STAMP.fullmatch(cell)
    if not found or not (date := _date(found)) or (found["zone"] or "Z").upper() not in ZONE_HOURS:
        return None
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].upper() == "PM")
    seconds = 3600 * hour + 60 * minute + float((found["second"] or "0").replace(",", "."))
    offset_s = 3600 * ZONE_HOURS[found["zone"].upper()] if found["zone"] else math.nan
    if digits := (found["offset"] or "").replace(":", ""):
        offset_s = int(digits[:3]) * 3600 + int(digits[0] + (digits[3:] or "0")) * 60
    return Spelt(*date, seconds, offset_s) if seconds <= 86_400 and minute < 60 else None


def _date(found: re.Match[str]) -> tuple[int, int, int, bool] | None:
    if compact := found["compact"]:
        first, second, third = compact[:4], compact[4:6], compact[6:]
    else:
        first, second, third = found["a"], found["b"], found["c"]
    if not first.isdigit():
        first, second = second, first
    month = int(second) if second.isdigit() else _month(second)
    if not first.isdigit() or not month:
        return None
    year, day = (int(first), int(third)) if len(first) == 4 else (int(third), int(first))
    year += 2000 * (year < 100)
    settled = len(first) == 4 or not second.isdigit() or found["mark"] == "."
    possible = 1970 <= year < 2200 and 1 <= day <= 31 and month <= (12 if settled else 31)
    return (year, month, day, settled) if possible else None


def _month(name: str) -> int:
    stems = (tuple(group.split()) for group in _MONTHS.split("|"))
    return next((number for number, each in enumerate(stems, 1) if plain(name).startswith(each)), 0)


def read_numbers(cells: Sequence[str], decimal: str | None) -> Array:
    """`decimal` is the mark that the rest of the file uses, if that is known."""
    spelt = {cell: re.sub(r"[\s'\"=€]", "", cell).replace("\N{MINUS SIGN}", "-") for cell in set(cells)}
    texts = {text for text in spelt.values() if text.lower() not in EMPTY}
    marks = {text[max(text.rfind("."), text.rfind(","))] for text in texts if _shows_its_mark(text)}
    mark = marks.pop() if len(marks) == 1 else decimal
    if mark is None:
        # Thousands would be marked in every large number and in no small one.
        marked = [text for text in texts if "," in text or "." in text]
        # Whoever writes 900 for 900.000 also writes 1.1 for 1.100.
        doubtful = {text for text in marked if "," in text or text.endswith("0")}
        if doubtful and len(marked) < len(texts - {"0"}) and not marks:
            row = next(row for row, cell in enumerate(cells) if spelt[cell] in doubtful)
            named = "comma" if "," in cells[row] else "point"
            raise ValueError(
                row, f"{cells[row]!r} could hold a decimal {named} or a thousands mark; give --decimal"
            )
        mark = "," if marked and all("," in text for text in marked) else "."

    def number(cell: str) -> float:
        text, grouping = spelt[cell], ".,".replace(mark, "")
        if text.lower() in EMPTY:
            return math.nan
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?", text):
            text = text.replace(grouping, "")
        if not re.fullmatch(r"[-+]?(\d{1,15}[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", text):
            raise ValueError(cells.index(cell), f"{cell!r:.40} is not a number")
        return float(text.replace(",", "."))

    values = {cell: number(cell) for cell in dict.fromkeys(cells)}
    return np.array([values[cell] for cell in cells])


def _shows_its_mark(text: str) -> bool:
    """Whether its last point or comma cannot be marking thousands."""
    return bool(re.search(r"[.,]\d*$", text)) and not re.fullmatch(
        r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", text
    )
