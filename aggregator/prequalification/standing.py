"""The prequalification in the books, and whether a new one is due. Any process may ask."""

import secrets
from datetime import date, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from aggregator.books import Books
from aggregator.days import day_of, moment
from aggregator.prequalification.census import Census
from aggregator.prequalification.changes import release
from aggregator.prequalification.result import VERSION, Result
from common.errors import AgentError, BadInputError
from local_control.vocabulary import iso

LASTS = timedelta(3 * 365)
FIRST_DAY, LAST_DAY = date(2000, 1, 1), date(2199, 1, 1)
# Keys in the books. Only `record` writes the first two, and only the running pool the third.
RECORD, HOMES_THEN, FINDINGS = "prequalification", "prequalified_homes", "prequalification_findings"


def record(
    books: Books, result: Result, tested: date, until: date | None, zone: ZoneInfo, person: str, time: float
) -> None:
    """It replaces the one before. The pool is taken as its last census found it."""
    if not FIRST_DAY <= tested <= day_of(time, zone):
        raise BadInputError(f"--tested: must be from {FIRST_DAY} to today, not {tested}")
    if not tested <= (until := until or tested + LASTS) <= LAST_DAY:
        raise BadInputError(
            f"--until: must be from the day of the test, {tested}, to {LAST_DAY}, not {until}"
        )
    if not (census := Census.load(books)).homes:
        raise AgentError(
            "the pool has counted no home yet; run it until its homes have offered, and two minutes more"
        )
    entry = {
        "id": secrets.token_hex(8),
        **result._asdict(),
        "tested": str(tested),
        "until": str(until),
        "lapses": moment(until + timedelta(1), zone),
        "by": person,
        "time": time,
        "then": census.totals() | {"counted": iso(census.time)},
    }
    with books.changing():
        census.save(books, HOMES_THEN)
        books.put(RECORD, entry)
        books.log(time, person, "prequalification", f"{described(result)}; tested {tested}, until {until}")


def result_of(entry: dict[str, Any]) -> Result:
    return Result(*(entry[name] for name in Result._fields))


def described(result: Result) -> str:
    where = f"{result.virtual_homes} virtual homes" if result.virtual_homes else "the real homes"
    return (
        f"{'aFRR' if result.product == 'afrr' else 'activations'}, {result.up_w / 1000:g} kW up and "
        f"{result.down_w / 1000:g} kW down, within {result.rise_s:g} s and for {result.duration_s:g} s, "
        f"on {where}"
    )


def findings_on(books: Books, entry: dict[str, Any]) -> dict[str, Any]:
    """What the running pool has found since that prequalification was recorded."""
    found: dict[str, Any] = books.get(FINDINGS) or {}
    if found.get("of") == entry["id"]:
        return found
    return {"of": entry["id"], "now": entry["then"], "reasons": {}, "first_year": []}


def standing(books: Books, time: float) -> dict[str, Any]:
    if not (entry := books.get(RECORD)):
        return {"recorded": None, "now": None, "due": False, "reasons": []}
    found = findings_on(books, entry)
    reasons = list(found["reasons"].values())
    if release(entry["version"]) != release(VERSION):
        reasons.append(f"the aggregator went from version {entry['version']} to {VERSION}")
    if time >= entry["lapses"]:
        reasons.append(f"the test of {entry['tested']} held until {entry['until']}")
    return {
        "recorded": entry | {key: iso(entry[key]) for key in ("time", "lapses")},
        "now": found["now"],
        "due": bool(reasons),
        "reasons": reasons,
    }


def due_words(reasons: list[str]) -> str:
    return f"a new prequalification is due: {'; '.join(reasons)}"
