"""A table of timed rows, from CSV in any usual dialect or from an Excel workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path

import numpy as np

from common.errors import BadInputError
from common.files.spellings import looks_dated, read_numbers
from common.text import decode, plain, read_bytes
from local_control.arrays import Array

MAX_BYTES = 128 * 1024 * 1024
MAX_ROWS, MAX_COLUMNS = 2_000_000, 200
MAX_PREAMBLE_ROWS = 60
SEPARATORS = ";\t|,"
_TOTAL = re.compile(r"(?i)(total|totaal|sum|summe|som)\W*$")

_UNIT = r"[km]?wh?|°?c|eur|m3"
_UNIT_ROW = re.compile(rf"(?i)[\[(]?(?:{_UNIT}|-)?[\])]?")
_AMOUNT = re.compile(rf"(?i)([-+]?[\d.,]+) ?({_UNIT})")

Row = tuple[int, list[str]]  # its line, and its cells


@dataclass(frozen=True)
class Table:
    """A CSV file or a sheet as cells of text, with the line that each row came from."""

    source: str
    preamble: str  # whatever stood above the header
    header: Sequence[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]

    @property
    def names(self) -> list[str]:
        return [plain(name) for name in self.header]

    def find(self, pattern: str) -> list[int]:
        """The columns whose plain name holds these whole words."""
        return [index for index, name in enumerate(self.names) if re.search(rf"\b(?:{pattern})\b", name)]

    def error(self, cause: str, row: int | None = None, column: int | None = None) -> BadInputError:
        line = "" if row is None else f", line {self.lines[row]}"
        named = "" if column is None else f", column {self.header[column] or column + 1!r:.60}"
        return BadInputError(f"{self.source}{line}{named}: {cause}")

    def numbers(self, column: int, decimal: str | None = None) -> Array:
        """NaN for an empty cell."""
        try:
            return read_numbers(self.columns[column], decimal or self._decimal_mark())
        except ValueError as error:
            row, cause = error.args
            raise self.error(cause, row, column) from None

    def _decimal_mark(self) -> str | None:
        """As the cells show it that can be read only one way."""
        cells = {cell for column in self.columns for cell in column[:: max(len(column) // 2000, 1)]}
        marks = {
            found[1]
            for cell in cells
            if (found := re.fullmatch(r"-?(?:0(?=[.,])|\d{4,}|\d+(?=[.,](?!\d{3}$)))([.,])\d+", cell))
        }
        return marks.pop() if len(marks) == 1 else None

    def where(self, keep: Iterable[bool]) -> "Table":
        rows = np.flatnonzero(np.fromiter(keep, bool)).tolist()
        if len(rows) == len(self.lines):
            return self
        columns = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])


def read_table(path: Path) -> Table:
    return parse_table(str(path), read_bytes(path, MAX_BYTES))


def parse_table(source: str, data: bytes, max_rows: int | None = None) -> Table:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInputError(f"{source}: is an old Excel file; save it as .xlsx or CSV")
    for rows in _sheets(source, data) if data.startswith(b"PK\x03\x04") else _dialects(source, data):
        top = list(islice(rows, MAX_PREAMBLE_ROWS))
        if (first := _first_data_row(top)) is None:
            continue
        if first == 0:
            raise BadInputError(f"{source}, line {top[0][0]}: has no header above the first row of data")
        if len(top[first - 1][1]) < 2:
            continue  # this is not its separator, but something in a cell
        *above, header = (cells for _, cells in top[:first])
        if above and len(above[-1]) == len(header) and all(_UNIT_ROW.fullmatch(cell) for cell in header):
            header = list(map(_with_unit, above.pop(), header))
        preamble = "\n".join(map(" ".join, above))
        table = _gathered(source, preamble, header, chain(top[first:], rows), max_rows or MAX_ROWS)
        return _without_units_in_cells(table)
    raise BadInputError(f"{source}: holds no table with a header and a date in each row")


def _with_unit(heading: str, unit: str) -> str:
    return heading if plain(unit) in ("", *plain(heading).split()) else f"{heading} {unit}"


def _without_units_in_cells(table: Table) -> Table:
    header, columns = list(table.header), list(table.columns)
    for index, cells in enumerate(columns):
        if first := _AMOUNT.fullmatch(next(filter(None, cells), "")):
            header[index] = _with_unit(header[index], first[2])
            columns[index] = [cell.removesuffix(first[2]) for cell in cells]
    return replace(table, header=header, columns=columns)


def _dialects(source: str, data: bytes) -> Iterator[Iterator[Row]]:
    text = decode(data, "cp1252").replace("\0", "")  # Fixed-width exports pad with it.

    def rows(separator: str) -> Iterator[Row]:
        reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise BadInputError(f"{source}, line {reader.line_num}: cannot be read: {error}") from None

    return (rows(separator) for separator in SEPARATORS if separator in text[:100_000])


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _sheets(source: str, data: bytes) -> Iterator[Iterator[Row]]:
    import openpyxl

    def rows(cells_by_row: Iterable[Sequence[object]]) -> Iterator[Row]:
        try:
            for line, values in enumerate(islice(cells_by_row, 2 * MAX_ROWS), 1):
                if any(cells := [_cell(value) for value in values[:MAX_COLUMNS]]):
                    yield line, cells
        except Exception as error:  # the library raises whatever a damaged file leads it into
            raise BadInputError(f"{source}: the workbook is damaged: {error}") from None

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {4 * MAX_BYTES} bytes")
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except Exception as error:
        raise BadInputError(f"{source}: is a ZIP file but no usable Excel workbook: {error}") from None
    return (rows(sheet.iter_rows(values_only=True)) for sheet in sheets)


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.10f}"  # never three decimals, which could be taken for thousands
    return "" if value is None else str(int(value) if isinstance(value, float) else value).strip()


def _first_data_row(top: Sequence[Row]) -> int | None:
    """The first of three rows that have a date in the same column."""
    dated = [
        {index for index, cell in enumerate(cells) if looks_dated(cell)} if len(cells) > 1 else set()
        for _, cells in top
    ]
    return next((first for first in range(len(top)) if set.intersection(*dated[first : first + 3])), None)


def _gathered(source: str, preamble: str, header: list[str], rows: Iterable[Row], max_rows: int) -> Table:
    if len(header) > MAX_COLUMNS:
        raise BadInputError(f"{source}: has more than the limit of {MAX_COLUMNS} columns")
    width, lines, known = len(header), list[int](), dict[str, str]()
    columns: list[list[str]] = [[] for _ in header]
    for line, cells in rows:
        if cells == header or _TOTAL.match(cells[0]):
            continue
        if any(cells[width:]):
            raise BadInputError(
                f"{source}, line {line}: has {len(cells)} cells and the header has {width}; "
                "a decimal comma needs quotes, or another separator"
            )
        if len(lines) >= max_rows:
            raise BadInputError(f"{source}: has more than the limit of {max_rows} rows")
        lines.append(line)
        for column, cell in zip(columns, chain(cells, [""] * width), strict=False):
            column.append(known.setdefault(cell, cell))
    return Table(source, preamble, header, columns, lines)
