"""CSV that a spreadsheet can open safely."""

import csv
import io
import math
from collections.abc import Iterable


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Text stays text, and NaN becomes an empty cell."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return out.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    # A spreadsheet would run a cell that starts like a formula.
    return "'" + value if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
