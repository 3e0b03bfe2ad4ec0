"""A study for a member to read: in the terminal, and as one HTML file."""

from datetime import datetime
from typing import Any

import numpy as np

from common.html_report import bullets, document, heading, lead, paragraph, table
from common.plots import aligned, svg_plot
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY
from simulator.value.replay import Replayed
from simulator.value.study import Study

METHODS = {
    "price_profile": ("Price profile", "one price for what you take and give back"),
    "dual_supplier": ("Dual supplier", "your bill: own power first, the rest bought, the surplus sold"),
    "dual_imbalance": ("Dual imbalance", "the cooperative is paid for helping the grid in each quarter hour"),
    "capacity": ("Capacity", "the cooperative is paid for power that stands ready"),
}


def _euros(amount: float | None) -> str:
    return "" if amount is None else f"€{amount:,.{0 if abs(amount) >= 20 else 2}f}".replace("€-", "-€")


def headline(figures: dict[str, Any]) -> str:
    bill, span = figures["methods"]["dual_supplier"], f"In these {figures['days']:.0f} days"
    if bill["achieved_eur"] is None:
        return (
            f"{span}, steering could have saved at most {_euros(bill['upper_bound_eur'])} on a bill of "
            f"{_euros(figures['usual_bill_eur'])}."
        )
    effect = (
        f"saved {_euros(bill['achieved_eur'])} on"
        if bill["achieved_eur"] >= 0
        else f"added {_euros(-bill['achieved_eur'])} to"
    )
    words = f"{span}, the box would have {effect} a bill of {_euros(figures['usual_bill_eur'])}."
    if not figures["cost_benefit"]:
        return words
    home = figures["cost_benefit"]["household"]
    if home["npv_eur"] < 0:
        return f"{words} That does not earn back the {_euros(home['invested_eur'])} that it takes."
    return (
        f"{words} With your share of the cooperative's income, the {_euros(home['invested_eur'])} that it "
        f"takes is back in {home['payback_years'] or 0:.1f} years."
    )


def method_rows(study: Study, figures: dict[str, Any]) -> list[list[str]]:
    rows = [
        [METHODS[name][0], _euros(each["upper_bound_eur"]), _euros(each["achieved_eur"])]
        for name, each in figures["methods"].items()
    ]
    rows[2][0] += "" if study.has_imbalance else ", on day-ahead prices"
    return [["method", "upper bound", "the box, knowing only the past"], *rows]


def _shown(name: str, value: float | None) -> str:
    if value is None:
        return "never" if name == "payback_years" else "none"
    return {
        "irr": f"{value:.1%}",
        "payback_years": f"{value:.1f} years",
        "benefit_to_cost": f"{value:.2f}",
    }.get(name, _euros(value))


def money_rows(figures: dict[str, Any]) -> list[list[str]]:
    labels = {
        "invested_eur": "paid at the start",
        "benefit_eur_a_year": "benefit a year",
        "cost_eur_a_year": "cost a year",
        "npv_eur": "gain in today's money (NPV)",
        "irr": "as an interest rate (IRR)",
        "payback_years": "paid back in",
        "benefit_to_cost": "benefit for each euro of cost",
    }
    sides = figures["cost_benefit"]
    return [
        ["for the", *sides],
        *([label, *(_shown(name, side[name]) for side in sides.values())] for name, label in labels.items()),
    ]


def _caveat(figures: dict[str, Any]) -> str:
    if figures["scaled_to_a_year"]:
        return (
            f"These {figures['days']:.0f} days are scaled up to a year, as you asked. Other seasons will "
            "differ."
        )
    if figures["cost_benefit"]:
        return ""
    if figures["methods"]["capacity"]["achieved_eur"] is None:
        return "Cost and benefit rest on the replay, which was left out."
    return (
        "That is less than a year, so cost and benefit are left out. --as-a-year scales it up, though "
        "seasons differ."
    )


