"""Three homes, across the end of summer time, as grid operators would list them."""

import io
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from common.errors import BadInputError
from common.files import connections
from common.files.connections import read_connections
from common.files.stamps import ReadingOptions

ZONE = ZoneInfo("Europe/Brussels")
FIRST, SLOTS = int(datetime(2026, 10, 25, tzinfo=ZONE).timestamp()) // 900, 100
A, B, EMPTY_HOME = EANS = "541448800000000013", "541448800000000020", "541448800000000037"
TAKEN = {
    A: 200 + np.arange(SLOTS) * 37 % 150,
    B: 1000 + np.arange(SLOTS) * 53 % 400,
    EMPTY_HOME: np.zeros(SLOTS),
}
GIVEN = {ean: 400 * (ean == A) * (np.arange(SLOTS) // 20 == 2) for ean in EANS}


def at(slot):
    return datetime.fromtimestamp((FIRST + slot) * 900, ZONE)


def lines(header, row, slots=range(SLOTS)):
    """`row` is given the connection, the slot, and the kWh each way."""
    rows = (
        row(ean, n, TAKEN[ean][n % SLOTS] / 1000, GIVEN[ean][n % SLOTS] / 1000) for n in slots for ean in EANS
    )
    return "\n".join([header, *filter(None, rows)])


def fluvius(ean, n, taken, given):
    start = f'{at(n):%d/%m/%Y;%H:%M:%S};{at(n + 1):%d/%m/%Y;%H:%M:%S};="{ean}";1SAG;Digital meter'
    return "\n".join(
        f"{start};{name} {'Day' if 32 <= n < 92 else 'Night'};{kwh:.3f};kWh".replace(".", ",")
        for name, kwh in (("Offtake", taken), ("Injection", given))
    )


def workbook(text, name=str):
    book, (header, *rows) = openpyxl.Workbook(), (line.split(",") for line in text.splitlines())
    for row in header, *([name(ean), time, float(taken), float(given)] for ean, time, taken, given in rows):
        book.active.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


HEADER = "EAN,start,import_kwh,export_kwh"
PLAIN = lines(HEADER, lambda ean, n, t, g: f"{ean},{at(n).isoformat()},{t},{g}")
COUNTERS = lines(
    "time,Meter ID,Import Wh,Export Wh",
    lambda ean, n, *_: (
        f"{at(n):%Y-%m-%d %H:%M},{ean},{900 + TAKEN[ean][:n].sum():.0f},{GIVEN[ean][:n].sum()}"
    ),
    range(SLOTS + 1),
)
FILES = {
    "plain": PLAIN,
    "twice": PLAIN + PLAIN.removeprefix(HEADER),
    "a heading in no known language": PLAIN.replace("EAN", "Käyttöpaikka"),
    "Fluvius": lines(
        "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter type;Register;Volume;Unit",
        fluvius,
    ),
    "counters, of which one stands still": COUNTERS,
    "numbered periods": lines(
        "CUPS;Fecha;Periodo;AE_kWh;AS_kWh", lambda ean, n, t, g: f"{ean};25/10/2026;{n + 1};{t};{g}"
    ),
    "power at the end, newest first": lines(
        "connectionId,End,Net kW",
        lambda ean, n, t, g: f"{ean},{at(n + 1):%d.%m.%Y %H:%M},{4 * (t - g):.4f}",
        range(SLOTS)[::-1],
    ),
    "a unit for each connection": lines(
        "box,time,value,unit",
        lambda ean, n, t, g: f"{ean},{at(n)}," + (f"{1000 * t:.0f},Wh" if ean == B else f"{t - g:.3f},kWh"),
    ),
    "five minutes": lines(
        "home,time,Net W",
        lambda ean, n, t, g: "\n".join(
            f"{ean},{(FIRST + n) * 900 + 300 * k},{4000 * (t - g) + 50 * (k - 1):.0f}" for k in range(3)
        ),
    ),
    "workbook": workbook(PLAIN),
    "codes written as numbers": PLAIN.replace(A, f"{A}.0").replace(B, f'"{int(B):,}"'),
}
FILES["padded"] = FILES["Fluvius"].replace("Night", "Night\0", 1)


@pytest.fixture
def read(tmp_path):
    def reading(content):
        (file := tmp_path / "meters.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_connections(file, ReadingOptions(ZONE))

    return reading


def without(text, *numbers):
    return "\n".join(line for number, line in enumerate(text.splitlines()) if number not in numbers)


def unknown(found):
    return [np.flatnonzero(np.isnan(found[ean].net_wh)).tolist() for ean in EANS]


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_the_same_quarter_hours(read, name):
    found = read(FILES[name])
    assert tuple(found) == EANS
    for ean, (first_slot, net_wh) in found.items():
        assert (first_slot, net_wh.tolist()) == (FIRST, (TAKEN[ean] - GIVEN[ean]).tolist())


def test_a_file_that_names_no_connection_is_one(read):
    found = read(lines("time,Meter type,Home kWh", lambda ean, n, t, _: ean == B and f"{at(n)},smart,{t}"))
    assert {name: each.net_wh.tolist() for name, each in found.items()} == {"": TAKEN[B].tolist()}


def test_a_code_that_looks_like_a_time_stays_a_name(read):
    text = PLAIN.replace("EAN", "MPAN").replace("5414488000", "19000")
    assert read(text)["1900000000020"].net_wh.tolist() == TAKEN[B].tolist()


def test_what_is_not_wholly_measured_is_unknown_and_never_spread(read):
    assert unknown(read(without(PLAIN, 1 + 3 * 50))) == [[50], [], []]
    assert unknown(read(PLAIN.replace(",0.4\n", ",\n", 1))) == [[40], [], []]
    assert unknown(read(without(COUNTERS, 2 + 3 * 50))) == [[], [49, 50], []]
    assert unknown(read(without(FILES["five minutes"], 2 + 9 * 50))) == [[50], [], []]
    assert unknown(read(without(FILES["Fluvius"], 2 + 6 * 50))) == [[50], [], []]
    assert np.isnan(read(f"{PLAIN}\nsilent,{at(0)},,")["silent"].net_wh).all()


def test_a_row_that_is_missing_in_the_hour_that_comes_twice_moves_no_other(read):
    found = read(without(FILES["Fluvius"], 1 + 6 * 9, 2 + 6 * 9))
    assert unknown(found) == [[9], [], []]
    assert found[A].net_wh[13] == TAKEN[A][13]


def test_a_home_that_joins_late_is_read_as_the_whole_file_is(read):
    def ends(ean, n, taken, _):
        wall = datetime.fromtimestamp(1_772_323_200 + 900 * (n + 1), ZoneInfo("UTC"))  # from 1 March
        return (ean == A or 100 <= n < 104) and f"{ean},{wall:%m/%d/%Y %H:%M},{taken}"

    found = read(lines("EAN,time,kWh", ends, range(192)))
    assert (
        found[B].first_slot - 100
        == found[A].first_slot
        == datetime(2026, 3, 1, tzinfo=ZONE).timestamp() / 900
    )


WRONG = {
    "line 2, column 'EAN': a spreadsheet has shortened this code to 5.4E\\+17": PLAIN.replace(A, "5.4E+17"),
    "line 4, column 'EAN': a spreadsheet has rounded": workbook(PLAIN, float),
    "line 3, column 'EAN': names no connection": PLAIN.replace(B, ""),
    "line 302, column 'import_kwh': has the same time as line 3,": f"{PLAIN}\n{B},{at(0)},9,0",
    "line 302, column 'import_kwh': has the same time as line 3, and": (
        f"{PLAIN}\n{B},{at(0)},9,0".replace("start", "end")
    ),
    f"line 3: connection '{B}' has intervals of 60 minutes, which are too coarse": lines(
        HEADER, lambda ean, n, t, g: (ean != B or n % 4 == 0) and f"{ean},{at(n)},{t},{g}"
    ),
    "10 minutes, which do not fill a quarter hour": lines(
        HEADER, lambda ean, n, t, g: f"{ean},{FIRST * 900 + 600 * n},{t},{g}"
    ),
    "'1.100' could hold a decimal point or a thousands mark": f"box;time;Wh\na;{at(0)};900\na;{at(1)};1.100",
    "which is no home's": PLAIN.replace("_kwh", "_mwh"),
    "line 3, column 'value': is in 'W', and other rows are in kWh": (
        FILES["a unit for each connection"].replace(",Wh", ",W")
    ),
    "has a column for each connection": lines(
        f"time,{A} import kWh,{B} import kWh", lambda ean, n, t, g: ean == A and f"{at(n)},{t},{g}"
    ),
}


@pytest.mark.parametrize("cause", WRONG)
def test_what_is_wrong_is_named_with_its_place(read, cause):
    with pytest.raises(BadInputError, match=cause):
        read(WRONG[cause])


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_CONNECTIONS", "MAX_SLOTS"])
def test_each_limit_is_named(read, monkeypatch, limit):
    monkeypatch.setattr(connections, limit, 2)
    with pytest.raises(BadInputError, match="the limit of 2 "):
        read(PLAIN)
