"""A period in words, and as a table by slot."""

from typing import Any

from agent.analysis.period import ENERGIES, Period
from common.csv_text import to_csv
from local_control.preferences.price_weather import BUY, SELL
from local_control.sensing.history import GRID
from local_control.vocabulary import SLOT_S, iso


def summary(period: Period) -> dict[str, Any]:
    return {
        "start": iso(period.slots.start * SLOT_S),
        "end": iso(period.slots.stop * SLOT_S),
        "delivery": period.delivery(),
        "forecasts": period.forecast_scores(),
        "household": period.household(),
    }


def table(period: Period) -> str:
    measured, energies = (
        (GRID, "baseline_w", BUY, SELL),
        [(name, side) for name in ENERGIES for side in ("up", "down")],
    )
    quality = "response_s", "eta", "epsilon", "overridden"
    rows: list[list[object]] = [
        ["start", *measured, *(f"{name[:-3]}_{side}_wh" for name, side in energies), *quality, "commands"]
    ]
    for index, slot in enumerate(period.slots):
        row: list[object] = [iso(slot * SLOT_S), *(float(period.series[name][index]) for name in measured)]
        if report := period.reports.get(slot):
            row += [
                *(report[name][side] for name, side in energies),
                *(report[name] for name in quality),
                " ".join(report["commands"]),
            ]
        rows.append(row + [None] * (len(rows[0]) - len(row)))
    return to_csv(rows)


def describe(period: Period) -> str:
    delivery, home = period.delivery(), period.household()
    lines = [
        f"{period.dates[0]} to {period.dates[-1]}, {home['measured_h']:g} hours measured",
        "",
        "Delivery",
    ]
    if delivery["slots"]:
        lines += [
            f"  {name[:-3].replace('_', ' '):14}{delivery[name]['up'] / 1000:9.2f} kWh up "
            f"{delivery[name]['down'] / 1000:9.2f} kWh down"
            for name in ENERGIES
        ]
        response = (
            "never within tolerance"
            if delivery["response_s"] is None
            else f"median response {delivery['response_s']:g} s"
        )
        lines.append(
            f"  {delivery['slots']} slots, {delivery['overridden']} overridden; {response}; "
            f"eta {delivery['eta']:.2f}, epsilon {delivery['epsilon']:.2f}"
        )
    else:
        lines.append("  no service was asked for")
    lines += ["", f"{'Forecasts, in W':30}   bias    MAE   RMSE   CRPS  in 80%"]
    for name, by_lead in period.forecast_scores().items():
        for lead, scores in by_lead.items():
            if scores["count"]:
                watts = "".join(f"{scores[score]:7.0f}" for score in ("bias_w", "mae_w", "rmse_w", "crps_w"))
                label = f"{'baseline' if name == 'baseline' else 'load and sun'}, {lead} ahead"
                lines.append(f"  {label:28}{watts}{scores['coverage_80']:8.0%}")
    lines += [
        "",
        "Household",
        f"  used {home['used_kwh']:.1f} kWh; bought {home['import_kwh']:.1f} and sold "
        f"{home['export_kwh']:.1f}",
        f"  energy cost {home['cost_eur']:.2f} EUR; saved about {home['saved_eur']:.2f} EUR",
        f"  peak {home['peak_w']:.0f} W, {abs(home['peak_reduction_w']):.0f} W "
        f"{'lower' if home['peak_reduction_w'] >= 0 else 'higher'} than unsteered",
        f"  {home['co2_kg']:.1f} kg of CO2; gave a service in {home['participation_share']:.1%} of the time",
    ]
    if home["self_consumed_share"] is not None:
        lines.append(
            f"  used {home['self_consumed_share']:.0%} of {home['solar_kwh']:.1f} kWh of own solar power"
        )
    for name, room in home["rooms"].items():
        dissatisfied = (
            ""
            if room["dissatisfied_pct"] is None
            else f"; {room['dissatisfied_pct']:.1f}% predicted dissatisfied"
        )
        lines.append(f"  {name}: {room['outside_band_kh']:.2f} kelvin-hours outside the band{dissatisfied}")
    return "\n".join(lines)
