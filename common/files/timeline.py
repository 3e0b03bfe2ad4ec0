"""When each row of a table is: by one column, a date and a time, or a date and the number of a period."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from common.files.spellings import looks_dated, split_range
from common.files.stamps import ReadingOptions, Stamps, moments, read_stamps, zone_in_heading
from common.files.table import Table
from local_control.arrays import Array

ENDS = "end|ending|to|tot|bis|fin|hasta|until|ende|eind|einde|horodate"
PERIOD_NUMBERS = "hora|hour|uur|stunde|heure|period|periodo|periode"
_TIME_OF_DAY = re.compile(r"(?i)\d{1,2}[:h]\d\d(:\d\d(\.\d+)?)?\s?([AP]M)?")


@dataclass(frozen=True)
class Timeline:
    """The moment of each row of a table."""

    columns: list[int]  # all that tell the time
    times: Array  # seconds since 1970
    wall: Array  # the same on the local clock
    marks_ends: bool | None  # whether the heading says that a time ends its interval
    lengths_s: Array | None  # if the file gives both ends
    told: str  # how the zone was known


def read_timeline(
    table: Table, reading: ReadingOptions, groups: Sequence[Hashable] | None = None, any_clock: bool = False
) -> Timeline:
    """With `any_clock`, times with no offset and no zone are taken as on a clock that never changes."""
    edges = _edges(table)
    used, cells = edges[0]
    stamps = read_stamps(table, used[0], cells, reading.dates)
    heading = zone_in_heading(table, used[0])
    zone = heading or reading.zone or (ZoneInfo("UTC") if any_clock or not stamps.naive else None)
    if zone is None:
        raise table.error("the times have no offset; give --timezone", column=used[0])
    told = "offsets in the file"
    if stamps.naive:
        told = (
            f"{zone.key}, by the heading"
            if heading
            else zone.key
            if reading.zone
            else "a clock with no changes"
        )
    times, wall, lengths_s = moments(stamps, zone, groups), stamps.wall, None
    marks_ends = True if used[0] in table.find(ENDS) else None
    if len(edges) > 1:
        ends = read_stamps(table, edges[1][0][0], edges[1][1], reading.dates)
        if (ends.wall < wall).mean() > 0.5:
            stamps, ends = ends, stamps
            times, wall = moments(stamps, zone, groups), stamps.wall
        lengths_s, marks_ends = _lengths_s(stamps, ends), False
    elif not (wall % 86_400).any() and (numbered := table.find(PERIOD_NUMBERS)):
        used.append(numbered[-1])
        since_s, lengths_s = _numbered(table, numbered[-1])
        times = moments(stamps, zone) + since_s
        wall, marks_ends = wall + since_s, False
    return Timeline(
        [column for edge, _ in edges for column in edge], times, wall, marks_ends, lengths_s, told
    )


def dated_columns(table: Table) -> list[int]:
    """All that tell a time, or the number of a period."""
    top = [(index, split_range(cells[0])[0]) for index, cells in enumerate(table.columns) if cells]
    dated = [
        index
        for index, cell in top
        if (looks_dated(cell) and not cell.isdigit()) or _TIME_OF_DAY.fullmatch(cell)
    ]
    numbered = [index for index in table.find(PERIOD_NUMBERS) if len(table.names[index].split()) == 1]
    return [*dated, *numbered, *(column for used, _ in _edges(table) for column in used)]


def _edges(table: Table) -> list[tuple[list[int], list[str]]]:
    """The stamps of each row, one or two, with the columns that they come from."""
    if not table.lines:
        raise table.error("has no rows of data")
    edges: list[tuple[list[int], list[str]]] = []
    # A file of many meters has each stamp many times.
    split, joined = cache(split_range), cache(_on_day)
    for index in _times_after_their_dates(table):
        cells = table.columns[index]
        if looks_dated(cells[0]) and (not cells[0].isdigit() or not edges):
            spans = list(map(split, cells)) if len(split_range(cells[0])) > 1 else None
            edges += (
                [([index], [span[side] for span in spans]) for side in (0, -1)]
                if spans
                else [([index], list(cells))]
            )
        elif edges and _TIME_OF_DAY.fullmatch(split_range(cells[0])[0]):
            used, times = edges[-1][0], list(map(split, cells))
            days = table.columns[used[0]]
            del edges[len(edges) - (len(used) == 1) :]
            for side in range(len(times[0])):
                edges.append(
                    (
                        [used[0], index],
                        [joined(day, time[-side]) for day, time in zip(days, times, strict=True)],
                    )
                )
    timed = [edge for edge in edges if len(set(edge[1])) > 1 and any(":" in cell for cell in edge[1][:3])]
    return (timed or edges)[:2]


def _on_day(date: str, time: str) -> str:
    return f"{re.sub(r' 00:00(:00)?$', '', date)} {time}"


def _times_after_their_dates(table: Table) -> list[int]:
    """A time of day belongs to the date whose heading is most like its own, or else the one before."""
    words, firsts = [set(name.split()) for name in table.names], [cells[0] for cells in table.columns]
    dates = [index for index, cell in enumerate(firsts) if looks_dated(cell) and not cell.isdigit()]

    def place(index: int) -> tuple[int, int]:
        if not (dates and _TIME_OF_DAY.fullmatch(split_range(firsts[index])[0])):
            return index, 0
        return max(
            dates, key=lambda date: (len(words[date] & words[index]), date < index, -abs(date - index))
        ), 1

    return sorted(range(len(firsts)), key=place)


def _lengths_s(starts: Stamps, ends: Stamps) -> Array:
    """An end on the wall clock is out by an hour where the clocks change, and by a day if it has no date."""
    lengths_s = ends.wall - starts.wall
    if not (starts.naive or ends.naive):
        lengths_s = lengths_s - ends.offset_s + starts.offset_s
    lengths_s = np.where(lengths_s < -7200, lengths_s + 86_400, lengths_s)
    lengths_s = np.ceil(lengths_s / 60) * 60  # some end at 23:59:59
    return np.where(np.median(lengths_s) <= 3600, (lengths_s - 1) % 3600 + 1, lengths_s)


def _numbered(table: Table, column: int) -> tuple[Array, Array]:
    """Periods that count elapsed time from local midnight."""
    numbers = table.numbers(column)
    if np.isnan(numbers).any() or numbers.max() > 100 or numbers.min() < 0:
        raise table.error("must number the periods of each day", column=column)
    step_s = 3600 if numbers.max() <= 25 else 1800 if numbers.max() <= 50 else 900
    return (numbers - (numbers.min() > 0)) * step_s, np.full(len(numbers), float(step_s))
