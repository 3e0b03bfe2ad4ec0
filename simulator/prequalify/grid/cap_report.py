"""The published cap test: as figures, in words, and as HTML."""

from typing import Any

import numpy as np

from common.html_report import bullets, document, heading, lead, table
from local_control.vocabulary import slot_of
from simulator.prequalify.grid import cap, plots
from simulator.prequalify.grid.cap import ACCEPTABLE_K, ALLOWED, COMFORT, START, Outcome
from simulator.prequalify.grid.welfare import Welfare, welfare_of
from simulator.prequalify.reports import SIMULATED


def figures_of(outcome: Outcome) -> dict[str, Any]:
    first, capped_w, welfare = slot_of(START), outcome.capped_w, welfare_of(outcome.history, COMFORT)
    missed, shares = cap.non_deliveries(first, capped_w), cap.shares_of_cap(first, capped_w)
    acceptable = COMFORT["min_c"] - ACCEPTABLE_K <= welfare.coldest_c
    acceptable &= welfare.warmest_c <= COMFORT["max_c"] + ACCEPTABLE_K
    return {
        "forecast_error": outcome.forecast_error,
        "peak_without_kw": round(float(outcome.alone_w.max()) / 1000, 1),
        "peak_with_kw": round(float(capped_w.max()) / 1000, 1),
        "most_of_cap_pct": round(100 * float(shares.max()), 1),
        "non_deliveries": missed,
        "non_deliveries_without": cap.non_deliveries(first, outcome.alone_w),
        "eta": round(cap.eta(np.array(outcome.history.rooms_c)), 4),
        "households": welfare._asdict(),
        "passed": missed <= ALLOWED and acceptable and not welfare.short_trips,
    }


def rows_of(figures: dict[str, Any]) -> list[list[str]]:
    welfare = Welfare(**figures["households"]).rows()
    return [
        ["", "left alone", "under the caps"],
        ["peak", f"{figures['peak_without_kw']:.0f} kW", f"{figures['peak_with_kw']:.0f} kW"],
        ["non-deliveries", str(figures["non_deliveries_without"]), str(figures["non_deliveries"])],
        ["fullest quarter hour", "", f"{figures['most_of_cap_pct']:.0f} % of its cap"],
        ["eta", "", f"{figures['eta']:.4f}"],
        *([name, "", words] for name, words in welfare.items() if "compressor" not in name),
    ]


def verdict_of(figures: dict[str, Any]) -> str:
    missed = figures["non_deliveries"]
    return (
        f"With forecasts that are {figures['forecast_error']:.0%} off, the pool has {missed or 'no'} "
        f"non-deliver{'ies' if missed > 1 else 'y'}, where a contract allows {ALLOWED}. "
        f"It {'passes' if figures['passed'] else 'FAILS'}."
    )


def html_of(outcome: Outcome, figures: dict[str, Any]) -> str:
    header, *rows = rows_of(figures)
    limits_w = cap.import_limits_w(range(slot_of(START), slot_of(START) + len(outcome.alone_w)))
    lines_w = {"under the caps": outcome.capped_w, "left alone": outcome.alone_w, "cap": limits_w}
    how = [
        f"{cap.HOUSES} houses with resistive heating, {cap.LARGE_CARS + cap.SMALL_CARS} cars and {cap.ROOFS} "
        "solar roofs, each run by the real core on day-ahead prices. Left alone, they have no box.",
        f"They may import {cap.IMPORT_W / 1000:g} kW, and {cap.EVENING_W / 1000:g} kW from 16:30 to 20:30, "
        f"and export {cap.EXPORT_W / 1000:g} kW. The real aggregator shares each day's caps out at 11:00.",
        f"A non-delivery is a quarter hour more than {cap.OVER_SHARE:.0%} over a cap, the first of each day "
        f"excepted. To pass, no room may be over {ACCEPTABLE_K} K outside its band, and no car leave short.",
        "Eta is the root mean square of each room's distance from its band, as a share of that margin. The "
        "publication gives no houses or weather, so its own eta cannot be compared.",
        SIMULATED,
    ]
    return document(
        "The published cap test",
        [
            lead(verdict_of(figures), figures["passed"]),
            table(header, rows),
            plots.by_slot(
                "The feeder's power, in kW", START, {name: w / 1000 for name, w in lines_w.items()}
            ),
            plots.rooms("The rooms, in °C", START, outcome.history, COMFORT),
            heading("How it was tested"),
            bullets(how),
        ],
    )
