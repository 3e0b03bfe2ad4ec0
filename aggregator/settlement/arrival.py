"""Stores each report as it comes. One that cannot be true is stored too, for a person to see."""

import hashlib
from typing import NamedTuple

from pydantic import ValidationError

from aggregator.books import Books
from aggregator.orders import cause_of
from local_control.flexibility.settlement import settle
from local_control.messages import Report
from local_control.vocabulary import SLOT_H, SLOT_S, slot_of

SIDES = "up", "down"
PAID = "delivered", "not_delivered", "additional"
MAX_REPORT_BYTES = 131_072
LATEST_S = 400 * 86_400
ROUNDING_WH = 0.05
MAX_REFUSED = 1000  # of one home, that nobody has looked at yet
KEPT_TEXT, KEPT_IDS = 2000, 10
REFUSED = "refused"
ADD_DOUBT = "INSERT INTO doubts VALUES (?, ?, ?, ?, ?, ?, NULL, NULL, NULL, ?) ON CONFLICT DO NOTHING"


class Kept(NamedTuple):
    slot: int | None  # for the receipt; None if it names none, or was not stored
    report: Report | None  # None if it was refused
    fault: str = ""


def check(report: Report, time: float, most_w: float) -> None:
    """Raises `ValueError` for a report that cannot be true."""
    if (start := report.start.timestamp()) % SLOT_S or not time - LATEST_S < start < time:
        raise ValueError("must be for a quarter hour that has begun, within the last 400 days")
    check_figures(report, most_w)


def check_figures(report: Report, most_w: float) -> None:
    if not (0 <= report.eta <= 1 and 0 <= report.epsilon < 1e6):
        raise ValueError("eta or epsilon is out of range")
    for side in SIDES:
        stated = [getattr(getattr(report, f"{energy}_wh"), side) for energy in ("requested", *PAID)]
        requested, delivered, _, additional = stated
        if not all(abs(wh) <= 4 * most_w * SLOT_H for wh in stated) or requested < 0:
            raise ValueError("an energy is beyond what a home can move")
        worked_out = settle(requested, delivered + additional)
        if any(abs(ours - theirs) > ROUNDING_WH for ours, theirs in zip(worked_out, stated, strict=True)):
            raise ValueError("its energies do not add up")


def id_of(home: str, body: bytes) -> str:
    return hashlib.sha256(home.encode() + b" " + body).hexdigest()[:24]


def shortened(report: Report) -> str:
    """A stream's hundreds of ids tell a person nothing."""
    return report.model_copy(
        update={"commands": [n[:128] for n in report.commands[:KEPT_IDS]]}
    ).model_dump_json()


def keep_report(books: Books, home: str, payload: bytes, time: float, most_w: float) -> Kept:
    """It is stored with the books' next commit. A repeat changes nothing."""
    report = None
    try:
        if len(payload) > MAX_REPORT_BYTES:
            raise ValueError(f"larger than the limit of {MAX_REPORT_BYTES} bytes")
        check(report := Report.model_validate_json(payload), time, most_w)
    except ValueError as error:
        cause = cause_of(error) if isinstance(error, ValidationError) else str(error)
        return _refuse(books, home, payload, report, cause, time)
    body, slot = report.model_dump_json(), slot_of(report.start.timestamp())
    row = id_of(home, body.encode()), home, slot, time, body
    books.at_commit("INSERT INTO reports VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", row)
    return Kept(slot, report)


def _refuse(books: Books, home: str, payload: bytes, report: Report | None, cause: str, time: float) -> Kept:
    waiting = "SELECT count(*) FROM doubts WHERE home = ? AND kind = ? AND verdict IS NULL"
    if books.value(waiting, [home, REFUSED]) >= MAX_REFUSED:
        return Kept(None, None, f"{cause}; it is not kept, since {MAX_REFUSED} such wait for a decision")
    body = shortened(report) if report else payload[:KEPT_TEXT].decode(errors="replace").replace("\0", " ")
    slot = slot_of(report.start.timestamp() if report else time)
    books.at_commit(ADD_DOUBT, (id_of(home, b"refused " + payload), home, slot, REFUSED, cause, time, body))
    return Kept(slot if report else None, None, cause)
