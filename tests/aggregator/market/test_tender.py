"""Sizing a cap's tender from a forecast."""

import json

import openpyxl
import pytest
from click.testing import CliRunner

from aggregator.market.cli import market
from aggregator.orders import ORDER, read
from common.errors import BadInputError
from tests.support.manual import ROOT

TEXT = (ROOT / "config/markets/forecast.csv").read_text()
USUAL = "--limit-kw 140 --timezone Europe/Amsterdam"


@pytest.fixture
def sized(tmp_path):
    def run(text, options=USUAL, encoding="utf-8"):
        if text:
            (tmp_path / "forecast").write_text(text, encoding)
        arguments = ["tender", str(tmp_path / "forecast"), "--json", *options.split()]
        return json.loads(CliRunner().invoke(market, arguments, catch_exceptions=False).output)

    return run


def hours(header, *rows):
    return "\n".join([header, *(f"2030-01-15T{hour:02}:00Z,{row}" for hour, row in enumerate(rows))])


def test_the_reduction_is_the_excess_plus_the_risk_and_the_cap_is_what_remains(sized):
    result = sized(TEXT, f"{USUAL} --group village")
    # At 18:00 the spreads of 6 and 8 kW make 10 kW, and the 95 % quantile lies 1.6449 of those out.
    assert result["windows"] == [
        {
            "start": "2030-01-15T17:00:00+01:00",
            "end": "2030-01-15T20:00:00+01:00",
            "risk_w": 16_449,
            "reduction_w": 66_500 + 124_000 - 140_000 + 16_449,
            "cap_w": 124_000 - 66_949,
            "shortfall_w": 0,
        }
    ]
    assert [slot["cap_w"] for slot in result["slots"]] == [63_551, 57_051, 65_551]
    (cap,) = (read(ORDER, json.dumps(each).encode()) for each in result["caps"])
    assert (cap.group, cap.start.hour, cap.end.hour, cap.max_import_w) == ("village", 16, 19, 57_051)


@pytest.mark.parametrize(
    ("heading", "cell", "options", "risk_w"),
    [
        ("total P95 (kW)", "212", "", 12_000),
        ("q97.5_mw", "0.23", "--quantile 97.5", 30_000),
        ("sd_w", "5000", "--quantile 84.1345", 5000),
        ("sd_w", "5000", "--quantile 84.1345 --error 10", 20_000),
        ("remark", "cold", "--error 0", 0),
    ],
)
def test_each_way_to_state_the_forecasts_error(sized, heading, cell, options, risk_w):
    text = hours(f"time,base p50 kW,flexible kW,{heading}", *[f"80,120,{cell}"] * 3)
    (window,) = sized(text, f"--limit-kw 140 {options}")["windows"]
    assert (window["risk_w"], window["cap_w"]) == pytest.approx((risk_w, 60_000 - risk_w), abs=1)


def test_a_column_that_is_not_counted_is_named(sized):
    text = hours("time,base kW,flex kW,street lights kW", *["50,60,5"] * 3)
    result = sized(text, "--limit-kw 110 --error 0")
    assert (result["windows"], result["unused_columns"]) == ([], ["street lights kW"])


def test_limits_by_slot_separate_windows_and_a_base_load_above_the_limit(sized):
    text = hours("time,non-controllable,controllable,limit", "50,60,90", "50,60,110", "100,60,90")
    windows = sized(text, "--error 0 --unit kw")["windows"]
    figures = [(each["reduction_w"], each["cap_w"], each["shortfall_w"]) for each in windows]
    assert figures == [(20_000, 40_000, 0), (70_000, 0, 10_000)]


def test_energy_in_quarter_hours_that_are_stamped_at_their_end(sized):
    rows = [f"15-01-2030 18:{minute};10,0;{kwh}" for minute, kwh in [(15, "20,0"), (30, "27,5"), (45, "5,0")]]
    text = "\n".join(["Prognose station Dorp;;", "", "Tot;Huizen [kWh];Laadpalen [kWh]", *rows])
    (window,) = sized(text, f"{USUAL} --error 0 --base huizen_kwh --controllable laadpalen_kwh", "utf-16")[
        "windows"
    ]
    assert (window["start"][11:16], window["end"][11:16], window["reduction_w"]) == ("18:15", "18:30", 10_000)


def test_a_workbook_with_the_newest_row_first_reads_the_same(sized, tmp_path):
    expected, (header, *rows) = sized(TEXT), (line.split(",") for line in TEXT.splitlines())
    book = openpyxl.Workbook()
    for row in [header, *([time, *map(float, cells)] for time, *cells in reversed(rows))]:
        book.active.append(row)
    book.save(tmp_path / "forecast")
    assert sized(None) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT.replace("66.5", ""), USUAL, "line 5, column 'base_kw': has no number"),
        (TEXT.replace("66.5", "9e20"), USUAL, "line 5, column 'base_kw': must lie between"),
        (TEXT.replace("124,6", "124,-6"), USUAL, "line 5, column 'base_sd_kw': must lie between 0 and"),
        (TEXT.replace("18:00", "17:00"), USUAL, "line 5: has the same time as line 4"),
        (TEXT.replace("base_kw", "base"), USUAL, "column 'base': names no unit; give --unit"),
        (TEXT.replace("base_sd_kw", "base sd (%)"), f"{USUAL} --unit kw", "must be active power"),
        (TEXT.replace("base_kw", "houses_kw"), USUAL, "no column of base load; name it with --base"),
        (TEXT.replace("base_sd_kw", "baseload_kw"), USUAL, "means the same as 'base_kw'"),
        (TEXT.replace("base_sd_kw", "p90_kw"), USUAL, "give --error PERCENT.*or give --quantile 90"),
        (TEXT.replace("base_sd_kw", "p95_kw"), USUAL, "p95 lies below base plus controllable"),
        (TEXT, "--limit-kw 140", "give --timezone"),
        (TEXT, "--timezone UTC", "give --limit-kw"),
        (TEXT, f"{USUAL} --quantile 0.95", "--quantile: must lie between 50 and 99.999"),
        (TEXT, f"{USUAL} --error nan", "--error: must lie between"),
        (TEXT, f"{USUAL} --base x", "needs one column 'x' for --base"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_forecast_that_cannot_be_used_gets_the_place_and_the_cause(sized, text, options, message):
    with pytest.raises(BadInputError, match=message):
        sized(text, options)
