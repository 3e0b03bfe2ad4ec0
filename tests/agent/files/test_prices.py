import json
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from agent.files.prices import parse_prices, read_prices
from common.errors import BadInputError
from common.files.stamps import ReadingOptions
from local_control.vocabulary import iso
from tests.support.drivers import public_data
from tests.support.prices import entsoe_document, entsoe_series, entsoe_xml, omie
from tests.support.processes import osb

AMSTERDAM = ReadingOptions(ZoneInfo("Europe/Amsterdam"))


def parsed(text, reading=None, encoding="utf-8", **more):
    prices = parse_prices("file", text.encode(encoding), reading or ReadingOptions(), **more)
    return [(iso(start)[5:16], round((end - start) / 60), price) for start, end, price in prices]


def test_every_published_file_gives_its_known_answer():
    folder = public_data("files")
    answers = {
        name: each
        for name, each in json.loads((folder / "expected.json").read_text()).items()
        if each["kind"] == "price"
    }
    assert len(answers) >= 12
    for name, answer in answers.items():
        start, end, price = np.array(read_prices(folder / name, ReadingOptions())).T
        assert Counter(f"{minutes:g}" for minutes in (end - start) / 60) == answer["interval_minutes"], name
        assert (iso(start[0]), iso(end[-1])) == (answer["first_start_utc"], answer["last_end_utc"]), name
        assert (start[1:] == end[:-1]).all(), name
        wanted = [answer[f"{figure}_eur_mwh"] for figure in ("first", "mean", "min", "max")]
        assert [price[0], price.mean(), price.min(), price.max()] == pytest.approx(wanted, abs=1e-3), name


def test_a_left_out_point_repeats_and_each_period_keeps_its_own_step():
    text = entsoe_xml(
        ("2025-09-30T20:00Z", "2025-09-30T22:00Z", "PT60M", {1: 50}),
        ("2025-09-30T22:00Z", "2025-09-30T22:45Z", "PT15M", {1: 7, 3: -2.5}),
    )
    assert parsed(text) == [
        ("09-30T20:00", 60, 50),
        ("09-30T21:00", 60, 50),
        ("09-30T22:00", 15, 7),
        ("09-30T22:15", 15, 7),
        ("09-30T22:30", 15, -2.5),
    ]
    assert len(parsed(text.replace("A03", "A01"))) == 3


def test_a_step_that_changes_within_a_file_is_used_as_it_is():
    times = [1759258800 + 3600 * n for n in range(4)] + [1759269600 + 900 * n for n in range(1, 4)]
    prices = parsed(
        json.dumps({"unix_seconds": times, "price": [1, 2, 3, 4, None, 6, 7], "unit": "EUR / MWh"})
    )
    assert [minutes for _, minutes, _ in prices] == [60, 60, 60, 15, 15, 15]


@pytest.mark.parametrize(
    ("day", "periods", "first"), [((2024, 3, 31), 23, "03-30T23:00"), ((2025, 10, 26), 100, "10-25T22:00")]
)
def test_omie_counts_elapsed_time_and_spain_is_last(day, periods, first):
    text = omie(day, range(periods))
    assert parsed(text)[0] == (first, 60 if periods < 30 else 15, 0)
    assert parsed(text, area="PT")[-1][2] == periods - 1 + 0.5


