"""sqlite-utils, without the pandas that it would load beside the `grid` extra."""

from common.imports import hidden

with hidden("pandas"):
    from sqlite_utils import Database

__all__ = ["Database"]
