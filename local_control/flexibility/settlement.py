"""Holds the grid meter against each service, and closes each slot into a report."""

import math
from typing import NamedTuple

from pydantic import BaseModel, Field

from local_control.flexibility.orders import Obligation
from local_control.messages import Energies, Report
from local_control.vocabulary import SLOT_S, slot_of, utc

TOLERANCE_SHARE = 0.1
LEAST_TOLERANCE_W = 100
CAP_TOLERANCE_SHARE = 0.05
CAP_GRACE_S = 900
MAX_IDS = 900
CLOSED_KEPT = 200


class Settled(NamedTuple):
    """The four energies of a report, for one direction."""

    requested: float
    delivered: float
    not_delivered: float
    additional: float


def settle(requested: float, moved: float) -> Settled:
    """Splits `moved` into the four energies. Both count from the baseline, in the direction asked for."""
    return Settled(requested, min(moved, requested), max(requested - moved, 0), max(moved - requested, 0))


def tolerance_w(requested_w: float) -> float:
    return max(TOLERANCE_SHARE * abs(requested_w), LEAST_TOLERANCE_W)


class Side(BaseModel):
    """What was asked and what was moved, in one direction."""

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

    def add(self, obligation: Obligation, power_w: float | None, hz: float | None) -> None:
        seconds, (low_w, high_w) = obligation.until - obligation.start, obligation.limits_w
        if band := obligation.band:
            baseline_w, change_w = float(band[0]), obligation.change_w + obligation.answer_w(hz)
            # What was not measured is not claimed.
            measured_w = baseline_w if power_w is None else power_w
            direction = (change_w > 0) - (change_w < 0)
            error = abs(measured_w - baseline_w - change_w) / tolerance_w(
                max(abs(change_w), obligation.droop_w)
            )
        else:
            # A cap asks for the part of the baseline that lies beyond it, and only the excess is an error.
            unbound_w = next(
                filter(None, (cap.band(slot_of(obligation.start)) for cap in obligation.caps)), (0,)
            )[0]
            measured_w = unbound_w if power_w is None else power_w
            direction = 1 if min(unbound_w, measured_w) < low_w or math.isinf(high_w) else -1
            limit_w, beyond = (low_w, min) if direction > 0 else (high_w, max)
            baseline_w, measured_w = beyond(unbound_w, limit_w), beyond(measured_w, limit_w)
            change_w = limit_w - baseline_w
            error = abs(measured_w - limit_w) / max(CAP_TOLERANCE_SHARE * abs(limit_w), LEAST_TOLERANCE_W / 2)
        side = self.down if direction > 0 else self.up
        side.requested_wh += abs(change_w) * seconds / 3600
        side.moved_wh += direction * (measured_w - baseline_w) * seconds / 3600

        if self.response_s is None and error <= 1 and power_w is not None:
            self.response_s = round(obligation.until - self.began, 1)
        if not band and obligation.start < min(cap.start for cap in obligation.caps) + CAP_GRACE_S:
            error = 0
        self.seconds += seconds
        self.inside_squared_s += min(error, 1) ** 2 * seconds
        self.outside_squared_s += max(error - 1, 0) ** 2 * seconds
        self.commands += [name for name in obligation.ids if name not in self.commands][
            : MAX_IDS - len(self.commands)
        ]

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
    """The running account of the services: the slot in progress, and which slots are reported."""

    until: float = 0  # everything before this is accounted for
    tally: Tally | None = None
    closed: list[int] = []  # so that a clock that is set back does not have a slot reported twice

    def account(
        self,
        obligations: list[Obligation],
        until: float,
        power_w: float | None,
        hz: float | None,
        overridden: bool,
    ) -> list[Report]:
        """Books `duties` at `power_w`, and returns the reports of slots that have ended by `until`."""
        reports = []
        for obligation in obligations:
            reports += self._closed_before(obligation.start)
            if slot_of(obligation.start) not in self.closed:
                self.tally = self.tally or Tally(began=obligation.start)
                self.tally.add(obligation, power_w, hz)
                self.tally.overridden |= overridden
        self.until = until
        return reports + self._closed_before(until)

    def _closed_before(self, time: float) -> list[Report]:
        if self.tally is None or slot_of(time) == slot_of(self.tally.began):
            return []
        self.closed = [*self.closed[-CLOSED_KEPT:], slot_of(self.tally.began)]
        report, self.tally = self.tally.report(), None
        return [report]