def assumptions(study: Study) -> list[str]:
    tariff, metered = study.home.tariff, study.period.metered
    read = "; ".join(f"{name.replace('_', ' ')}: {words}" for name, words in metered.understood.items())
    sold = (
        "a fixed price"
        if tariff.export == "fixed"
        else f"the market price less {tariff.export_fee_eur_kwh:g} EUR/kWh"
    )
    return [
        f"The meter file was read as: {read}.",
        *metered.remarks,
        *study.notes,
        "The devices are added to what the meter file shows. If one is in it already, the bill comes "
        "out too high, and the saving about right.",
        *(store.words for store in study.case.stores),
        "Without the box a battery stands still, a thermostat holds its temperature, and a car "
        "charges as it arrives. So a battery's saving is its whole worth.",
        f"Power is bought at the market price plus {tariff.levy_eur_kwh:g} EUR/kWh (--levy) and "
        f"{tariff.vat:.0%} VAT (--vat), and sold at {sold}. "
        f"Each month's peak costs {tariff.peak_eur_kw:g} EUR a kW (--peak-price). Fixed charges are "
        "left out.",
        *(
            []
            if study.has_imbalance
            else [
                "Day-ahead prices stand in for imbalance prices, which swing more; give those with "
                "--imbalance."
            ]
        ),
        "An upper bound knows every price and load beforehand, wears nothing, and leaves each store "
        "as usual at each month's end.",
        "The box plans every hour, from the past and from prices once they are published, with no "
        "weather forecast. Its reserve is what it offered.",
        "Cost and benefit use what the box achieved. Reserve is taken to be sold in full and never "
        "called, and prices to stay as they were.",
        *study.assumed.described(),
    ]


def as_text(study: Study, figures: dict[str, Any]) -> str:
    money = [aligned(money_rows(figures))] if figures["cost_benefit"] else []
    parts = [
        headline(figures),
        aligned(method_rows(study, figures)),
        *money,
        _caveat(figures),
        "\n".join([*study.period.metered.remarks, *study.notes]),
    ]
    return "\n\n".join(filter(None, parts))


def as_html(study: Study, figures: dict[str, Any], run: Replayed | None) -> str:
    (header, *rows), period = method_rows(study, figures), study.period
    dates = " to ".join(
        period.metered.local(slot * SLOT_S)[:10] for slot in (period.slots.start, period.slots.stop - 1)
    )
    parts = [
        lead(headline(figures)),
        paragraph(
            f"From your own meter, {dates}. This is an estimate from the past, and no promise. "
            f"{_caveat(figures)}"
        ),
        *_plots(study, figures, run),
        heading("Four ways to count it"),
        paragraph(
            "An upper bound is what could be had by knowing the future. The four are alternatives, "
            "and do not add up."
        ),
        table(header, rows),
        bullets(f"{name}: {words}." for name, words in METHODS.values()),
    ]
    if figures["cost_benefit"]:
        header, *rows = money_rows(figures)
        varied = [
            [
                f"{each['what']} x {each['factor']:g}",
                *(
                    _shown(name, each[side][name])
                    for name in ("npv_eur", "payback_years")
                    for side in header[1:]
                ),
            ]
            for each in figures["sensitivity"]
        ]
        parts += [heading("Does it pay?"), table(header, rows), heading("If things were different")]
        parts += [
            paragraph("Size is a battery's capacity and power, and the room that other devices have."),
            table(["if", "your gain", "the cooperative's gain", "your payback", "its payback"], varied),
        ]
    return document(
        "What is my flexibility worth?", [*parts, heading("What was assumed"), bullets(assumptions(study))]
    )


def _plots(study: Study, figures: dict[str, Any], run: Replayed | None) -> list[str]:
    quarters = study.home.place.week_quarters(study.period.slots.start, len(study.market)) % SLOTS_PER_DAY

    def mean_day(series: Any) -> Any:
        return np.bincount(quarters, series, SLOTS_PER_DAY) / np.maximum(
            np.bincount(quarters, minlength=SLOTS_PER_DAY), 1
        )

    def daily(title: str, lines: dict[str, Any]) -> str:
        closed = {name: np.append(mean_day(series), mean_day(series)[0]) for name, series in lines.items()}
        return svg_plot(
            title,
            np.arange(SLOTS_PER_DAY + 1) / 4,
            closed,
            lambda hour: f"{int(hour):02}:{round(hour % 1 * 60):02}",
            7,
        )

    powers = {"without the box": study.case.usual_kw} | ({"with the box": run.grid_kw} if run else {})
    plots = [
        daily("What you take from the grid on an average day, in kW", powers),
        daily(
            "What power costs on an average day, in cents a kWh",
            {"price": 100 * study.rates(study.market)[0]},
        ),
    ]
    if len(months := list(figures["months"])) > 1:
        lines = {"upper bound": "upper_bound_eur"} | ({"the box": "achieved_eur"} if run else {})
        saved = {
            name: np.array([month[key] for month in figures["months"].values()])
            for name, key in lines.items()
        }
        label = lambda n: f"{datetime.fromisoformat(months[round(n)] + '-01'):%b %y}"  # noqa: E731
        plots.insert(
            0,
            svg_plot(
                "Saved on the bill each month, in euros", np.arange(len(months), dtype=float), saved, label
            ),
        )
    return plots
