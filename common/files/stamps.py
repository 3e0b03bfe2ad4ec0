"""A table's dates and times as moments, through day-month order and clock changes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from common.files.spellings import Spelt, read_stamp
from common.files.table import Table
from local_control.arrays import Array

_NAMED_ZONES = {
    "utc": "UTC",
    "gmt": "UTC",
    "cet": "Europe/Brussels",
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
}


@dataclass(frozen=True)
class ReadingOptions:
    """What the user has said, by flags, about how to read a file."""

    zone: ZoneInfo | None = None
    dates: str | None = None  # "dmy" or "mdy"
    decimal: str | None = None
    # Of a meter export:
    unit: str | None = None
    values: str | None = None  # "energy", "power", "held" or "counter"
    stamps: str | None = None  # "start" or "end"
    imports: Sequence[str] = ()
    exports: Sequence[str] = ()


@dataclass(frozen=True)
class Stamps:
    wall: Array  # what the clock showed, in seconds since 1970
    offset_s: Array  # NaN where the file gives none

    @property
    def naive(self) -> bool:
        return bool(np.isnan(self.offset_s).any())


def zone_in_heading(table: Table, column: int) -> ZoneInfo | None:
    words = table.names[column].split()
    return next((ZoneInfo(zone) for word, zone in _NAMED_ZONES.items() if word in words), None)


def read_stamps(table: Table, column: int, cells: Sequence[str], order: str | None) -> Stamps:
    spelt: dict[str, Spelt] = {}
    for row, cell in enumerate(cells):
        if cell not in spelt:
            if (stamp := read_stamp(cell)) is None:
                raise table.error(f"{cell!r:.40} is not a date and time", row, column)
            spelt[cell] = stamp
    place = {cell: index for index, cell in enumerate(spelt)}
    each_row = np.array(list(spelt.values())).reshape(-1, 6)[[place[cell] for cell in cells]]
    year, month, day, settled, seconds, offset_s = each_row.T

    def days(swap: bool) -> Array:
        """NaN for a date that does not exist."""
        months, dates = np.where(swap & (settled == 0), (day, month), (month, day))
        first = (12 * (year - 1970) + months - 1).astype("datetime64[M]")
        length = ((first + 1).astype("datetime64[D]") - first).astype(int)
        return np.where(
            (months <= 12) & (dates <= length), first.astype("datetime64[D]").astype(int) + dates - 1, np.nan
        )

    options = [days(swap) for swap in ((order == "mdy",) if order else (False, True))]
    possible = [each for each in options if not np.isnan(each).any()]
    if not possible:
        row = int(np.isnan(min(options, key=lambda each: int(np.isnan(each).sum()))).argmax())
        raise table.error(f"{cells[row]!r:.40} is not a date that exists", row, column)
    # Days that follow each other, read the wrong way round, lie months apart.
    if (
        len(cells)
        and not np.array_equal(possible[0], possible[-1])
        and np.ptp(possible[0]) == np.ptp(possible[-1])
    ):
        raise table.error(
            f"in {cells[0]!r} the day or the month could come first; give --dates dmy or mdy", 0, column
        )
    return Stamps(
        min(possible, key=lambda each: float(np.ptp(each)) if len(each) else 0) * 86_400 + seconds, offset_s
    )


def moments(stamps: Stamps, zone: ZoneInfo, groups: Sequence[Hashable] | None = None) -> Array:
    """Seconds since 1970. In the hour that comes twice, a time's second row in its group is the later one."""
    offset_s, naive = stamps.offset_s.copy(), np.flatnonzero(np.isnan(stamps.offset_s))
    hours, which = np.unique(stamps.wall[naive] // 3600, return_inverse=True)
    first, second = np.array([_offsets_s(zone, int(hour)) for hour in hours]).reshape(-1, 2)[which].T
    offset_s[naive] = first
    steps = np.diff(stamps.wall)
    twice, seen = np.flatnonzero(first > second), Counter[Hashable]()
    latest: dict[Hashable, float] = {}
    repeats = Counter((groups[row] if groups else None, stamps.wall[row]) for row in naive[twice].tolist())
    for index in twice[:: -1 if (steps < 0).sum() > (steps > 0).sum() else 1].tolist():
        row = naive[index]
        wall, group = stamps.wall[row], (groups[row] if groups else None, stamps.wall[row] // 86_400)
        # Where times are irregular none repeats, and the second round shows as a step back.
        if seen[group, wall] or (repeats[group[0], wall] == 1 and wall < latest.get(group, 0)):
            offset_s[row], latest[group] = second[index], np.inf
        seen[group, wall] += 1
        latest[group] = max(latest.get(group, 0), wall)
    return stamps.wall - offset_s


@lru_cache(maxsize=4096)
def _offsets_s(zone: ZoneInfo, hour: int) -> tuple[float, float]:
    wall = datetime.fromtimestamp(hour * 3600, UTC)
    before, after = (hour * 3600 - wall.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return before, after


def steps_s(starts: Array) -> Array:
    """How long each of these ascending intervals lasts. The step may change on the way; a gap is no step."""
    gaps = np.diff(starts)
    if len(gaps) < 3:
        return np.full(len(starts), gaps.min(initial=3600))
    same = np.isclose(gaps[1:], gaps[:-1], rtol=0.02)
    regular = np.append(same, False) | np.append(False, same)
    if not regular.any():
        return np.append(np.minimum(gaps, np.median(gaps)), np.median(gaps))
    known = np.flatnonzero(regular)
    usual = gaps[known[np.maximum(np.searchsorted(known, np.arange(len(starts)), "right") - 1, 0)]]
    return np.asarray(np.minimum(usual, np.append(gaps, np.inf)))
