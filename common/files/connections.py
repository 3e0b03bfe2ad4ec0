"""A grid operator's meter file, as each connection's net energy in each quarter hour."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from common.files.channels import Channel, Layout
from common.files.connection_names import split_names
from common.files.meter import MOST_MEAN_KW, Rows, Spans, in_order, marks_ends, nature_of, spans_of, summed
from common.files.stamps import ReadingOptions
from common.files.table import Table, parse_table
from common.files.timeline import dated_columns, read_timeline
from common.text import read_bytes
from local_control.arrays import Array, Indices, Mask
from local_control.vocabulary import SLOT_S

MAX_BYTES, MAX_ROWS = 512 * 1024 * 1024, 4_000_000
MAX_CONNECTIONS = 20_000
MAX_SLOTS = 20_000_000  # of all connections together, with their gaps
LEEWAY_S = 30  # how far from the quarter hour a meter may be read


class Metered(NamedTuple):
    """Import less export in each quarter hour from `first_slot`. NaN where it is not wholly known."""

    first_slot: int
    net_wh: Array


_Parts = list[tuple[Channel, Rows]]  # one connection's share of each channel


def read_connections(path: Path, reading: ReadingOptions) -> dict[str, Metered]:
    """By the connection's name, or under "" if no column gives one.

    How dates, numbers and values are meant is judged from the whole file: one empty home's rows cannot tell.
    """
    names, table = split_names(parse_table(str(path), read_bytes(path, MAX_BYTES), MAX_ROWS))
    connections, owners = _numbered(names)
    if len(connections) > MAX_CONNECTIONS:
        raise table.error(f"has more than the limit of {MAX_CONNECTIONS} connections")
    layout = Layout(table, dated_columns(table), reading)
    channels = layout.channels()
    groups = owners + len(connections) * (_numbered(layout.labels)[1] if layout.labels else 0)
    timeline = read_timeline(table, reading, groups.tolist())
    _check_extent(table, timeline.times, owners)
    ends = marks_ends(timeline, reading, [])

    parts: list[_Parts] = [[] for _ in connections]
    for channel in channels:
        for owner, own in _by_owner(channel, owners):
            parts[owner].append((own, in_order(table, own, timeline, ends)))
    everyones = [rows for each in parts for _, rows in each]
    nature = reading.values or nature_of(table, channels, everyones, bool(layout.known.get("held")))

    found = {}
    for name, each in zip(connections, parts, strict=True):
        spans = [(own, spans_of(nature, *rows, timeline, ends, [])) for own, rows in each]
        if spans := [(own, measured) for own, measured in spans if len(measured.kwh)]:
            found[name] = _in_slots(table, name, spans, nature, reading)
    if not any(np.isfinite(metered.net_wh).any() for metered in found.values()):
        raise table.error("holds no quarter hour that is wholly measured")
    nothing = Metered(min(metered.first_slot for metered in found.values()), np.full(1, np.nan))
    return {name: found.get(name, nothing) for name in connections}


def _numbered(cells: Sequence[str]) -> tuple[list[str], Indices]:
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.array([places[cell] for cell in cells], np.intp)


def _check_extent(table: Table, times: Array, owners: Indices) -> None:
    first, last = np.full(owners.max() + 1, np.inf), np.zeros(owners.max() + 1)
    np.minimum.at(first, owners, times)
    np.maximum.at(last, owners, times)
    if (last - first).sum() > MAX_SLOTS * SLOT_S:
        cause = f"spans more than the limit of {MAX_SLOTS} quarter hours for all connections together"
        raise table.error(cause, int(np.abs(times - np.median(times)).argmax()))


def _by_owner(channel: Channel, owners: Indices) -> list[tuple[int, Channel]]:
    whose = owners[channel.rows]
    order = np.argsort(whose, kind="stable")
    return [
        (int(whose[own[0]]), replace(channel, rows=channel.rows[own], values=channel.values[own]))
        for own in np.split(order, np.flatnonzero(np.diff(whose[order])) + 1)
    ]


def _in_slots(
    table: Table, name: str, measured: Sequence[tuple[Channel, Spans]], nature: str, reading: ReadingOptions
) -> Metered:
    channels, spans = [own for own, _ in measured], [each for _, each in measured]
    first = int((min(each.starts[0] for each in spans) + LEEWAY_S) // SLOT_S)
    last = -int((LEEWAY_S - max(each.ends[-1] for each in spans)) // SLOT_S)
    edges = np.arange(first, max(last, first + 1) + 1) * float(SLOT_S)
    whole = np.array([_whole(each, edges) for each in spans])
    who, row = f"connection {name!r:.60} " if name else "", int(channels[0].rows[0])
    # A lone row does not show how long it is.
    if not whole.any() and len(channels[0].rows) > 1:
        minutes = np.median(spans[0].ends - spans[0].starts) / 60
        cause = "are too coarse" if minutes > 16 else "do not fill a quarter hour of the clock"
        raise table.error(
            f"{who}has intervals of {minutes:.4g} minutes, which {cause}; "
            "a report can be checked only against quarter hours",
            row,
        )
    taken, given, _ = summed(channels, spans, edges)
    known = _known(channels, whole, nature)
    if (
        not reading.unit
        and known.any()
        and (kw := (taken + given)[known].mean() * 3600 / SLOT_S) > MOST_MEAN_KW
    ):
        cause = f"{who}comes to a mean of {kw:.0f} kW, which is no home's; give --unit or --values"
        raise table.error(cause, row)
    return Metered(first, np.where(known, (1000 * (taken - given)).round(3) + 0.0, np.nan))


def _whole(spans: Spans, edges: Array) -> Mask:
    """The slots that are covered, and share no interval with a neighbour: spreading one would be a guess."""
    covered_s = np.diff(spans.up_to(edges, spans.ends - spans.starts))
    within = np.maximum(np.searchsorted(spans.starts, edges, "right") - 1, 0)
    cut = (edges - spans.starts[within] > LEEWAY_S) & (spans.ends[within] - edges > LEEWAY_S)
    return np.asarray((covered_s >= SLOT_S - LEEWAY_S) & ~cut[:-1] & ~cut[1:])


def _known(channels: Sequence[Channel], whole: Mask, nature: str) -> Mask:
    """A direction needs all its counters. Of other channels, which may take turns, as many as is usual."""
    directions = {channel.direction for channel in channels}
    known = np.ones(whole.shape[1], bool)
    for direction in directions - ({"generation"} if "export" in directions else set()):
        own = whole[[channel.direction == direction for channel in channels]]
        count = own.sum(axis=0)
        usual = np.median(count[count > 0]) if count.any() else 1
        known &= count >= (len(own) if nature == "counter" else usual)
    return known
