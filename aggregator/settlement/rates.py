"""What a line earns, by the rules of its own day. It is SQL, since a year has millions of lines."""

import sqlite3
from contextlib import closing
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aggregator.database.lines import PER_EUR, PER_WH, Line, line_of
from aggregator.days import slots_of
from aggregator.settings import Pay, PayRules
from aggregator.settlement.arrival import PAID, SIDES
from local_control.messages import Report

_UTC = ZoneInfo("UTC")
# An amount that ends in exactly a half is rounded up on every database.
_NUDGE = 1e-6


class Amounts(NamedTuple):
    """Each is an expression on the columns of a line, in millionths of a euro."""

    earned: str
    top_up: str  # the part of it that makes up the home's own price
    under_cost: str  # what is left unpaid of that price


def amounts(pay: Pay, zone: ZoneInfo) -> Amounts:
    periods = [_by(rules) for rules in (pay, *pay.changes)]
    ends = [slots_of(change.since, zone).start for change in pay.changes]

    def dated(each: tuple[str, ...]) -> str:
        earlier = " ".join(f"WHEN slot < {end} THEN {eur}" for end, eur in zip(ends, each, strict=False))
        eur = f"CASE {earlier} ELSE {each[-1]} END" if ends else each[-1]
        return f"CAST(round(({eur}) * {_float(PER_EUR / PER_WH / 1000)} + {_float(_NUDGE)}) AS BIGINT)"

    return Amounts(*map(dated, zip(*periods, strict=True)))


def _float(number: float) -> str:
    return f"CAST({float(number)!r} AS FLOAT)"


def _by(rules: PayRules) -> Amounts:
    """As energies in the books' unit, times rates."""
    merit = "(1 - eta)" if rules.for_performance else "1"
    if rules.epsilon_max is not None:
        merit = f"CASE WHEN epsilon <= {_float(rules.epsilon_max)} THEN {merit} ELSE 0 END"
    parts, top_ups, under_costs, available = ["0"], ["0"], ["0"], ["0"]
    for side in SIDES:
        for energy in PAID:
            if rate := getattr(getattr(rules, f"{energy}_eur_kwh"), side):
                part = f"{energy}_{side} * {_float(rate)}"
                # Merit lessens what is earned, and never a penalty.
                parts.append(
                    part if merit == "1" else f"{part} * CASE WHEN {part} > 0 THEN {merit} ELSE 1 END"
                )
        rate, most = getattr(rules.delivered_eur_kwh, side), rules.cost_up_to_eur_kwh
        delivered, cost = f"delivered_{side}", f"cost_{side}"
        if most > max(rate, 0):
            covered = f"CASE WHEN {cost} < {_float(most)} THEN {cost} ELSE {_float(most)} END"
            top_up = f"{delivered} * ({covered} - {_float(rate)}) * {merit}"
            top_ups.append(
                f"CASE WHEN {delivered} > 0 AND {cost} > {_float(max(rate, 0))} THEN {top_up} ELSE 0 END"
            )
        paid = _float(max(rate, most))
        under_costs.append(
            f"CASE WHEN {delivered} > 0 AND {cost} > {paid} THEN {delivered} * ({cost} - {paid}) ELSE 0 END"
        )
        available.append(f"available_{side} * {_float(getattr(rules.available_eur_kw_h, side))}")
    total = " + ".join(parts + top_ups)
    # The household has the last word, and is never charged for using it.
    earned = f"CASE WHEN overridden > 0 AND {total} < 0 THEN 0 ELSE {total} END + {' + '.join(available)}"
    return Amounts(earned, " + ".join(top_ups), " + ".join(under_costs))


def pay_eur(report: Report, pay: Pay, zone: ZoneInfo = _UTC) -> float:
    line = ", ".join(f"? AS {name}" for name in Line._fields)
    with closing(sqlite3.connect(":memory:")) as sql:
        found = sql.execute(f"SELECT {amounts(pay, zone).earned} FROM (SELECT {line})", line_of("", report))
        return int(found.fetchone()[0]) / PER_EUR
