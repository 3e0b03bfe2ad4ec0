"""Holds the grid meter against each activation, and closes each slot into a report."""

import math
from typing import NamedTuple

from pydantic import BaseModel, Field

from local_control.messages import Energies, Report
from local_control.services import Activation
from local_control.vocabulary import SLOT_S, slot_of, utc

TOLERANCE_SHARE = 0.1
LEAST_TOLERANCE_W = 100
MAX_IDS = 900


class Settled(NamedTuple):
    requested: float
    delivered: float
    not_delivered: float
    additional: float


def settle(requested: float, moved: float) -> Settled:
    """Both are measured from the baseline, in the direction that was asked for."""
    return Settled(requested, min(moved, requested), max(requested - moved, 0), max(moved - requested, 0))


def tolerance_w(requested_w: float) -> float:
    return max(TOLERANCE_SHARE * abs(requested_w), LEAST_TOLERANCE_W)


class Side(BaseModel):
    requested_wh: float = 0
    moved_wh: float = 0


class Tally(BaseModel):
    """One slot's service so far."""

    began: float
    commands: list[str] = []
    up: Side = Field(default_factory=Side)
    down: Side = Field(default_factory=Side)
    seconds: float = 0
    inside_squared_s: float = 0
    outside_squared_s: float = 0
    response_s: float | None = None
    overridden: bool = False

    def add(self, start: float, end: float, activation: Activation, power_w: float | None) -> None:
        slot, seconds = slot_of(start), end - start
        baseline_w, reference_w = activation.band(slot)[0], activation.reference_w(slot)
        # What was not measured is not claimed.
        measured_w = baseline_w if power_w is None else power_w
        side = self.down if activation.direction > 0 else self.up
        side.requested_wh += abs(reference_w - baseline_w) * seconds / 3600
        side.moved_wh += activation.direction * (measured_w - baseline_w) * seconds / 3600

        error = abs(measured_w - reference_w) / tolerance_w(reference_w - baseline_w)
        self.seconds += seconds
        self.inside_squared_s += min(error, 1) ** 2 * seconds
        self.outside_squared_s += max(error - 1, 0) ** 2 * seconds
        if self.response_s is None and error <= 1 and power_w is not None:
            self.response_s = round(end - self.began, 1)
        if activation.id not in self.commands and len(self.commands) < MAX_IDS:
            self.commands.append(activation.id)

    def report(self) -> Report:
        up, down = (settle(side.requested_wh, side.moved_wh) for side in (self.up, self.down))
        requested, delivered, not_delivered, additional = (
            Energies(up=round(u, 2), down=round(d, 2)) for u, d in zip(up, down, strict=True)
        )
        return Report(
            start=utc(slot_of(self.began) * SLOT_S),
            commands=self.commands,
            requested_wh=requested,
            delivered_wh=delivered,
            not_delivered_wh=not_delivered,
            additional_wh=additional,
            response_s=self.response_s,
            eta=round(math.sqrt(self.inside_squared_s / self.seconds), 4),
            epsilon=round(math.sqrt(self.outside_squared_s / self.seconds), 4),
            overridden=self.overridden,
        )


class Ledger(BaseModel):
    until: float = 0  # everything before this is accounted for, once
    tally: Tally | None = None

    def account(
        self,
        spans: list[tuple[float, float, Activation]],
        until: float,
        power_w: float | None,
        overridden: bool,
    ) -> list[Report]:
        """Books `spans` at `power_w`, and returns the reports of slots that have ended by `until`."""
        reports = []
        for start, end, activation in spans:
            reports += self._closed_before(start)
            self.tally = self.tally or Tally(began=start)
            self.tally.add(start, end, activation, power_w)
            self.tally.overridden |= overridden
        self.until = until
        return reports + self._closed_before(until)

    def _closed_before(self, time: float) -> list[Report]:
        if self.tally is None or slot_of(time) == slot_of(self.tally.began):
            return []
        report, self.tally = self.tally.report(), None
        return [report]
