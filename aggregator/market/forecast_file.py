"""A grid operator's forecast of one feeder, from CSV or Excel."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np

from common.files.stamps import ReadingOptions, steps_s
from common.files.table import MAX_BYTES, Table, parse_table
from common.files.timeline import read_timeline
from common.text import plain, read_bytes
from local_control.arrays import Array

MAX_ROWS = 110_000  # a year in steps of five minutes
MOST_W = 1e10
WATTS = {"w": 1, "kw": 1e3, "mw": 1e6, "wh": 1, "kwh": 1e3, "mwh": 1e6}
_BASE = r"base\w*|basis\w*|grundlast|(?:un|non ?|not |in)(?:controll\w+|flex\w*)|(?:niet |on)stuurba\w+"
_CONTROLLABLE = r"controll\w+|flex\w*|stuurba\w+|steuerbar\w*"
_SPREAD = r"sd|std\w*|sigma|deviation"
_LIMIT = r"limi\w+|capacity|capaciteit|grenze"
_QUANTILE = re.compile(r"\b[pq] ?(\d\d?(?: \d+)?)\b")


@dataclass(frozen=True)
class Forecast:
    """Medians, in watts, in the order of time. A spread is a standard deviation."""

    source: str
    starts: list[datetime]
    lengths_s: Array
    base_w: Array
    controllable_w: Array
    spreads_w: dict[str, Array]  # of "base" and "controllable", or of their "sum"
    quantiles_w: dict[float, Array]  # of the sum, by percent
    limit_w: Array | None
    unused_columns: list[str]


def read_forecast(
    path: Path, reading: ReadingOptions, base: str | None, controllable: str | None
) -> Forecast:
    """`base` and `controllable` name those columns, where their headings do not tell."""
    table = parse_table(str(path), read_bytes(path, MAX_BYTES), MAX_ROWS)
    timeline = read_timeline(table, reading)
    order = np.argsort(timeline.times, kind="stable")
    times = timeline.times[order]
    for repeat in np.flatnonzero(np.diff(times) == 0):
        raise table.error(f"has the same time as line {table.lines[order[repeat]]}", order[repeat + 1])
    lengths_s = steps_s(times) if timeline.lengths_s is None else timeline.lengths_s[order]
    zones = (timezone(timedelta(seconds=round(each))) for each in (timeline.wall - timeline.times)[order])
    starts = list(
        map(datetime.fromtimestamp, (times - lengths_s * bool(timeline.marks_ends)).tolist(), zones)
    )
    columns = _columns(table, timeline.columns, {"base": base, "controllable": controllable})
    used = {*timeline.columns, *columns.values()}

    def watts(meaning: str) -> Array:
        values, unit = _numbers(table, columns[meaning], reading), _unit(table, columns[meaning], reading)
        values = values[order] * WATTS[unit] * (3600 / lengths_s if unit.endswith("h") else 1)
        least = 0 if meaning.startswith("spread") or meaning == "limit" else -MOST_W
        for row in order[(values < least) | (values > MOST_W)]:
            raise table.error(
                f"must lie between {least / 1e6:g} and {MOST_W / 1e6:g} MW", row, columns[meaning]
            )
        return np.asarray(values)

    return Forecast(
        table.source,
        starts,
        lengths_s,
        watts("base"),
        watts("controllable"),
        {meaning.split()[-1]: watts(meaning) for meaning in columns if meaning.startswith("spread")},
        {float(meaning.split()[-1]): watts(meaning) for meaning in columns if meaning.startswith("quantile")},
        watts("limit") if "limit" in columns else None,
        [name for index, name in enumerate(table.header) if name and index not in used],
    )


def _meaning(name: str) -> str | None:
    def has(words: str) -> bool:
        return bool(re.search(rf"\b(?:{words})\b", name))

    part = "base" if has(_BASE) else "controllable" if has(_CONTROLLABLE) else None
    if has(_SPREAD):
        return f"spread of the {part or 'sum'}"
    if (quantile := _QUANTILE.search(name)) and quantile[1] != "50":
        return None if part else f"quantile {quantile[1].replace(' ', '.')}"
    return ("limit" if not part else None) if has(_LIMIT) else part


def _columns(table: Table, dated: list[int], named: dict[str, str | None]) -> dict[str, int]:
    """By what they mean."""
    listed = ", ".join(repr(heading[:40]) for heading in table.header)
    columns = {}
    for meaning, heading in named.items():
        if heading and table.names.count(plain(heading)) != 1:
            raise table.error(f"needs one column {heading!r} for --{meaning}; it has {listed}")
        if heading:
            columns[meaning] = table.names.index(plain(heading))
    if len(set(columns.values())) < len(columns):
        raise table.error("--base and --controllable name the same column")
    taken = [*dated, *columns.values()]
    for index, name in enumerate(table.names):
        if index in taken or not (found := _meaning(name)) or named.get(found):
            continue
        if columns.setdefault(found, index) != index:
            advice = f"name one with --{found}" if found in named else "remove one"
            raise table.error(f"means the same as {table.header[columns[found]]!r}; {advice}", column=index)
    for meaning in named:
        if meaning not in columns:
            raise table.error(f"has no column of {meaning} load; name it with --{meaning}. It has {listed}")
    return columns


def _numbers(table: Table, column: int, reading: ReadingOptions) -> Array:
    values = table.numbers(column, reading.decimal)
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise table.error("has no number, and a gap could hide the peak", row, column)
    return values


def _unit(table: Table, column: int, reading: ReadingOptions) -> str:
    """The heading's own, else that of --unit, else the one in the title."""
    heading = table.names[column]
    if "%" in table.header[column] or re.search(r"\b(pct|percent|[km]?var?|a)$", heading):
        raise table.error("must be active power or energy, such as kW", column=column)
    for text in heading, reading.unit or "", plain(table.preamble):
        if len(units := set(text.split()) & set(WATTS)) == 1:
            return units.pop()
    raise table.error(f"names no unit; give --unit {', '.join(WATTS)}", column=column)
