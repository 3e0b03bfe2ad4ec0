"""Finds a meter export's channels, in columns or in rows, by the words of `meter_words.toml`."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from common.files.stamps import ReadingOptions
from common.files.table import Table
from common.text import plain
from local_control.arrays import Array, Indices

UNITS = {"mwh": 1000, "kwh": 1, "wh": 0.001, "kw": 1, "w": 0.001}  # in kWh or kW
SPELT = {"mwh": "MWh", "kwh": "kWh", "wh": "Wh", "kw": "kW", "w": "W"}
DIRECTIONS = "import", "export", "generation"
MAX_LABELS = 40
WORDS: dict[str, Any] = tomllib.loads(Path(__file__).with_name("meter_words.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Channel:
    """One series of a meter export, such as the import at the night tariff."""

    name: str
    direction: str
    unit: str
    column: int
    rows: Indices
    values: Array


@cache
def _pattern(words: tuple[str, ...]) -> re.Pattern[str]:
    either = "|".join(word.replace("*", r"\w*") for word in words)
    return re.compile(rf"\b(?:{either})\b")


def _has(text: str, words: Sequence[str]) -> bool:
    return bool(_pattern(tuple(words)).search(text))


def _words_of(heading: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", heading[:200]))


def meaning_of(heading: str) -> str | None:
    return next(
        (meaning for meaning, words in WORDS["meanings"].items() if _has(_words_of(heading), words)), None
    )


def _unit_in(text: str) -> str | None:
    words = re.sub(r"\b(?:(k|m)(?:ilo|ega)? ?)?w(?:atts?)?(?: ?(h)(?:ours?)?)?\b", r"\1w\2", plain(text))
    named = {word for word in words.split() if word in UNITS}
    return named.pop() if len(named) == 1 else None


def _holds_numbers(cells: Sequence[str]) -> bool:
    some = [cell for cell in cells[:: max(len(cells) // 500, 1)] if cell]
    return 2 * sum(
        bool(re.fullmatch(r"[-+\u2212=\"]*[\d.,'\s]{1,30}(e[-+]?\d+)?\"?", cell, re.I)) for cell in some
    ) >= len(some)


def _has_amounts(cells: Sequence[str]) -> bool:
    return any(cell[:1].isdigit() for cell in cells)


class Layout:
    def __init__(self, table: Table, dated: Sequence[int], reading: ReadingOptions) -> None:
        self._table, self._reading = table, reading
        others = [column for column in range(len(table.header)) if column not in dated]
        # A column that says which way energy went is read whatever it holds, so that it is never dropped.
        self._numeric = [
            column
            for column in others
            if any(cells := table.columns[column])
            and (
                _holds_numbers(cells)
                or (meaning_of(table.header[column]) in DIRECTIONS and _has_amounts(cells))
            )
        ]
        self._texts = {column: set(table.columns[column]) for column in others if column not in self._numeric}
        self._labelling = next(filter(self._labels, self._texts), None)
        self.labels = table.columns[self._labelling] if self._labelling is not None else None
        said = " | ".join([*table.names, *map(plain, list(set(self.labels or ()))[:MAX_LABELS])])
        self.known: dict[str, Any] = next(
            (k for k in WORDS["known"] if all(_has(said, [w]) for w in k["words"])), {}
        )
        self.remarks: list[str] = []

    def _labels(self, column: int) -> bool:
        cells = self._texts[column]
        directs = len(cells) <= MAX_LABELS and any(meaning_of(cell) in DIRECTIONS for cell in cells)
        status = meaning_of(self._table.header[column]) == "other" or "status" in self._table.names[column]
        return _has(self._table.names[column], WORDS["columns"]["entity"]) or (directs and not status)

    def channels(self) -> list[Channel]:
        found = list(self._in_rows() if self.labels and len(self._valued()) == 1 else self._in_columns())
        if energies := [channel for channel in found if channel.unit.endswith("h")]:
            found = energies  # Some exports give the power beside it.
        return [channel for channel in found if not self._is_a_total(channel, found)]

    def _valued(self) -> list[int]:
        meanings = {column: meaning_of(self._table.header[column]) for column in self._numeric}
        return [c for c, m in meanings.items() if m not in ("other", None)] or [
            c for c, m in meanings.items() if m is None
        ]

    def _directions(self, names: Sequence[str], fallback: str) -> dict[str, str]:
        """By name. Those that the user chose, or else those whose words say which way the energy went."""
        table, chosen = self._table, dict[str, str]()
        listed = ", ".join(repr(name[:60]) for name in names[:MAX_LABELS]) or "no numbers"
        for direction, given in ("import", self._reading.imports), ("export", self._reading.exports):
            for name in given:
                if not (matching := [each for each in names if plain(each) == plain(name)]):
                    raise table.error(f"has no {name!r} for --{direction}-from; it has {listed}")
                chosen[matching[0]] = direction
        meanings = {name: meaning_of(name) for name in names}
        directed = {name: meaning for name, meaning in meanings.items() if meaning in DIRECTIONS}
        neutral = [name for name, meaning in meanings.items() if meaning == "value"] or [
            n for n, m in meanings.items() if m is None
        ]
        if chosen or "import" in directed.values() or (directed and not neutral):
            return chosen or directed
        if len(neutral) != 1:
            raise table.error(
                f"does not say what was taken from the grid; name it with --import-from. It has {listed}"
            )
        return directed | {neutral[0]: fallback}

    def _in_columns(self) -> Iterator[Channel]:
        table = self._table
        columns = {table.header[column]: column for column in self._numeric}
        above = [meaning_of(word) for word in plain(table.preamble).split()]
        fallback = "export" if "export" in above and "import" not in above and self.known else "import"
        for name, direction in self._directions(list(columns), fallback).items():
            yield self._channel(
                name, direction, columns[name], np.arange(len(table.lines)), self._numbers(columns[name])
            )

    def _in_rows(self) -> Iterator[Channel]:
        column, labels = self._valued()[0], np.array(self.labels, object)
        names = list(dict.fromkeys(self.labels or ()))
        for name, direction in self._directions(names, "import").items():
            rows = np.flatnonzero(labels == name)
            own = self._table if len(names) == 1 else self._table.where(labels == name)
            yield self._channel(name, direction, column, rows, self._numbers(column, own))

    def _numbers(self, column: int, own: Table | None = None) -> Array:
        values = (own or self._table).numbers(column, self._reading.decimal)
        for other, cells in self._texts.items():
            nothing = (
                {cell for cell in cells if _has(plain(cell), WORDS["cells"]["nothing"])}
                if len(cells) <= MAX_LABELS
                else ()
            )
            if nothing:
                values[
                    np.isnan(values) & [cell in nothing for cell in (own or self._table).columns[other]]
                ] = 0
        return values

    def _channel(self, name: str, direction: str, column: int, rows: Indices, values: Array) -> Channel:
        table = self._table
        stated = [table.columns[c] for c in self._texts if _has(table.names[c], WORDS["columns"]["unit"])]
        in_rows = " ".join(sorted({cells[row] for cells in stated for row in rows.tolist()}))
        if not self._reading.unit:
            for cells in stated:
                if mixed := self._in_several_units(cells, rows, column):
                    return Channel(name, direction, mixed[0], column, rows, values * mixed[1])
        unit = self._reading.unit or next(
            filter(None, map(_unit_in, (in_rows, table.header[column], name, table.preamble))), None
        )
        if unit is None and not in_rows and "unit" in self.known:
            unit = str(self.known["unit"])
            self.remarks.append(
                f"The file names no unit. {self.known['name']} usually writes {SPELT[unit]}; if not, "
                "give --unit."
            )
        if unit is None:
            raise table.error(
                f"{f'is in {in_rows!r:.30}' if in_rows else 'names no unit'}; give --unit {', '.join(UNITS)}",
                column=column,
            )
        return Channel(name, direction, unit, column, rows, values * UNITS[unit])

    def _in_several_units(self, cells: Sequence[str], rows: Indices, column: int) -> tuple[str, Array] | None:
        """The unit that they all come to, and each row's factor."""
        own = [cells[row] for row in rows.tolist()]
        units = {cell: _unit_in(cell) for cell in dict.fromkeys(own)}
        if len(named := [*dict.fromkeys(filter(None, units.values()))]) < 2:
            return None
        for cell, unit in units.items():
            if unit is None or unit.endswith("h") != named[0].endswith("h"):
                cause = f"is in {cell!r:.30}, and other rows are in {SPELT[named[0]]}"
                raise self._table.error(cause, int(rows[own.index(cell)]), column)
        factors = {cell: UNITS[unit] for cell, unit in units.items() if unit}
        return "kwh" if named[0].endswith("h") else "kw", np.array([factors[cell] for cell in own])

    def _is_a_total(self, channel: Channel, found: Sequence[Channel]) -> bool:
        parts = [
            c.values
            for c in found
            if c is not channel and c.direction == channel.direction and len(c.rows) == len(channel.rows)
        ]
        if len(parts) < 2 or np.count_nonzero(np.nansum(parts, axis=1)) < 2:
            return False
        if total := np.allclose(
            np.nansum(parts, axis=0), np.nan_to_num(channel.values), rtol=1e-4, atol=0.002 * len(parts)
        ):
            self.remarks.append(f"{channel.name!r} is the sum of the others, and is left out.")
        return bool(total)
