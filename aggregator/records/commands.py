"""The commands that were sent, until their slots are over, and the energy that they asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.packing import pack, unpack
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_S, slot_of

CELL_S = 4  # Commands are replayed at the pace of the fastest of them.
CELLS = SLOT_S // CELL_S
REJECTED = -1.0
ACTIVATE, DROOP, CANCEL, IMPORT_CAP, EXPORT_CAP = (
    "activate",
    "droop",
    "cancel",
    "max_import_w",
    "max_export_w",
)

Table = NDArray[Any]


@dataclass
class Sent:
    """One command, as it went to many homes."""

    serial: int
    id: str
    kind: str
    time: float
    start: float
    end: float
    target: str  # of a cancel
    homes: Table  # in rising order
    watts: Table  # slots by homes: the change of power, the droop or the limit
    offered: Table  # slots by homes by `OFFERED`, of the offers that an order was booked on; else empty
    answers: Table  # seconds until each home accepted it; NaN for no answer, or `REJECTED`

    @property
    def slots(self) -> range:
        return range(slot_of(self.start), -int(-self.end // SLOT_S))

    def packed(self) -> bytes:
        head = [self.id, self.kind, self.time, self.start, self.end, self.target]
        return pack(head, self.homes, self.watts, self.offered)

    @classmethod
    def unpacked(cls, serial: int, body: bytes, answers: bytes | None) -> "Sent":
        (name, kind, time, start, end, target), (homes, watts, offered) = unpack(body)
        heard = unpack(answers)[1][0] if answers else np.full(len(homes), np.nan, np.float32)
        return cls(serial, name, kind, time, start, end, target, homes, watts, offered, heard)

    def among(self, homes: range) -> "Sent":
        """Its part for those homes, numbered from the first of them."""
        part = slice(*np.searchsorted(self.homes, [homes.start, homes.stop]))
        return replace(
            self,
            homes=self.homes[part] - homes.start,
            watts=self.watts[:, part],
            offered=self.offered[:, part],
            answers=self.answers[part],
        )


class Asked(NamedTuple):
    """What commands asked of each home in one slot. Each energy has a row for up and a row for down."""

    activated_wh: Array  # by activations, if every command came at once
    least_wh: Array
    most_wh: Array
    unheard_wh: Array  # the most, while the aggregator was not listening
    peak_w: Array


def asked_of(count: int, slot: int, sent: Sequence[Sent], baselines_w: Array, listened: Mask) -> Asked:
    """A command with no ack may or may not have arrived, so the slot is replayed both ways."""
    commands = [each for each in sent if each.kind != CANCEL and len(each.homes)]
    cancels = {each.target: each for each in sent if each.kind == CANCEL}
    energies_wh, unheard_wh, peak_w = np.zeros((2, 2, 2, count)), np.zeros((2, count)), np.zeros(count)
    for acknowledged in (0, 1) if commands else ():
        activated_w, others_w = _replayed(count, slot, commands, cancels, baselines_w, bool(acknowledged))
        for side, sign in enumerate((-1, 1)):
            own_w = np.maximum(sign * activated_w, 0)
            all_w = own_w + others_w[side]
            energies_wh[:, acknowledged, side] = own_w.sum(axis=0), all_w.sum(axis=0)
            unheard_wh[side] = np.maximum(unheard_wh[side], all_w[~listened].sum(axis=0))
            peak_w = np.maximum(peak_w, all_w.max(axis=0))
    activated_wh, all_wh = energies_wh * CELL_S / 3600
    # Droop can work against an activation, and leave nothing of it.
    least_wh = np.maximum(activated_wh.min(axis=0) - (all_wh - activated_wh).max(axis=(0, 1)), 0)
    return Asked(activated_wh[0], least_wh, all_wh.max(axis=0), unheard_wh * CELL_S / 3600, peak_w)


def _replayed(
    count: int,
    slot: int,
    commands: Sequence[Sent],
    cancels: dict[str, Sent],
    baselines_w: Array,
    acknowledged: bool,
) -> tuple[Table, Table]:
    """Cells by homes: the newest activation; and for each direction, the most that droop and caps can ask."""
    activated_w, others_w = np.zeros((CELLS, count), np.float32), np.zeros((2, CELLS, count), np.float32)
    for each in commands:
        first, last = (round((time - slot * SLOT_S) / CELL_S) for time in (each.start, each.end))
        cells = slice(max(first, 0), max(min(last, CELLS), 0))
        middles = slot * SLOT_S + CELL_S * (np.arange(CELLS)[cells, None] + 0.5)
        holds = _arrivals(each, acknowledged) <= middles
        if cancel := cancels.get(each.id):
            cancelled_at = np.full(count, np.inf)
            cancelled_at[cancel.homes] = _arrivals(cancel, acknowledged)
            holds &= middles < cancelled_at[each.homes]
        watts = each.watts[slot - each.slots.start]
        if each.kind == ACTIVATE:
            activated_w[cells, each.homes] = np.where(holds, watts, activated_w[cells, each.homes])
        elif each.kind == DROOP:
            others_w[:, cells, each.homes] += holds * watts
        else:
            booked, sign = each.offered[slot - each.slots.start], 1 if each.kind == IMPORT_CAP else -1
            # Under several caps a box counts from its baseline before the first of them that still holds.
            first_w = sign * baselines_w[each.homes]
            beyond_w = np.maximum(np.where(booked.any(axis=1), sign * booked[:, 0], first_w), first_w) - watts
            beyond_w = np.maximum(beyond_w, 0)
            others_w[int(each.kind == EXPORT_CAP)][cells, each.homes] += holds * beyond_w
    return activated_w, others_w


def _arrivals(sent: Sent, acknowledged: bool) -> Array:
    answers = sent.answers.astype(float)
    after_s = np.where(np.isnan(answers), np.inf, answers) if acknowledged else 0
    return np.where(answers == REJECTED, np.inf, sent.time + after_s)
