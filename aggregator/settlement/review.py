"""Checks the reports that have come. Each becomes due, or a doubt for a person to decide."""

from itertools import groupby
from typing import NamedTuple

from aggregator.books import Books
from aggregator.database.lines import Line, line_of
from aggregator.settlement.arrival import ADD_DOUBT, shortened
from aggregator.settlement.checks import Finding, check_commands, check_meters
from aggregator.settlement.evidence import Evidence
from aggregator.settlement.standing import AT_ONCE, lines_of, put_in_force, standing
from local_control.messages import Report

DIFFERS, MISSING = "differs", "missing"
MAX_VERSIONS = 5  # of one slot's report. Further ones tell a person nothing new.


class _Checked(NamedTuple):
    id: str
    report: Report
    line: Line
    finding: Finding


def review(books: Books, time: float) -> None:
    """A report waits until the aggregator has summed up its slot."""
    if not books.value("SELECT 1 FROM reports LIMIT 1"):
        return
    evidence = Evidence(books, time)
    while found := books.sql(
        "SELECT id, home, slot FROM reports WHERE slot < ? ORDER BY slot, arrived, id LIMIT 200000",
        [evidence.ready],
    ).fetchall():
        # In the order of the pages, each of which is then read once.
        found.sort(key=lambda row: (row[2], evidence.numbers.get(row[1], -1)))
        for first in range(0, len(found), AT_ONCE):
            part = found[first : first + AT_ONCE]
            bodies = _bodies(books, [row[0] for row in part])
            checked = [
                _checked(evidence, name, home, slot, bodies[name])
                for name, home, slot in part
                if name in bodies
            ]
            with books.changing():
                for slot, each in groupby(checked, key=lambda one: one.line.slot):
                    _file(books, slot, list(each), time)


def _bodies(books: Books, ids: list[str]) -> dict[str, str]:
    """Of those that nobody else has checked meanwhile."""
    return dict(
        books.sql(f"SELECT id, body FROM reports WHERE id IN ({', '.join('?' * len(ids))})", ids).fetchall()
    )


def _checked(evidence: Evidence, name: str, home: str, slot: int, body: str) -> _Checked:
    report, record = Report.model_validate_json(body), evidence.record(home, slot)
    finding = check_commands(report, record, evidence.commands(home, slot))
    if finding is None:
        assert record
        finding = check_meters(report, record, evidence.meter_wh(home, slot))
    costs = (record.up_eur_kwh, record.down_eur_kwh) if record else (0, 0)
    return _Checked(name, report, line_of(home, report, finding.text, costs), finding)


def _file(books: Books, slot: int, checked: list[_Checked], time: float) -> None:
    homes = list({each.line.home for each in checked})
    lines, doubts = lines_of(books, slot, homes), {home: dict[str, str]() for home in homes}
    marks = ", ".join("?" * len(homes))
    found = books.sql(
        f"SELECT home, id, kind FROM doubts WHERE slot = ? AND home IN ({marks})", [slot, *homes]
    )
    for home, name, kind in found.fetchall():
        doubts[home][name] = kind
    books.many("DELETE FROM reports WHERE id = ?", sorted((each.id,) for each in checked))
    for name, report, line, (doubt, cause) in checked:
        known, before = doubts[line.home], standing(lines[line.home])
        if name in known or any(line.figures == each.figures for each in lines[line.home]):
            continue  # a repeat
        if MISSING in known.values():
            books.sql(
                "DELETE FROM doubts WHERE home = ? AND slot = ? AND kind = ? AND verdict IS NULL",
                [line.home, slot, MISSING],
            )
        if doubt is None and not lines[line.home]:
            put_in_force(books, line, name, ())
            lines[line.home].append(line)
        elif len(known) < MAX_VERSIONS:
            other = "is " + ("paid" if before.member else "due") if before else "was undone"
            known[name] = doubt = doubt or DIFFERS
            cause = f"another report for this slot {other}" if doubt == DIFFERS else cause
            books.sql(ADD_DOUBT, [name, line.home, slot, doubt, cause, time, shortened(report)])
