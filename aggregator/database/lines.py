"""A line of the ledger, or one that is due to be."""

from collections.abc import Sequence
from typing import NamedTuple

from local_control.messages import Energies, Report
from local_control.vocabulary import SLOT_S, slot_of, utc

PER_WH, PER_EUR = 100, 1_000_000  # the units in which the books count
CENT = PER_EUR // 100
DELIVERY, AVAILABILITY, CORRECTION = "delivery", "availability", "correction"


class Line(NamedTuple):
    """No two lines have the same first four fields, which is why nothing can be paid twice."""

    home: str
    slot: int
    kind: str
    ref: str = ""  # tells a slot's corrections, and the deliveries that replace its first, apart
    member: str | None = None  # None until it is paid, unless it is a correction
    requested_up: int = 0
    requested_down: int = 0
    delivered_up: int = 0
    delivered_down: int = 0
    not_delivered_up: int = 0
    not_delivered_down: int = 0
    additional_up: int = 0
    additional_down: int = 0
    eta: float = 0
    epsilon: float = 0
    overridden: int = 0
    available_up: int = 0
    available_down: int = 0
    cost_up: float = 0  # the home's own price, in EUR/kWh
    cost_down: float = 0
    response_s: float | None = None
    note: str = ""  # what it was checked against, or who decided it
    amount: int = 0  # Until it is paid, only a correction has one.

    @property
    def figures(self) -> tuple[object, ...]:
        """What a report claims."""
        return self[5:16]

    @property
    def key(self) -> tuple[str, int, str, str]:
        return self[:4]

    def report(self) -> Report:
        wh = [count / PER_WH for count in self[5:13]]
        requested, delivered, missed, additional = (
            Energies(up=wh[n], down=wh[n + 1]) for n in range(0, 8, 2)
        )
        return Report(
            start=utc(self.slot * SLOT_S),
            commands=[],
            requested_wh=requested,
            delivered_wh=delivered,
            not_delivered_wh=missed,
            additional_wh=additional,
            response_s=self.response_s,
            eta=self.eta,
            epsilon=self.epsilon,
            overridden=bool(self.overridden),
        )


KEY = slice(4)
COLUMNS = ", ".join(Line._fields)
LEDGER_FIELDS = *Line._fields, "top_up", "under_cost", "run"


def line_of(home: str, report: Report, note: str = "", costs: Sequence[float] = (0, 0)) -> Line:
    energies = report.requested_wh, report.delivered_wh, report.not_delivered_wh, report.additional_wh
    counts = [round(wh * PER_WH) for each in energies for wh in (each.up, each.down)]
    return Line._make(
        [
            *(home, slot_of(report.start.timestamp()), DELIVERY, "", None, *counts),
            *(round(report.eta, 6), round(report.epsilon, 4), int(report.overridden), 0, 0),
            *(*costs, report.response_s, note, 0),
        ]
    )
