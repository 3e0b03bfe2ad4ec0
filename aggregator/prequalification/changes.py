"""How the pool differs from what it was at its prequalification, and whether that is enough."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from aggregator.prequalification.census import Census

# A reason begins above the first share and ends at the second, so that none comes and goes at the edge.
BEGINS, ENDS = 0.2, 0.15
YEAR, SEASON = 12, 2  # in months


class Change(NamedTuple):
    share: float
    words: str


def release(version: str) -> str:
    """1.4 of 1.4.2. A release that only mends faults needs no new test."""
    found = re.match(r"v?(\d+\.\d+)", version)
    return found[1] if found else version


def changes(then: Census, now: Census) -> dict[str, Change]:
    return {"homes": _homes(then, now), "fast": _fast(then, now), "boxes": _boxes(then, now)}


def enough(found: Mapping[str, Change], standing: Mapping[str, str]) -> dict[str, str]:
    """The words of those that are reasons for a new test. `standing` are the ones that were."""
    return {
        kind: words
        for kind, (share, words) in found.items()
        if share > (ENDS if kind in standing else BEGINS)
    }


def _homes(then: Census, now: Census) -> Change:
    """By number, or by size if that is more. Homes that stayed are not measured anew, so no season counts."""
    came = [home for name, home in now.homes.items() if name not in then.homes]
    went = [home for name, home in then.homes.items() if name not in now.homes]
    by_number = max(len(came), len(went)) / len(then.homes)
    by_size = sum(home.best_range_w for home in went) / max(then.totals()["range_w"], 1)
    # Those that came are held against the others as they are now, in the same season.
    came_w = sum(home.best_range_w for home in came)
    if (stayed_w := now.totals()["range_w"] - came_w) > 0:
        by_size = max(by_size, came_w / stayed_w)
    words = f"{len(went)} of its {len(then.homes)} homes went, and {len(came)} came"
    if by_size > by_number > 0 and by_number <= BEGINS:
        words += f", which is {_percent(by_size)} of its range"
    return Change(max(by_number, by_size), words)


def _fast(then: Census, now: Census) -> Change:
    before, after_w = then.totals(), now.totals()["fast_w"]
    # To a pool with next to no batteries, one more is no great change.
    share = abs(after_w - before["fast_w"]) / max(before["fast_w"], before["range_w"] / 10, 1)
    return Change(share, f"its fast power went from {before['fast_w'] / 1000:.1f} to {after_w / 1000:.1f} kW")


def _boxes(then: Census, now: Census) -> Change:
    """A box is held against its own release then, and a new one against all that were tested."""
    releases = {each: release(each) for each in {h.version for c in (then, now) for h in c.homes.values()}}
    tested, other = {releases[home.version] for home in then.homes.values()} - {""}, 0
    for name, home in now.homes.items():
        before = releases[then.homes[name].version] if name in then.homes else ""
        if home.version and tested:
            other += releases[home.version] != before if before else releases[home.version] not in tested
    return Change(other / len(now.homes), f"{other} of its {len(now.homes)} boxes run another version")


def range_change(first_year: Mapping[int, float], month: int, each_w: float) -> Change:
    """The whole range follows the weather, so it is held against the same season after the test.

    `first_year` has the mean home's range by month, counted from the test. The months on either side are
    allowed too, since a season may come early or late, and a home's best day counts for weeks.
    """
    season = [first_year.get((month + step) % YEAR) for step in range(-SEASON, SEASON + 1)]
    known_w = [each for each in season if each is not None]
    if month < YEAR or len(known_w) < len(season):
        return Change(0, "")
    usual_w = min(max(each_w, min(known_w)), max(known_w))
    return Change(
        abs(each_w - usual_w) / max(usual_w, 1),
        f"a home's mean range went from {usual_w / 1000:.1f} to {each_w / 1000:.1f} kW, in the same season",
    )


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"
