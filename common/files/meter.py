"""Any meter export, as the energy that came from the grid and went to it, by interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from common.files.channels import SPELT, Channel, Layout
from common.files.stamps import ReadingOptions, steps_s
from common.files.table import Table
from common.files.timeline import Timeline, dated_columns, read_timeline
from local_control.arrays import Array, Indices, Mask
from local_control.vocabulary import SLOT_S

MOST_MEAN_KW = 100
SURE_COUNTER_ROWS = 20
LEAST_GAP_S = 1
MAX_YEARS = 30
NATURES = {
    "energy": "energy in each interval",
    "power": "mean power",
    "held": "power, held until the next row",
    "counter": "running counters",
}

Rows = tuple[Array, Array, Indices]


class Spans(NamedTuple):
    starts: Array
    ends: Array
    kwh: Array

    def up_to(self, times: Array, amounts: Array | None = None) -> Array:
        """The running sum, with each interval's share spread evenly over it."""
        amounts = self.kwh if amounts is None else amounts
        after = amounts.cumsum()
        return np.asarray(
            np.interp(
                times,
                np.column_stack([self.starts, self.ends]).ravel(),
                np.column_stack([after - amounts, after]).ravel(),
            )
        )


@dataclass(frozen=True)
class MeterExport:
    """Import and export in the intervals between `edges`. In a gap both energies are NaN."""

    source: str
    edges: Array
    import_kwh: Array
    export_kwh: Array
    zone: ZoneInfo
    understood: dict[str, str]
    remarks: Sequence[str]

    @property
    def gaps(self) -> list[tuple[float, float]]:
        changes = np.flatnonzero(np.diff(np.isnan(self.import_kwh), prepend=False, append=False))
        return [(start, end) for start, end in self.edges[changes].reshape(-1, 2).tolist()]

    @property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.edges)[np.isfinite(self.import_kwh)]))

    @property
    def slots(self) -> range:
        """Those that lie whole within the file."""
        return range(-int(-self.edges[0] // SLOT_S), int(self.edges[-1] // SLOT_S))

    def mean_w(self, edges: Array) -> tuple[Array, Array]:
        """Import and export between other edges; NaN where more than half is missing."""
        spans = Spans(self.edges[:-1], self.edges[1:], np.isfinite(self.import_kwh) * np.diff(self.edges))
        known_s = np.diff(spans.up_to(edges))
        known_s[known_s < np.diff(edges) / 2] = np.nan
        taken, given = (
            np.diff(spans.up_to(edges, np.nan_to_num(kwh))) * 3.6e6 / known_s
            for kwh in (self.import_kwh, self.export_kwh)
        )
        return taken, given

    def local(self, time: float) -> str:
        return f"{datetime.fromtimestamp(time, self.zone):%Y-%m-%d %H:%M}"


def read_meter(table: Table, reading: ReadingOptions, any_clock: bool = False) -> MeterExport:
    layout = Layout(table, dated_columns(table), reading)
    channels = layout.channels()
    timeline = read_timeline(table, reading, layout.labels, any_clock)
    if np.ptp(timeline.times) > MAX_YEARS * 366 * 86_400:
        raise table.error(
            f"spans more than the limit of {MAX_YEARS} years",
            int(np.abs(timeline.times - np.median(timeline.times)).argmax()),
        )
    ends = marks_ends(timeline, reading, layout.remarks)
    ordered = [in_order(table, channel, timeline, ends) for channel in channels]
    nature = reading.values or nature_of(table, channels, ordered, bool(layout.known.get("held")))
    spans = [spans_of(nature, *each, timeline, ends, layout.remarks) for each in ordered]
    edges = np.unique(np.concatenate([side for each in spans for side in each[:2]]).round(3))
    if len(edges) < 2:
        raise table.error("holds no measurement; two rows with numbers are the least")
    taken, given, covered = summed(channels, spans, edges)
    zone = reading.zone or ZoneInfo("UTC")
    understood = {
        direction: ", ".join(
            dict.fromkeys(f"{c.name} ({SPELT[c.unit]})" for c in channels if c.direction == direction)
        )
        for direction in dict.fromkeys(channel.direction for channel in channels)
    }
    understood |= {
        "values": NATURES[nature],
        "time": ", ".join(dict.fromkeys(table.header[c] for c in timeline.columns)),
        "time_zone": timeline.told,
    }
    if nature in ("energy", "power"):
        understood["stamps"] = (
            "both ends of each interval"
            if timeline.lengths_s is not None
            else "the end of each interval"
            if ends
            else "the start of each interval"
        )
    missing = np.where(covered, 0, np.nan)
    metered = MeterExport(
        table.source,
        edges,
        taken + missing,
        given + missing,
        zone,
        understood,
        list(dict.fromkeys(layout.remarks)),
    )
    if (
        not reading.unit
        and (mean_kw := (taken + given).sum() * 3600 / np.diff(edges)[covered].sum()) > MOST_MEAN_KW
    ):
        period = f"from {metered.local(edges[0])} to {metered.local(edges[-1])}"
        raise table.error(
            f"comes to a mean of {mean_kw:.0f} kW {period}, which is no home's; give --unit or --values"
        )
    return metered


def marks_ends(timeline: Timeline, reading: ReadingOptions, remarks: list[str]) -> bool:
    if timeline.lengths_s is not None or reading.stamps or timeline.marks_ends:
        return timeline.lengths_s is None and reading.stamps != "start"
    walls = np.unique(timeline.wall)
    if ends := len(walls) > 2 and walls[-1] % 86_400 == 0 and 0 < walls[0] % 86_400 == walls[1] - walls[0]:
        remarks.append(
            "The first row is one step after midnight and the last at midnight, so times are taken as "
            "ends; if not, give --stamps start."
        )
    return bool(ends)


def in_order(table: Table, channel: Channel, timeline: Timeline, ends: bool) -> Rows:
    """Times, values and rows, with repeated rows left out."""
    rows, times = channel.rows, timeline.times[channel.rows]
    offsets_s = timeline.wall[rows] - times
    for _ in range(1 + ends):
        order = np.argsort(times, kind="stable")
        again = np.flatnonzero(np.diff(times[order]) == 0)
        if ends:  # Some end summer time's last interval at 03:00, and then have that time again.
            early = order[again][~np.isin(times[order][again] - 3600, times)]
            changes = np.append(-np.inf, times[order][1:][np.diff(offsets_s[order]) < 0])
            early = early[times[early] - changes[np.searchsorted(changes, times[early], "right") - 1] <= 3600]
            times = times - 3600 * np.isin(np.arange(len(times)), early)
    times, values, rows = times[order], channel.values[order], rows[order]
    for first in again[np.nan_to_num(np.abs(values[again] - values[again + 1])) > 1e-9][:1]:
        cause = (
            f"has the same time as line {table.lines[rows[first]]}, and another value; check --timezone, "
            "or keep one meter's rows"
        )
        raise table.error(cause, int(rows[first + 1]), channel.column)
    values[again + 1] = np.fmax(values[again], values[again + 1])
    return np.delete(times, again), np.delete(values, again), np.delete(rows, again)


def nature_of(table: Table, channels: Sequence[Channel], ordered: Sequence[Rows], held: bool) -> str:
    if not channels[0].unit.endswith("h"):
        gaps = np.diff(ordered[0][0])
        return (
            "held"
            if held or 2 * np.isclose(gaps[1:], gaps[:-1], rtol=0.02).sum() < len(gaps) - 1
            else "power"
        )
    series = [values[np.isfinite(values)] for _, values, _ in ordered]
    series = [values[values != 0] for values in series if len(values) and np.ptp(values)]
    rises, falls = (sum(int((sign * np.diff(values) > 0).sum()) for values in series) for sign in (1, -1))
    if rises <= 10 * falls:
        return "energy"
    if rises >= SURE_COUNTER_ROWS or all(
        len(values) < 2 or values.min() > 10 * np.ptp(values) for values in series
    ):
        return "counter"
    raise table.error(
        "rises in every row, but is too short to tell why; give --values counter or energy",
        column=channels[0].column,
    )


def spans_of(
    nature: str,
    times: Array,
    values: Array,
    rows: Indices,
    timeline: Timeline,
    ends: bool,
    remarks: list[str],
) -> Spans:
    if nature == "counter":
        # A counter that shows nothing for a moment has not been reset.
        known = np.isfinite(values) & ~((values == 0) & (np.fmax.accumulate(values) > 0))
        times, kwh = times[known], np.diff(values[known])
        if resets := int((kwh < 0).sum()):
            remarks.append(f"A counter goes back {resets} times; each of those intervals is a gap.")
        if len(kwh) and (longest_s := np.diff(times).max()) > max(3 * np.median(np.diff(times)), 3600):
            remarks.append(
                f"Readings are missing for up to {longest_s / 3600:.0f} hours; their energy is spread evenly."
            )
        spans = Spans(times[:-1], times[1:], np.where(kwh < 0, np.nan, kwh))
    elif nature == "held":
        spans = Spans(times[:-1], times[1:], values[:-1] * np.diff(times) / 3600)
    else:
        backwards = -1 if ends else 1
        lengths_s = (
            steps_s(backwards * times[::backwards])[::backwards]
            if timeline.lengths_s is None
            else timeline.lengths_s[rows]
        )
        starts = times - lengths_s * ends
        stops = np.minimum(starts + lengths_s, np.append(starts[1:], np.inf))
        spans = Spans(starts, stops, values * (lengths_s / 3600 if nature == "power" else 1))
    return Spans(*(each[np.isfinite(spans.kwh)] for each in spans))


def summed(channels: Sequence[Channel], spans: Sequence[Spans], edges: Array) -> tuple[Array, Array, Mask]:
    sums, covered_s = (
        {d: np.zeros(len(edges) - 1) for d in ("import", "export", "generation")},
        np.zeros(len(edges) - 1),
    )
    for channel, each in zip(channels, spans, strict=True):
        if len(each.kwh):
            sums[channel.direction] += np.diff(each.up_to(edges))
            if channel.direction == "import" or all(c.direction != "import" for c in channels):
                covered_s += np.diff(each.up_to(edges, each.ends - each.starts))
    taken, given, own = sums["import"], np.abs(sums["export"]), np.abs(sums["generation"])
    # Beside an export, generation is no more than a remark. Without one, the import was the home's
    # whole load.
    taken = taken - own * all(channel.direction != "export" for channel in channels)
    return (
        np.maximum(taken, 0),
        given + np.maximum(-taken, 0),
        (covered_s > np.diff(edges) / 2) | (np.diff(edges) < LEAST_GAP_S),
    )
