"""Day-ahead prices, from the files of ENTSO-E, OMIE and Energy-Charts, or any table of times and prices."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel, ValidationError

from agent.files import entsoe
from common.errors import BadInputError
from common.files.spellings import read_numbers
from common.files.stamps import ReadingOptions, steps_s
from common.files.table import Table, parse_table
from common.files.timeline import read_timeline
from common.text import decode, read_bytes
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, utc

MAX_BYTES = 64 * 1024 * 1024
MOST_EUR_MWH = 100_000
UNITS = {"eur/mwh": 1, "eur/kwh": 1000, "ct/kwh": 10}
OMIE_ZONE = ZoneInfo("Europe/Madrid")
OMIE_QUARTERS_FROM = datetime(2025, 10, 1, tzinfo=OMIE_ZONE)
_OMIE_ROW = re.compile(r'\W*(\d{4})\W+(\d\d?)\W+(\d\d?)\W+(\d{1,3})"?\s*([;,\t|])(.*)')


class Price(NamedTuple):
    start: float
    end: float
    eur_mwh: float


def read_prices(path: Path, reading: ReadingOptions, unit: str | None = None) -> list[Price]:
    return parse_prices(str(path), read_bytes(path, MAX_BYTES), reading, unit)


def parse_prices(
    source: str, data: bytes, reading: ReadingOptions, unit: str | None = None, area: str = "ES"
) -> list[Price]:
    """In order, with no overlap. `area` picks Spain or Portugal from OMIE's file."""
    text = "" if data.startswith(b"PK") else decode(data, "cp1252").strip()
    rows: Iterable[tuple[float, float, float]]
    if text.startswith("<"):
        rows = entsoe.read_document(source, text)
    elif text.startswith("{"):
        rows = _energy_charts(source, text)
    elif re.search(r"(?im)^\W*marginalpdbc\W*$", text[:2000]):
        rows = _omie(source, text, area)
    else:
        rows = _table(parse_table(source, data), reading, unit)
    return _in_order(source, rows)


def describe(prices: list[Price], zone: ZoneInfo | None) -> str:
    """A line for each day, on the market's clock unless a zone is given."""
    zone = zone or ZoneInfo("Europe/Brussels")
    steps = " and ".join(f"{step / 60:g}" for step in sorted({price.end - price.start for price in prices}))
    gaps = sum(after.start > before.end for before, after in pairwise(prices))
    lines = [
        f"{len(prices)} prices in steps of {steps} minutes, with {gaps or 'no'} gaps. Days in {zone.key}, "
        "EUR/MWh:",
        "day         prices   lowest     mean  highest",
    ]
    for day, group in groupby(prices, lambda price: datetime.fromtimestamp(price.start, zone).date()):
        start, end, eur_mwh = np.array(list(group)).T
        mean = np.average(eur_mwh, weights=end - start)
        lines.append(f"{day}  {len(start):6} {eur_mwh.min():8.2f} {mean:8.2f} {eur_mwh.max():8.2f}")
    return "\n".join(lines)


