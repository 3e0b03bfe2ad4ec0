"""One made-up weekend, across the end of summer time, as many suppliers would export it."""

import io
import json
import random
from contextlib import closing
from datetime import datetime
from itertools import accumulate
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from agent.analysis.history import give_a_start, summary
from agent.storage.store import Store
from common.errors import BadInputError
from common.files.meter import read_meter
from common.files.stamps import ReadingOptions
from common.files.table import MAX_BYTES, parse_table, read_table
from local_control.gateway import Gateway
from local_control.vocabulary import iso
from tests.support.bench import home_of
from tests.support.drivers import public_data
from tests.support.processes import osb

ZONE = ZoneInfo("Europe/Brussels")
EDGES = datetime(2026, 10, 24, tzinfo=ZONE).timestamp() + 1800 * np.arange(99)
TAKEN = [round(0.2 + 0.15 * np.sin(n) + (n % 48 == 36), 3) for n in range(98)]
GIVEN = [0.25 * (20 <= n % 48 < 28) for n in range(98)]
ROWS = [
    (datetime.fromtimestamp(a, ZONE), datetime.fromtimestamp(b, ZONE), t, g)
    for a, b, t, g in zip(EDGES, EDGES[1:], TAKEN, GIVEN, strict=False)
]


def lines(header, row, rows=ROWS):
    return "\n".join([header, *(row(*each) for each in rows)])


def comma(number):
    return f"{number:.3f}".replace(".", ",")


def fluvius(a, b, taken, given):
    when, tariff = (
        f'{a:%d/%m/%Y;%H:%M:%S};{b:%d/%m/%Y;%H:%M:%S};="5414";1SAG;Digital meter',
        "Day" if 7 <= a.hour < 22 else "Night",
    )
    volumes = {"Offtake": taken, "Injection": given}
    return "\n".join(
        f"{when};{name} {tariff};{comma(kwh) if kwh else ''};kWh;{'Read' if kwh else 'No consumption'}"
        for name, kwh in volumes.items()
    )


def counters(header, row):
    totals = zip(EDGES, accumulate([8000, *TAKEN]), accumulate([0, *GIVEN]), strict=True)
    return lines(header, row, [(datetime.fromtimestamp(time, ZONE), t, g) for time, t, g in totals])


def workbook():
    book = openpyxl.Workbook()
    for row in [
        ["Mijn verbruik"],
        [],
        ["Datum", "Levering (kWh)", "Teruglevering (kWh)"],
        *([a.replace(tzinfo=None), t, g] for a, _, t, g in ROWS),
    ]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


PLAIN = lines("start,import_kwh,export_kwh", lambda a, _, t, g: f"{a.isoformat()},{t},{g}")
BOTH_WAYS = {
    "Fluvius in English": lines(
        "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter "
        "type;Register;Volume;Unit;Validation status",
        fluvius,
    ),
    "HomeWizard kWh meter": counters(
        "time,Import kWh,Export kWh,L1 max W", lambda a, t, g: f"{a:%Y-%m-%d %H:%M},{t:.3f},{g:.3f},900"
    ),
    "counters with their total": counters(
        "Zeit;Bezug T1 Wh;Bezug T2 Wh;Bezug Wh;Einspeisung Wh",
        lambda a, t, g: f"{a:%d.%m.%Y %H:%M};{t * 400:.1f};{t * 600:.1f};{t * 1000:.1f};{g * 1000:.0f}",
    ),
    "power in rows, at the end": lines(
        "MPRN,Read Value,Read Type,Read Date and End Time",
        lambda _, b, t, g: (
            f"1,{2 * t},Active Import Interval (kW),{b:%d-%m-%Y %H:%M}\n1,{2 * g},Active Export "
            f"Interval (kW),{b:%d-%m-%Y %H:%M}"
        ),
        ROWS[::-1],
    ),
    "ends that no heading names": lines(
        "Fecha;Consumo kWh;Vertida kWh",
        lambda a, _, t, g: (
            f"{a.replace(tzinfo=None) + (ROWS[0][1] - ROWS[0][0]):%Y/%m/%d %H:%M};{comma(t)};{comma(g)}"
        ),
    ),
    "shuffled and repeated": "\n".join(
        [PLAIN.splitlines()[0], *random.Random(1).sample(PLAIN.splitlines()[1:] * 2, 196)]
    ),
    "UTF-16 with tabs and a title": f"My meter\n\n{PLAIN}\nTotal,1,1".replace(",", "\t")
    .upper()
    .encode("utf-16"),
    "workbook": workbook(),
    "a row of units": PLAIN.replace("_kwh", "").replace("\n", "\n,[kWh],[kWh]\n", 1),
    "units in the cells": lines("time,Import,Export K Wh", lambda a, _, t, g: f"{a.isoformat()},{t} kWh,{g}"),
}
BOTH_WAYS["columns the other way round"] = "\n".join(
    ";".join(line.split(";")[::-1]) for line in BOTH_WAYS["Fluvius in English"].splitlines()
)
TAKEN_ONLY = {
    "Enedis": lines(
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Grandeur "
        "metier;Etape metier;Unite\n"
        "30000000000000;Courbe de charge;24/10/2026;26/10/2026;Energie active;Consommation;Comptage "
        "Brut;W\nHorodate;Valeur",
        lambda _, b, t, __: f"{b.isoformat()};{2000 * t:.0f}",
    ),
    "Enedis, a row for everything": lines(
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;Grandeur métier;Etape "
        "métier;Unité;Horodate;Valeur;Nature;Pas;Indice de vraisemblance;Etat complémentaire",
        lambda _, b, t, __: (
            "19125759625988;2026-10-24 00:00:00;2026-10-26 "
            f"00:00:00;PA;CONS;BRUT;W;{b:%Y-%m-%d %H:%M:%S};{2000 * t:.0f};B;PT30M;0;0"
        ),
    ).encode("cp1252"),
    "Octopus": lines(
        "Consumption (kwh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End",
        lambda a, b, t, _: f"{t}, {25 * t:.2f}, 0.93, {a.isoformat()}, {b.isoformat()}",
    ),
    "Home Assistant's energy": counters(
        "entity_id,state,last_changed", lambda a, t, _: f"sensor.meter_energy,{t:.3f},{iso(a.timestamp())}"
    ),
}


