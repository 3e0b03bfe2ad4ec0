"""Reports that a person has to decide on."""

import math
from collections.abc import Sequence
from typing import Any

from aggregator.books import Books
from aggregator.database.lines import line_of
from aggregator.members import one_line
from aggregator.settlement.adoption import settling
from aggregator.settlement.arrival import REFUSED, check_figures
from aggregator.settlement.checks import METER
from aggregator.settlement.evidence import Evidence
from aggregator.settlement.standing import lines_of, put_in_force, standing, withdraw
from common.errors import BadInputError
from local_control.messages import Report
from local_control.vocabulary import SLOT_S, iso

AT_ONCE = 100  # A running aggregator waits for each batch.
MOST_W = 1e6  # A person may accept more than `max_home_w`, but not more than any setting allows.


def counts(books: Books) -> dict[str, int]:
    """Of those that wait, by kind."""
    return dict(books.sql("SELECT kind, count(*) FROM doubts WHERE verdict IS NULL GROUP BY kind").fetchall())


def waiting(books: Books, kind: str | None = None, home: str | None = None, most: int = 10**9) -> list[Any]:
    """Their ids, oldest first."""
    chosen = {column: value for column, value in {"kind": kind, "home": home}.items() if value}
    only = "".join(f" AND {column} = ?" for column in chosen)
    found = books.sql(
        f"SELECT id FROM doubts WHERE verdict IS NULL{only} ORDER BY slot, home, id LIMIT ?",
        [*chosen.values(), most],
    )
    return [name for (name,) in found.fetchall()]


def described(books: Books, ids: Sequence[str], time: float) -> list[dict[str, Any]]:
    """Each with the report, and the aggregator's own record of its slot."""
    evidence, listed = Evidence(books, time), []
    for name in ids:
        home, slot, kind, cause, body = _open(books, name)
        report, record, meter_wh = _payable(body), evidence.record(home, slot), evidence.meter_wh(home, slot)
        listed.append(
            {
                "id": name,
                "box": home,
                "start": iso(slot * SLOT_S),
                "kind": kind,
                "cause": cause,
                "report": report and report.model_dump(mode="json"),
                "text": None if report else body,  # It cannot be accepted.
                "paid": any(line.member for line in lines_of(books, slot, [home])[home]),
                "record": record and record._asdict(),
                "meter_wh": None if math.isnan(meter_wh) else round(meter_wh, 1),
            }
        )
    return listed


def decide(books: Books, ids: Sequence[str], accept: bool, person: str, time: float, note: str = "") -> None:
    """An accepted report is paid by the next run. If a refused one was paid, that run takes it back."""
    verdict, note, ids = "accepted" if accept else REFUSED, one_line(note, "note"), list(dict.fromkeys(ids))
    with settling(books):
        evidence, remark = Evidence(books, time), f"{verdict} by {person}" + f": {note}" * bool(note)
        for name in ids:
            if _payable(_open(books, name)[-1]) is None and accept:
                raise BadInputError(
                    f"{name}: is no report whose figures could be paid; it can only be refused"
                )
        for first in range(0, len(ids), AT_ONCE):
            with books.changing():
                for name in ids[first : first + AT_ONCE]:
                    place = _carry_out(books, evidence, name, accept, remark)
                    books.sql(
                        "UPDATE doubts SET verdict = ?, person = ?, decided = ? WHERE id = ?",
                        [verdict, person, time, name],
                    )
                    books.log(time, person, f"{verdict} a report", f"{place} {name}")


def _carry_out(books: Books, evidence: Evidence, name: str, accept: bool, remark: str) -> str:
    """Gives the report's box and slot."""
    home, slot, kind, _, body = _open(books, name)
    if report := _payable(body):
        line, lines = (
            line_of(home, report, remark, evidence.costs(home, slot)),
            lines_of(books, slot, [home])[home],
        )
        if accept:
            put_in_force(books, line, name, lines)
        elif kind == METER and (before := standing(lines)) and before.figures == line.figures:
            withdraw(books, before, remark)
    return f"{home} {iso(slot * SLOT_S)}"


def _open(books: Books, name: str) -> tuple[str, int, str, str, str]:
    found = books.sql(
        "SELECT home, slot, kind, cause, body FROM doubts WHERE id = ? AND verdict IS NULL", [name]
    )
    if (row := found.fetchone()) is None:
        raise BadInputError(f"{name}: no report with that id waits for a decision")
    return tuple(row)


def _payable(body: str) -> Report | None:
    try:
        check_figures(report := Report.model_validate_json(body), MOST_W)
    except ValueError:
        return None
    return None if report.start.timestamp() % SLOT_S else report
