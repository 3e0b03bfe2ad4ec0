"""Measured series by name, on an even grid of times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from common.files.meter import read_meter
from common.files.stamps import ReadingOptions, steps_s
from common.files.table import Table
from common.files.timeline import read_timeline
from common.text import plain
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S

MAX_STEPS = 5_000_000
# What lies outside is a sensor's fault, and counts as a gap.
SOUND = {
    "indoor_c": (-20, 60),
    "outdoor_c": (-70, 60),
    "irradiance_w_m2": (-50, 1600),
    "heating_w": (-1e8, 1e8),
    "load_w": (-1e6, 1e7),
    "pv_w": (-1e5, 1e7),
}


@dataclass(frozen=True)
class Series:
    """A table's columns on one regular time step."""

    start: float
    step_s: float
    local_s: Array  # the local clock at each step, in seconds since 1970
    columns: Mapping[str, Array]  # NaN in gaps

    @property
    def days(self) -> float:
        return len(self.local_s) * self.step_s / 86_400


def read_load(table: Table, reading: ReadingOptions) -> Series:
    """From a column `load_w`, or else as the net power of any meter export."""
    if "load w" in table.names:
        return read_series(table, reading, ["load_w"], SLOT_S)
    metered = read_meter(table, reading, any_clock=True)
    step_s = max(round(metered.step_s / SLOT_S), 1) * SLOT_S
    edges = np.arange(metered.slots.start * SLOT_S, metered.edges[-1] + 1, step_s, dtype=float)
    offsets_s = [
        (datetime.fromtimestamp(time, metered.zone).utcoffset() or timedelta()).total_seconds()
        for time in edges[:-1].tolist()
    ]
    return Series(
        metered.slots.start * SLOT_S,
        step_s,
        edges[:-1] + offsets_s,
        {"load_w": np.subtract(*metered.mean_w(edges))},
    )


def read_series(table: Table, reading: ReadingOptions, needed: Sequence[str], least_step_s: float) -> Series:
    """Finer steps than `least_step_s` are averaged."""
    for name in needed:
        if plain(name) not in table.names:
            raise table.error(f"needs a column {name}; it has {', '.join(table.header)}")
    timeline = read_timeline(table, reading, any_clock=True)
    times, distinct = timeline.times, np.unique(timeline.times)
    step_s = max(round(float(np.median(steps_s(distinct)))), least_step_s)
    steps = np.floor((times - distinct[0]) / step_s + 0.05).astype(int)
    if steps.max() >= MAX_STEPS:
        raise table.error(f"spans more than the limit of {MAX_STEPS} steps", int(steps.argmax()))

    def gridded(values: Array) -> Array:
        known = np.isfinite(values)
        total, count = (
            np.bincount(steps, series, steps.max() + 1) for series in (np.nan_to_num(values), known)
        )
        return np.asarray(np.divide(total, count, out=np.full(len(total), np.nan), where=count > 0))

    columns = {}
    for name, (low, high) in SOUND.items():
        if plain(name) in table.names:
            values = table.numbers(column := table.names.index(plain(name)), reading.decimal)
            sound = (low <= values) & (values <= high)
            if sound.sum() < np.isfinite(values).sum() / 2:
                raise table.error(f"lies mostly outside {low:g} to {high:g}; check its unit", column=column)
            if sound.any():
                columns[name] = gridded(np.where(sound, values, np.nan))
            elif name in needed:
                raise table.error("is empty", column=column)
    grid, order = distinct[0] + step_s * np.arange(steps.max() + 1), times.argsort()
    before = np.maximum(np.searchsorted(times[order], grid, "right") - 1, 0)
    return Series(distinct[0], step_s, grid + (timeline.wall - times)[order][before], columns)