def read(content, **said):
    return read_meter(
        parse_table("meter.csv", content if isinstance(content, bytes) else content.encode()),
        ReadingOptions(ZONE, **said),
    )


@pytest.mark.parametrize("name", [*BOTH_WAYS, *TAKEN_ONLY])
def test_each_export_gives_the_same_intervals(name):
    metered = read((BOTH_WAYS | TAKEN_ONLY)[name])
    assert metered.edges == pytest.approx(EDGES, rel=0, abs=0.01)
    assert metered.import_kwh == pytest.approx(TAKEN, abs=0.0011)
    assert metered.export_kwh == pytest.approx(np.multiply(GIVEN, name in BOTH_WAYS), abs=0.0011)


def test_one_signed_column_and_a_load_beside_its_solar_power():
    for header, row in (
        ("time,grid kW", lambda a, _, t, g: f"{a.isoformat()},{2 * (t - g)}"),
        ("time,load_w,pv_w", lambda a, _, t, g: f"{a.isoformat()},{2000 * t},{2000 * g}"),
    ):
        metered = read(lines(header, row))
        assert metered.export_kwh == pytest.approx(np.maximum(np.subtract(GIVEN, TAKEN), 0))


def test_gaps_are_listed_and_a_counter_may_lapse_or_be_replaced():
    kept = PLAIN.splitlines()
    kept[11] = kept[11].partition(",")[0] + ",,"
    assert read("\n".join(kept[:30] + kept[34:])).gaps == [(EDGES[10], EDGES[11]), (EDGES[29], EDGES[33])]
    values = [*range(500, 520), 0, *range(521, 530), *range(3, 20)]
    metered = read(
        "time,Import kWh\n"
        + "\n".join(f"{iso(time)},{kwh}" for time, kwh in zip(EDGES, values, strict=False))
    )
    assert (np.nansum(metered.import_kwh), metered.gaps) == (29 + 16, [(EDGES[29], EDGES[30])])
    assert "goes back 1 times" in metered.remarks[0]


TWO_SENSORS = lines(
    "entity_id,state,last_changed",
    lambda a, _, t, g: f"sensor.a_power,{2000 * t},{a.isoformat()}\nsensor.b_power,{g},{a.isoformat()}",
)