def by_slot(prices: Iterable[Price], first: int, count: int) -> Array:
    """The mean price of each slot in EUR/kWh; NaN where there is none."""
    total, covered = np.zeros((2, count))
    for start, end, eur_mwh in prices:
        for slot in range(max(int(start // SLOT_S), first), min(-int(-end // SLOT_S), first + count)):
            seconds = min(end, (slot + 1) * SLOT_S) - max(start, slot * SLOT_S)
            total[slot - first] += seconds * eur_mwh / 1000
            covered[slot - first] += seconds
    return np.asarray(np.divide(total, covered, out=np.full(count, np.nan), where=covered > 0))


def _in_order(source: str, rows: Iterable[tuple[float, float, float]]) -> list[Price]:
    """Where a time has both, the finer step counts."""
    kept: list[Price] = []
    for start, end, eur_mwh in sorted({row for row in rows if not np.isnan(row[2])}):
        when = f"{utc(start):%Y-%m-%d %H:%M} UTC"
        if abs(eur_mwh) > MOST_EUR_MWH or end <= start:
            raise BadInputError(
                f"{source}: {eur_mwh:g} EUR/MWh for {end - start:g} s from {when} cannot be right; "
                "give --unit if that is wrong"
            )
        if kept and (start, end) == kept[-1][:2]:
            raise BadInputError(f"{source}: has two prices for {when}, {kept[-1].eur_mwh:g} and {eur_mwh:g}")
        if not kept or start >= kept[-1].end:
            kept.append(Price(start, end, eur_mwh))
    if not kept:
        raise BadInputError(f"{source}: holds no prices")
    return kept


class _Charts(BaseModel):
    unix_seconds: list[int]
    price: list[float | None]
    unit: str = "EUR/MWh"


def _energy_charts(source: str, text: str) -> Iterable[tuple[float, float, float]]:
    try:
        charts = _Charts.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise BadInputError(f"{source}: is no price file of Energy-Charts: {place} {first['msg']}") from None
    if len(charts.unix_seconds) != len(charts.price):
        raise BadInputError(f"{source}: has {len(charts.unix_seconds)} times and {len(charts.price)} prices")
    if not re.fullmatch(r"(?i)eur\s*/\s*(mwh|megawatt.?hour)", charts.unit):
        raise BadInputError(f"{source}: unit: is {charts.unit!r:.40}, and only EUR/MWh is known")
    if not all(0 <= seconds < 7e9 for seconds in charts.unix_seconds):
        raise BadInputError(f"{source}: unix_seconds: must be seconds since 1970")
    starts, eur_mwh = np.array(charts.unix_seconds, float), np.array(charts.price, float)
    distinct, which = np.unique(starts, return_inverse=True)
    return zip(starts.tolist(), (starts + steps_s(distinct)[which]).tolist(), eur_mwh.tolist(), strict=True)


def _omie(source: str, text: str, area: str) -> Iterable[tuple[float, float, float]]:
    """Periods count elapsed time from midnight in Madrid. Spain is the last column."""
    days: dict[datetime, list[tuple[int, float]]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if not re.search(r"\d", line) or not (days or _OMIE_ROW.match(line)):
            continue
        try:
            if not (found := _OMIE_ROW.match(line)):
                raise ValueError("must be year;month;day;period;price;price")
            day = datetime(int(found[1]), int(found[2]), int(found[3]), tzinfo=OMIE_ZONE)
            cells = [cell for cell in re.findall(rf'"[^"]*"|[^{found[5]}]+', found[6]) if cell.strip('" ')]
            if len(cells) != 2 or not 1970 < day.year < 2200:
                raise ValueError("must be year;month;day;period;price;price")
            price = read_numbers(cells, "," if "," in "".join(cells) else ".")[0 if area == "PT" else -1]
        except ValueError as error:
            raise BadInputError(f"{source}, line {number}: {error.args[-1]}") from None
        days.setdefault(day, []).append((int(found[4]), price))
    for day, periods in days.items():
        midnight, last = day.timestamp(), max(periods)[0]
        length_s = (day + timedelta(days=1)).timestamp() - midnight
        step_s = SLOT_S if day >= OMIE_QUARTERS_FROM or last > 25 else 3600
        if last * step_s != length_s or min(periods)[0] < 1:
            raise BadInputError(
                f"{source}: {day:%Y-%m-%d} has {length_s / step_s:g} periods, and the file ends it at {last}"
            )
        yield from ((midnight + (n - 1) * step_s, midnight + n * step_s, price) for n, price in periods)


def _table(table: Table, reading: ReadingOptions, unit: str | None) -> Iterable[tuple[float, float, float]]:
    whole = table
    for column in set(table.find("sequence")) - set(table.find(r"sequence \d")):
        table = table.where(not re.search(r"(?<!\d)0*[2-9](?!\d)", cell) for cell in table.columns[column])
    if whole.lines and not table.lines:
        raise table.error(entsoe.OTHER_AUCTION)
    for column in table.find("area|zone|currency"):
        if len(named := {cell.upper() for cell in table.columns[column]} - {""}) > 1:
            raise table.error(f"mixes {' and '.join(sorted(named)[:2])}; keep one", column=column)
        if table.names[column] == "currency" and named - {"EUR"}:
            raise table.error(f"is {named.pop()}, and only euros are known", column=column)
    # ENTSO-E, whose first column is the market time unit, puts the day first.
    order = reading.dates or ("dmy" if table.find("mtu") and len(table.lines) <= 100 else None)
    timeline = read_timeline(table, replace(reading, dates=order))
    column = _price_column(whole, timeline.columns)
    eur_mwh = table.numbers(column, reading.decimal)
    if column in table.find("sequence [2-9]") or (table is not whole and np.isnan(eur_mwh).all()):
        raise table.error(entsoe.OTHER_AUCTION)
    eur_mwh = np.round(eur_mwh * UNITS[unit or _unit(table, column, eur_mwh)], 6)
    distinct, which = np.unique(timeline.times, return_inverse=True)
    lengths_s = steps_s(distinct)[which] if timeline.lengths_s is None else timeline.lengths_s
    starts = timeline.times - lengths_s * bool(timeline.marks_ends)
    return zip(starts.tolist(), (starts + lengths_s).tolist(), eur_mwh.tolist(), strict=True)


def _price_column(table: Table, dated: list[int]) -> int:
    others = [index for index, cells in enumerate(table.columns) if index not in dated and any(cells)]
    for pattern in "day ahead", "price|prijs|precio|prix|preis|mwh|kwh", ".*|":
        if len(found := [index for index in others if index in table.find(pattern)]) == 1 or len(others) == 1:
            return (found or others)[0]
        if found:
            break
    raise table.error(
        f"needs one column of prices, and has {', '.join(repr(table.header[i]) for i in found) or 'none'}"
    )


def _unit(table: Table, column: int, values: Array) -> str:
    name = f" {table.names[column]} "
    if currency := re.search(r" (gbp|pln|ron|bgn|uah|czk|huf|sek|nok|dkk|chf|usd) ", name):
        raise table.error(f"is in {currency[1].upper()}, and only euros are known", column=column)
    if " kwh " in name:
        return "ct/kwh" if re.search(r" (c|ct|cents?) ", name) else "eur/kwh"
    if " mwh " not in name and np.nanmax(np.abs(values), initial=0) < 3 and np.nansum(np.abs(values)):
        raise table.error(
            f"names no unit, and is too small for EUR/MWh; give --unit {', '.join(UNITS)}", column=column
        )
    return "eur/mwh"
