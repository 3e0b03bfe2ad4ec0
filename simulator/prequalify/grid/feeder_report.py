"""The day on a feeder: as figures, in words, and as HTML."""

from typing import Any

import numpy as np

from common.html_report import bullets, document, heading, lead, paragraph, table
from local_control.arrays import Array
from local_control.vocabulary import SLOT_H, SLOT_S, iso, slot_of
from simulator.member import OVERSHOOT_K, ROOM
from simulator.prequalify.grid import operator, plots
from simulator.prequalify.grid.feeder import AIM_PCT, ALARM_PCT, START, Outcome
from simulator.prequalify.grid.operator import Round
from simulator.prequalify.grid.welfare import MOST_COOLER_K, MOST_KH_DAY, Welfare, welfare_of
from simulator.prequalify.reports import SIMULATED


def _kwh(powers_w: Array) -> float:
    return round(float(np.abs(powers_w).sum()) * SLOT_H / 1000, 2)


def _round(each: Round) -> dict[str, Any]:
    delivered_w = [isp.delivered_flex_power for isp in each.settled.isps] if each.settled else None
    return {
        "time": iso(each.time),
        "day": str(each.day),
        "asked_kwh": _kwh(each.asked_w),
        "offered_kwh": _kwh(each.offered_w[each.asked_w < 0]),
        "price_eur": float(each.offer.options[0].price) if each.offer else None,
        "ordered": each.ordered,
        "limit_imposed": each.imposed,
        "delivered_kwh": _kwh(np.array(delivered_w)) if delivered_w else None,
        "settled_eur": float(each.settled.net_settlement) if each.settled else None,
        "dispute": each.dispute,
    }


def figures_of(outcome: Outcome) -> dict[str, Any]:
    days = {"without": outcome.without, "with": outcome.with_market}
    welfare = {name: welfare_of(day.history, ROOM) for name, day in days.items()}
    return {
        "network": outcome.network,
        "homes": len(outcome.homes),
        **{f"overloaded_slots_{name}": day.overloaded for name, day in days.items()},
        **{f"peak_{name}_pct": round(float(day.loading_pct.max()), 1) for name, day in days.items()},
        **{f"lowest_{name}_pu": round(float(day.lowest_pu.min()), 3) for name, day in days.items()},
        **{f"households_{name}": each._asdict() for name, each in welfare.items()},
        "households_targets_met": welfare["with"].met,
        "rounds": [_round(each) for each in outcome.operator.rounds],
        **outcome.accounts._asdict(),
        "passed": not outcome.with_market.overloaded and welfare["with"].met,
    }


def rows_of(figures: dict[str, Any]) -> list[list[str]]:
    def column(name: str) -> dict[str, str]:
        return {
            "overloaded slots": str(figures[f"overloaded_slots_{name}"]),
            "highest loading": f"{figures[f'peak_{name}_pct']:.0f} %",
            "lowest voltage": f"{figures[f'lowest_{name}_pu']:.3f} pu",
            **Welfare(**figures[f"households_{name}"]).rows(),
        }

    without, with_market = column("without"), column("with")
    return [
        ["", "without the market", "with it"],
        *([name, without[name], with_market[name]] for name in without),
    ]


def verdict_of(figures: dict[str, Any]) -> str:
    without, left = figures["overloaded_slots_without"], figures["overloaded_slots_with"]
    told = f"{figures['homes']} homes on {figures['network']}: "
    if without or left:
        told += f"{without} slots are overloaded without the market, and {left or 'none'} with it."
    else:
        told += "they never overload it, so this run proves no relief."
    if any(each["ordered"] for each in figures["rounds"]):
        told += " The pool earns {revenue_eur:.2f} EUR, and pays its members {members_eur:.2f}.".format(
            **figures
        )
    if any(each["limit_imposed"] for each in figures["rounds"]):
        told += " The market did not cover everything, so the grid operator also imposed a limit."
    return f"{told} The households' targets are {'met' if figures['households_targets_met'] else 'NOT met'}."