@pytest.mark.parametrize(
    ("content", "cause", "settles"),
    [
        (PLAIN.replace("_kwh", ""), "names no unit; give --unit", {"unit": "kwh"}),
        (
            PLAIN.replace("import", "A").replace("export", "B"),
            "name it with --import-from. It has 'A_kwh', 'B_kwh'",
            {"imports": ["a_kWh"]},
        ),
        (
            TWO_SENSORS,
            "--import-from. It has 'sensor.a_power', 'sensor.b_power'",
            {"imports": ["sensor.a_power"]},
        ),
        (
            PLAIN.replace("_kwh", "_mwh"),
            "from 2026-10-24 00:00 to 2026-10-26 00:00, which is no home's; give --unit",
            {"unit": "kwh"},
        ),
        (
            "time,kWh\n" + "\n".join(f"{iso(EDGES[n])},0.{n + 1}" for n in range(4)),
            "give --values counter or energy",
            {"values": "energy"},
        ),
    ],
    ids=["unit", "columns", "sensors", "wrong unit", "short"],
)
def test_what_is_ambiguous_is_named_with_the_flag_that_settles_it(content, cause, settles):
    with pytest.raises(BadInputError, match=cause):
        read(content)
    assert np.nansum(read(content, **settles).import_kwh) == pytest.approx(
        1 if "values" in settles else sum(TAKEN), abs=0.4
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            PLAIN + "\n" + PLAIN.splitlines()[3].replace(",0.", ",1.", 1),
            "line 100, column 'import_kwh': has the same time as line 4",
        ),
        (PLAIN.replace(",0.2,", ",zero,", 1), "line 2, column 'import_kwh': 'zero' is not a number"),
        (
            lines("time,Total gas used", lambda a, _, t, __: f"{a.isoformat()},{t}"),
            "does not say what was taken from the grid",
        ),
        (PLAIN.replace("2026", "1986", 1), "limit of 30 years"),
    ],
    ids=["conflict", "number", "gas", "span"],
)
def test_what_is_wrong_is_named_with_its_place(content, cause):
    with pytest.raises(BadInputError, match=cause):
        read(content)


def test_the_command_says_what_it_understood_and_refuses_a_huge_file_unread(tmp_path):
    (file := tmp_path / "meter.csv").write_text(BOTH_WAYS["HomeWizard kWh meter"])
    assert "give --timezone" in osb("history", file).stderr
    said = osb("history", file, "--timezone", "europe/brussels").stdout
    for words in (
        "Import kWh (kWh)",
        "running counters",
        "2026-10-24 00:00 to 2026-10-26 00:00",
        "0:30:00, 98 intervals",
    ):
        assert words in said
    with file.open("wb") as huge:
        huge.truncate(MAX_BYTES + 1)
    assert "larger than the limit" in osb("history", file).stderr


def weeks_of_evening_peaks(start):
    times = datetime.fromisoformat(start).timestamp() + 3600 * np.arange(24 * 35)
    return "time,Import kWh\n" + "\n".join(
        f"{iso(t)},{0.9 if datetime.fromtimestamp(t, ZONE).hour == 18 else 0.2}" for t in times
    )


def test_backtest_reads_an_export(tmp_path):
    (tmp_path / "meter.csv").write_text(weeks_of_evening_peaks("2026-06-01T00:00+02:00"))
    scores = json.loads(osb("backtest", tmp_path / "meter.csv", "--timezone", ZONE.key, "--json").stdout)
    assert 0 < scores["mae_w"] < 50


def test_a_new_box_starts_with_the_habits_of_a_summer_file_on_its_winter_clock(tmp_path):
    home, now = home_of(), datetime(2026, 12, 1, 12, tzinfo=ZONE).timestamp()
    metered = read(weeks_of_evening_peaks("2026-06-01T00:00+02:00"))
    with closing(Store(tmp_path)) as store:
        assert give_a_start(metered, home, store, now) > 27 * 96
        gateway = Gateway(home, store.load())
        with pytest.raises(BadInputError, match="already has history"):
            give_a_start(metered, home, store, now)
    gateway.step(now, {"grid": {"power_w": 200}}, [])
    assert np.argmax(gateway.offer.baseline_w[:96]) // 4 == 6
    assert max(gateway.offer.baseline_w) > 500


def test_the_published_exports_give_their_expected_answers():
    expected = json.loads(public_data("files/expected.json").read_text())
    meters = {name: answer for name, answer in expected.items() if answer["kind"] == "meter"}
    for name, answer in meters.items():
        found = summary(read_meter(read_table(public_data(Path("files", name))), ReadingOptions(ZONE)))
        assert (found["start"], found["end"]) == (
            answer["first_start_utc"],
            answer.get("last_end_utc", found["end"]),
        )
        assert (found["import_kwh"], found["export_kwh"]) == pytest.approx(
            (answer["import_kwh"], answer.get("export_kwh", 0)), abs=0.001
        )
        assert (found["intervals"], len(found["gaps"])) == (
            answer.get("intervals", found["intervals"]),
            answer.get("gaps", 0),
        )
    assert len(meters) >= 6
