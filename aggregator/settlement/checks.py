"""Holds a report against the aggregator's own record of the slot, and against the grid operator's meter."""

import math
from collections.abc import Set
from typing import NamedTuple

from aggregator.records.pages import Record
from aggregator.settlement.arrival import SIDES
from local_control.messages import Report
from local_control.vocabulary import SLOT_H, SLOT_S

# A box counts each second; the aggregator sees it every four, and its commands take time to arrive.
TOLERANCE_WH, TOLERANCE_SHARE, TOLERANCE_S = 5, 0.05, 15
METER_TOLERANCE_WH = 10
WHOLLY_METERED = 0.9

UNRECORDED, UNSENT, REQUEST, TELEMETRY, METER = "unrecorded", "unsent", "request", "telemetry", "meter"


class Finding(NamedTuple):
    """With no `doubt`, the text says what the report agrees with."""

    doubt: str | None
    text: str


def check_commands(report: Report, record: Record | None, sent: Set[str]) -> Finding | None:
    """None if it claims only what was asked."""
    if record is None:
        return Finding(UNRECORDED, "the aggregator has no record of this home in that slot")
    if unsent := [name for name in report.commands if name not in sent]:
        return Finding(
            UNSENT, f"it names the command {unsent[0]!a:.80}, which was not sent to it for that slot"
        )
    if not report.commands:
        return Finding(UNSENT, "it names no command")
    for side in SIDES:
        requested_wh, tolerance_wh = getattr(report.requested_wh, side), _tolerance_wh(record, side)
        least_wh, most_wh = (getattr(record, f"{edge}_{side}_wh") for edge in ("least", "most"))
        claim = f"it says that {requested_wh:.0f} Wh {side} was asked, and the commands asked"
        if requested_wh > most_wh + tolerance_wh or (requested_wh and not most_wh and not record.peak_w):
            return Finding(REQUEST, f"{claim} at most {most_wh:.0f}")
        if requested_wh < least_wh - tolerance_wh and not report.overridden:
            return Finding(REQUEST, f"{claim} at least {least_wh:.0f}")
    return None


def check_meters(report: Report, record: Record, meter_wh: float = math.nan) -> Finding:
    """`meter_wh` is the slot's net import by the grid operator's meter, or NaN."""
    moved_wh = {
        side: getattr(report.delivered_wh, side) + getattr(report.additional_wh, side) for side in SIDES
    }
    if not math.isnan(meter_wh):
        side, sign = ("up", -1) if moved_wh["up"] >= moved_wh["down"] else ("down", 1)
        claimed_wh, shown_wh = (
            sign * (moved_wh["down"] - moved_wh["up"]),
            sign * (meter_wh - record.baseline_w * SLOT_H),
        )
        tolerance_wh = _tolerance_wh(record, side) + METER_TOLERANCE_WH
        # Outside a service a home may stray from its baseline. The meter can still vouch for its telemetry.
        told_wh = record.metered_wh * SLOT_S / max(record.metered_s, 1)
        vouches = record.metered_s >= WHOLLY_METERED * SLOT_S and sign * (told_wh - meter_wh) <= tolerance_wh
        if claimed_wh > shown_wh + tolerance_wh and not vouches:
            return Finding(
                METER, f"it claims {claimed_wh:.0f} Wh {side}, and the meter file shows {round(shown_wh)}"
            )
        if claimed_wh <= shown_wh + tolerance_wh and min(moved_wh.values()) <= TOLERANCE_WH:
            return Finding(None, "commands and meter file")
    heard = True
    for side, seen_wh in zip(SIDES, (record.below_wh, record.above_wh), strict=True):
        if (beyond_wh := moved_wh[side] - seen_wh - _tolerance_wh(record, side)) > 0:
            heard = False
            if beyond_wh > getattr(record, f"unheard_{side}_wh"):
                return Finding(
                    TELEMETRY,
                    f"it claims {moved_wh[side]:.0f} Wh {side}, and its telemetry, which covers "
                    f"{record.metered_s:.0f} s of the slot, shows at most {seen_wh:.0f}",
                )
    if not heard:
        return Finding(None, "commands only: the aggregator was not listening")
    return Finding(
        None, "commands and telemetry" if math.isnan(meter_wh) else "commands, telemetry and meter file"
    )


def _tolerance_wh(record: Record, side: str) -> float:
    asked_wh: float = getattr(record, f"most_{side}_wh")
    return TOLERANCE_WH + TOLERANCE_SHARE * asked_wh + record.peak_w * TOLERANCE_S / 3600