def _result(each: Round) -> str:
    said = {"ordered": each.ordered, "limit imposed": each.imposed, f"disputed: {each.dispute}": each.dispute}
    return ", ".join(words for words, holds in said.items() if holds) or "not cleared"


def _rounds_table(outcome: Outcome) -> str:
    keys = "asked_kwh", "offered_kwh", "price_eur", "delivered_kwh", "settled_eur"
    rows = [
        [
            plots.clock(each.time),
            *("" if (n := _round(each)[key]) is None else f"{n:.2f}" for key in keys),
            _result(each),
        ]
        for each in outcome.operator.rounds
    ]
    return table(
        ["at", "asked, kWh", "offered, kWh", "price, EUR", "delivered, kWh", "settled, EUR", "result"], rows
    )


def _order_plot(outcome: Outcome, order: Round) -> str:
    true_w, first = outcome.with_market.history.slots_w.sum(axis=1), slot_of(START)
    index = np.arange(len(true_w)) + first - order.slots.start
    inside = (index >= 0) & (index < len(order.slots))
    prognosis_w, offered_w = (each[index[inside]] for each in (order.prognosis_w, order.offered_w))
    lines_w = {"metered": true_w[inside], "prognosis": prognosis_w, "with the order": prognosis_w + offered_w}
    lines_w["the operator's aim"] = np.full(inside.sum(), outcome.operator.aim_w)
    title, start = f"The order of {plots.clock(order.time)}, in kW", max(START, order.slots.start * SLOT_S)
    return plots.by_slot(title, start, {name: line / 1000 for name, line in lines_w.items()})


def html_of(outcome: Outcome, figures: dict[str, Any]) -> str:
    without, with_market, (header, *rows) = outcome.without, outcome.with_market, rows_of(figures)
    loading = {"with the market": with_market.loading_pct, "without": without.loading_pct}
    voltage = {"with the market": 100 * with_market.lowest_pu, "without": 100 * without.lowest_pu}
    homes, accounts = outcome.homes, outcome.accounts
    cars, roofs = sum(bool(home.commuter) for home in homes), sum(bool(home.solar_w) for home in homes)
    how = [
        f"{len(homes)} homes with heat pumps, {cars} cars of 11 kW and {roofs} solar roofs, for a "
        "winter's day on day-ahead prices. Each is run by the real core, also without the market.",
        f"A slot is overloaded if a power flow on the homes' true mean powers puts any transformer or line "
        f"over 100 %. Without the market the fullest is {without.fullest}.",
        f"The grid operator acts on a prognosis of {ALARM_PCT} %, and buys down to {AIM_PCT} %: "
        f"{outcome.operator.aim_w / 1000:.0f} kW at the homes. Relief is worth "
        f"{operator.WORTH_EUR_KWH:.2f} EUR a kWh to it.",
        f"It and the pool exchanged {outcome.operator.messages} signed UFTP messages.",
        f"The pool's ledger paid {accounts.reports} reports, and held back {accounts.doubted} as doubtful.",
        SIMULATED,
    ]
    return document(
        "Relief for a feeder",
        [
            lead(verdict_of(figures), figures["passed"]),
            table(header, rows),
            plots.by_slot(
                "The fullest transformer or line, in % of its rating",
                START,
                loading | {"limit": np.full(len(without.loading_pct), 100.0)},
            ),
            plots.by_slot("The lowest voltage at a home, in % of nominal", START, voltage),
            heading("The market"),
            paragraph("A request is bought whole. A car counts in an offer only once it is plugged in."),
            _rounds_table(outcome),
            *(_order_plot(outcome, each) for each in outcome.operator.rounds if each.ordered),
            heading("The households"),
            paragraph(
                f"No home may have over {MOST_KH_DAY} Kh under its band or more than {OVERSHOOT_K} K "
                f"above it, nor a day's mean over {MOST_COOLER_K} K under the preferred temperature."
            ),
            plots.rooms("The rooms with the market, in °C", START, with_market.history, ROOM),
            heading("How it was tested"),
            bullets(how),
        ],
    )