@pytest.mark.parametrize(
    "text",
    [
        "time,price_eur_mwh\n2024-10-27T01:00+02:00,1.5\n2024-10-27T02:00+02:00,2\n2024-10-27T02:00+01:00,1203\n2024-10-27T03:00+01:00,-4",
        "Prijzen één dag\n\nDatum;Tijd;Prijs "
        "(EUR/MWh)\n27-10-2024;01:00;1,5\n\n27-10-2024;02:00;2\n27-10-2024;02:00;1.203,00\n27-10-2024;03:00;-4\n;;\n",
        "sep=\t\nSTART\tPRICE CT/KWH\n10/27/2024 3:00 AM\t-0.4\n10/27/2024 2:00 AM\t120.3\n10/27/2024 "
        "2:00 AM\t0.2\n10/27/2024 1:00 AM\t0.15",
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"\n"27.10.2024 01:00 - 27.10.2024 '
        '02:00","1,5"\n"27.10.2024 02:00 - 27.10.2024 03:00","2"\n'
        '"27.10.2024 02:00 - 27.10.2024 03:00","1203"\n"27.10.2024 03:00 - 27.10.2024 '
        '04:00","-4"\n"27.10.2024 04:00 - 27.10.2024 05:00","-"',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_reads_the_same_however_it_was_saved(text, encoding):
    starts = ["10-26T23:00", "10-27T00:00", "10-27T01:00", "10-27T02:00"]
    assert parsed(text.replace("\n", "\r\n"), AMSTERDAM, encoding) == list(
        zip(starts, [60] * 4, [1.5, 2, 1203, -4], strict=True)
    )


def test_a_workbook_is_read_and_the_command_prints_both_ways(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Day-ahead"], [], ["time", "EUR/MWh"], ["2026-01-05 00:00", 80.125], ["2026-01-05 01:00", 70]:
        book.active.append(row)
    book.save(path := tmp_path / "prices.xlsx")
    assert json.loads(osb("prices", path, "--json", "--timezone", "europe/amsterdam").stdout)[0] == {
        "start": "2026-01-04T23:00:00Z",
        "end": "2026-01-05T00:00:00Z",
        "price_eur_mwh": 80.125,
    }
    assert "2 prices in steps of 60 minutes" in osb("prices", path, "--timezone", "UTC").stdout
    refused = osb("prices", path)
    assert (refused.returncode, refused.stderr) == (
        2,
        f"osb: {path}, column 'time': the times have no offset; give --timezone\n",
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "never expanded"),
        ("<a><Reason><text>No matching data found</text></Reason></a>", "ENTSO-E says: No matching data"),
        (entsoe_xml(("2025-01-01T00:00Z", "2125-01-01T00:00Z", "PT15M", {1: 1})), "more than the limit"),
        (
            entsoe_xml(("2025-01-01T00:00Z", "2025-01-01T01:00Z", "PT60M", {1: 1})).replace("EUR", "PLN"),
            "is in PLN/MWH",
        ),
        (omie((2024, 6, 16), range(20)), "has 24 periods, and the file ends it at 20"),
        ('{"unix_seconds": [1, 2], "price": [1]}', "2 times and 1 prices"),
        ("time,price\n2024-01-01T00:00Z,0.12\n2024-01-01T01:00Z,0.13", "give --unit"),
        (
            "time,price\n2024-01-01T00:00Z,12\n2024-01-01T01:00Z,abc",
            "line 3, column 'price': 'abc' is not a number",
        ),
        ("time,price\n2024-01-01T00:00Z,12\n2024-01-01T00:00Z,13", "two prices for 2024-01-01 00:00 UTC"),
        ("time,price\n01/02/2024 00:00Z,12\n01/02/2024 01:00Z,13", "give --dates"),
        ("time,NL,BE\n2024-01-01T00:00Z,12,13", "needs one column of prices"),
        ("", "holds no table"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(text, words):
    with pytest.raises(BadInputError, match=words):
        parsed(text)


GERMANY = "10Y1001A1001A82H"
SEQUENCES = "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh)\n"
HOUR = "13/02/2026 00:00:00 - 13/02/2026 01:00:00,BZN|DE-LU"


def auction(day, price, sequence, resolution="PT60M"):
    period = f"{day}T10:00Z", f"{day}T11:00Z", resolution, {1: price}
    return entsoe_series(period, sequence=sequence, area=GERMANY)


@pytest.mark.parametrize(
    "text",
    [
        entsoe_document(auction("2026-02-13", 72, 2)),
        entsoe_document(auction("2026-02-13", 72, 3), auction("2026-02-14", 72, 2)),
        f"{SEQUENCES}{HOUR},Sequence 2,72\n",
        f"{SEQUENCES}{HOUR},Sequence 1,\n{HOUR},Sequence 2,72\n",
        "time,Sequence 2 (EUR/MWh)\n2026-02-13T10:00Z,10\n2026-02-13T11:00Z,72\n2026-02-13T12:00Z,11\n",
    ],
)
def test_another_auction_alone_is_not_taken_for_the_day_ahead_price(text):
    with pytest.raises(BadInputError, match=r"sequence 2 or later, which is another auction"):
        parsed(text)


def test_another_auction_fills_no_gap():
    series = auction("2026-02-13", 72, 2), auction("2026-02-13", 100, "01"), auction("2026-02-14", 72, 2)
    assert parsed(entsoe_document(*series)) == [("02-13T10:00", 60, 100)]


def test_german_quarters_beside_hours_were_another_auction_until_the_market_had_quarters():
    def both(day):
        return parsed(entsoe_document(auction(day, 72, None, "PT15M"), auction(day, 100, None)))

    assert both("2024-02-13") == [("02-13T10:00", 60, 100)]
    assert {price for *_, price in both("2026-02-13")} == {72}


def test_a_later_version_of_an_omie_file_is_read(tmp_path):
    (path := tmp_path / "marginalpdbc_20260213.2").write_text(omie((2026, 2, 13), [80] * 96))
    assert [each["price_eur_mwh"] for each in json.loads(osb("prices", path, "--json").stdout)] == [80] * 96
