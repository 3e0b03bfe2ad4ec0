"""Finds the column that says whose each row is, in a file of many connections."""

import re
from collections.abc import Sequence
from dataclasses import replace

from common.files.channels import WORDS
from common.files.table import Table
from common.text import plain

_CODE = re.compile(r"(?<![\dA-Z])(?:\d{18}|ES\d{16}[A-Z]{2}(?:\d[A-Z])?)(?![\dA-Z])")  # an EAN or a CUPS
_EXPONENT = re.compile(r"\d(?:[.,]\d+)?E\+\d+|\d[.,]\d+E\d+", re.IGNORECASE)
_ADVICE = "take the grid operator's own file, or import that column as text"


def split_names(table: Table) -> tuple[list[str], Table]:
    """Each row's connection, and the rest of the table: a long number could pass for a time or an amount."""
    naming = _naming_columns(table)
    if not naming:
        if len({code for heading in table.header for code in _CODE.findall(heading)}) > 1:
            raise table.error("has a column for each connection; give a row for each connection and time")
        return [""] * len(table.lines), table
    cells = table.columns[naming[0]]
    names = {cell: _bare(cell) for cell in dict.fromkeys(cells)}
    for cell, name in names.items():
        if not name:
            raise table.error("names no connection", cells.index(cell), naming[0])
        if _EXPONENT.fullmatch(name):
            cause = f"a spreadsheet has shortened this code to {name}, and its digits are lost; {_ADVICE}"
            raise table.error(cause, cells.index(cell), naming[0])
    if rounded := _rounded([cell for cell in names if re.fullmatch(r"\d{18}", cell)]):
        cause = f"a spreadsheet has rounded this code to {rounded}, and its last digits are lost; {_ADVICE}"
        raise table.error(cause, cells.index(rounded), naming[0])
    kept = [column for column in range(len(table.header)) if column not in naming]
    rest = replace(table, header=[table.header[c] for c in kept], columns=[table.columns[c] for c in kept])
    return [names[cell] for cell in cells], rest


def _bare(cell: str) -> str:
    """Without a spreadsheet's marks for text, or for a number."""
    name = cell.strip("=\"' ")
    if code := re.fullmatch(r"(\d{10,}|\d{1,3}(?:[.,\s]\d{3}){4,})(?:[.,]00?)?", name):
        return re.sub(r"\D", "", code[1])
    return name


def _naming_columns(table: Table) -> list[int]:
    """The best first."""
    kinds, ranks = WORDS["columns"]["connection"], dict[int, float]()
    allowed = {word for words in (*kinds, *WORDS["columns"]["naming"]) for word in words.split()}
    for column, (heading, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        first = _bare(next(filter(None, cells), ""))
        for name in plain(heading), plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)):
            fitting = [rank for rank, kind in enumerate(kinds) if f" {kind} " in f" {name} "]
            if first and fitting and allowed.issuperset(name.split()):
                ranks[column] = fitting[0]
        if _CODE.fullmatch(first) or re.fullmatch(r"\d(?:[.,]\d+)?E\+17", first, re.IGNORECASE):
            ranks[column] = min(ranks.get(column, len(kinds)), kinds.index("connection"))
        # An id that never repeats is the row's own.
        elif first and plain(heading) in ("id", "name") and len(set(cells)) <= len(cells) / 2:
            ranks[column] = len(kinds)
    return sorted(ranks, key=ranks.__getitem__)


def _rounded(eans: Sequence[str]) -> str | None:
    """One with a wrong check digit, if all of them are what a number of 15 digits or a float can hold."""
    if not all(ean.endswith("000") or int(float(ean)) == int(ean) for ean in eans):
        return None
    return next((ean for ean in eans if (3 * sum(map(int, ean[::2])) + sum(map(int, ean[1::2]))) % 10), None)
