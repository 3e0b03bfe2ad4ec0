"""`osb value` and `osb example`."""

import json
import math
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.analysis.options import file_argument, moment, price_unit
from common.errors import BadInputError
from common.files.options import meter_options
from common.options import html_option, json_option, report_file
from common.private_files import write_whole
from simulator.value.money import Assumptions

if TYPE_CHECKING:
    from common.files.stamps import ReadingOptions
    from local_control.kinds.home import Home


class _Amount(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        typed: Any = value.replace(",", ".") if isinstance(value, str) else value
        if math.isnan(number := super().convert(typed, param, ctx)):
            self.fail("must be a number", param, ctx)
        return number


def _assumption_options(command: Callable[..., None]) -> Callable[..., None]:
    for each in reversed(fields(Assumptions)):
        kind, words = _Amount(each.name == "years", each.metadata["most"]), each.metadata["words"]
        command = click.option(
            f"--{each.name.replace('_', '-')}",
            type=kind,
            metavar="N",
            default=each.default,
            show_default=True,
            help=words,
        )(command)
    return command


@click.command()
@file_argument
@click.option(
    "--prices", type=Path, required=True, metavar="FILE", help="Day-ahead prices for the same period."
)
@click.option("--price-unit", type=price_unit, help="If that file names none.")
@click.option("--imbalance", type=Path, metavar="FILE", help="Imbalance prices.")
@click.option(
    "--weather", type=Path, metavar="FILE", help="A table with time and outdoor_c, for a heat pump."
)
@click.option("--config", type=Path, metavar="FILE", help="The home's devices and tariff.")
@click.option(
    "--battery", type=_Amount(0.5, 1000), metavar="KWH", help="Add a battery, which is counted as bought."
)
@click.option(
    "--battery-kw", type=_Amount(0.1, 1000), metavar="KW", help="Its power.  [default: half its kWh]"
)
@click.option("--water-heater", type=_Amount(30, 1000), metavar="LITRES", help="Add a 2 kW water heater.")
@click.option(
    "--heat-pump", type=_Amount(0.2, 50), metavar="KW", help="Add a heat pump of this electric power."
)
@click.option("--car", type=_Amount(20, 200), metavar="KWH", help="Add a car that charges at 7.4 kW.")
@click.option("--levy", type=_Amount(0, 10), metavar="EUR", help="On each kWh that is bought.")
@click.option("--vat", type=_Amount(0, 1), metavar="SHARE", help="Such as 0.21.")
@click.option("--peak-price", type=_Amount(0, 100), metavar="EUR", help="For each kW of each month's peak.")
@click.option("--from", "start", metavar="DATE", help="By default, all of the file.")
@click.option("--to", "end", metavar="DATE")
@click.option("--as-a-year", is_flag=True, help="Scale less than a year up to one, for cost and benefit.")
@click.option("--no-replay", is_flag=True, help="Only the four methods, which is quick.")
@html_option
@json_option
@meter_options
@_assumption_options
def value(file: Path, reading: "ReadingOptions", as_json: bool, **given: Any) -> None:
    """What a home's flexibility is worth, from its meter export FILE."""
    from common.files.meter import read_meter
    from common.files.table import read_table
    from simulator.value import report
    from simulator.value.inputs import Period
    from simulator.value.study import Sources, Study, figures_of

    home, html = _home(reading, given), report_file(given["html"], as_json, "value.html")
    zone = home.place.zone
    metered = read_meter(read_table(file), replace(reading, zone=reading.zone or zone))
    start, end = (
        given[key] and moment(flag, given[key], zone, key == "end")
        for key, flag in (("start", "--from"), ("end", "--to"))
    )
    sources = Sources(**{each.name: given[each.name] for each in fields(Sources)})
    assumed = Assumptions(**{each.name: given[each.name] for each in fields(Assumptions)})
    study = Study(Period.of(metered, home.place, start, end), home, sources, assumed)
    bounds, run = study.bounds_eur(), None if given["no_replay"] else study.replay()
    figures = figures_of(study, bounds, run, given["battery"] or 0, given["as_a_year"])
    if html:
        write_whole(html, report.as_html(study, figures, run), 0o644)
    if as_json:
        click.echo(json.dumps(figures | {"assumptions": report.assumptions(study)}))
    else:
        click.echo(f"{report.as_text(study, figures)}\n\nThe report, with every assumption, is {html}.")


def _home(reading: "ReadingOptions", given: dict[str, Any]) -> "Home":
    from agent.config import load_config
    from simulator.member import PLACE, ROOM, WATER, home_of

    if given["battery_kw"] and not given["battery"]:
        raise BadInputError("--battery-kw needs --battery")
    kwh, litres, pump_kw, car_kwh = (
        given[name] or 0 for name in ("battery", "water_heater", "heat_pump", "car")
    )
    battery_w = 1000 * (given["battery_kw"] or kwh / 2)
    tables: dict[str, tuple[float, dict[str, Any]]] = {
        "added battery": (
            kwh,
            {
                "kind": "battery",
                "capacity_wh": 1000 * kwh,
                "max_charge_w": battery_w,
                "max_discharge_w": battery_w,
            },
        ),
        "added water heater": (
            litres,
            {"kind": "water_heater", "rated_w": 2000, "volume_l": litres, "comfort": WATER},
        ),
        "added heat pump": (
            pump_kw,
            {"kind": "hvac", "room": "living_room", "rated_w": 1000 * pump_kw, "comfort": ROOM},
        ),
        "added car": (car_kwh, {"kind": "ev", "capacity_wh": 1000 * car_kwh, "max_charge_w": 7400}),
    }
    added = home_of("home", {name: table for name, (size, table) in tables.items() if size})
    if given["config"]:
        home = load_config(given["config"]).home
    elif reading.zone:
        home = replace(added, place=replace(PLACE, zone=reading.zone))
    else:
        raise BadInputError("give the home's time zone with --timezone, or its configuration with --config")
    charges = {"levy_eur_kwh": given["levy"], "vat": given["vat"], "peak_eur_kw": given["peak_price"]}
    tariff = home.tariff.model_copy(
        update={key: amount for key, amount in charges.items() if amount is not None}
    )
    return replace(home, tariff=tariff, devices={**added.devices, **home.devices})


@click.command()
@click.argument("folder", type=Path)
def example(folder: Path) -> None:
    """Write a made-up year of meter readings and prices into FOLDER."""
    from simulator.value.example import NAMES, write_example

    write_example(folder)
    click.echo("\n".join(str(folder / name) for name in NAMES))
