import csv
import json
from collections import defaultdict
from contextlib import closing

import numpy as np
import pytest

from agent.analysis.period import Period
from agent.analysis.thermal_comfort import dissatisfied_pct
from agent.storage.store import Store
from local_control.journal import Record
from local_control.vocabulary import SLOT_S, iso
from simulator.demo import HOME_FILE
from tests.support.bench import HOUR_S, START, Bench, home_of
from tests.support.processes import osb


@pytest.fixture(scope="module")
def lived(tmp_path_factory):
    bench, folder = Bench.learned(), tmp_path_factory.mktemp("state")
    bench.send(
        "activate",
        id="=1+1",
        offer=bench.offer.id,
        start=START + HOUR_S,
        end=START + HOUR_S + 2 * SLOT_S,
        up=0.5,
    )
    bench.run_until(START + 6 * HOUR_S)
    with closing(Store(folder)) as store:
        store.write(
            Record(table, key, value) for table, rows in bench.saved.items() for key, value in rows.items()
        )
        yield bench, ["--config", HOME_FILE, "--state", folder]  # still open, as under a running agent


def test_the_report_agrees_with_the_meter_and_with_what_was_sent(lived):
    bench, where = lived
    report = json.loads(
        osb("report", *where, "--from", "2026-02-10T05:00", "--to", "2026-02-10", "--json").stdout
    )
    home, sent = report["household"], bench.messages["report"]
    assert (report["start"], home["measured_h"]) == (iso(START + HOUR_S), 5)
    assert home["import_kwh"] - home["export_kwh"] == pytest.approx(
        5 * bench.grid_w(START + HOUR_S, 5 * HOUR_S) / 1000, abs=0.01
    )
    assert home["co2_kg"] == pytest.approx(0.3 * home["import_kwh"], abs=0.01)
    assert home["participation_share"] == 0.1
    assert home["rooms"]["heat_pump"]["outside_band_kh"] < 0.2
    assert report["delivery"]["delivered_wh"]["up"] == pytest.approx(
        sum(each.delivered_wh.up for each in sent), abs=0.01
    )
    baseline = report["forecasts"]["baseline"]["0.25h"]
    assert baseline["count"] == 18
    assert baseline["mae_w"] < 60


def test_the_report_as_text_and_as_a_table_in_which_an_id_stays_text(lived):
    assert "2 slots, 0 overridden" in osb("report", *lived[1]).stdout
    rows = list(csv.DictReader(osb("report", *lived[1], "--from", "2026-02-10", "--csv").stdout.splitlines()))
    assert [row["commands"] for row in rows if row["commands"]] == ["'=1+1"] * 2
    assert len(rows) == 40
    refused = osb("report", *lived[1], "--to", "2020-01-01")
    assert (refused.returncode, "it holds 2026-02-03" in refused.stderr) == (2, True)


def test_the_plan_says_why_each_device_runs(lived):
    plan = json.loads(osb("plan", *lived[1], "--json").stdout)
    assert (plan["start"], plan["assumed"]) == (iso(lived[0].time), [])
    assert plan["prices_known_until"]
    for device in plan["devices"].values():
        assert sum(run["energy_wh"] for run in device["runs"]) == pytest.approx(
            sum(device["power_w"]) / 4, abs=60
        )
    assert {"own_use", "solar"} <= {run["reason"] for run in plan["devices"]["battery"]["runs"]}


def test_a_new_box_plans_on_a_price_file_and_says_what_it_assumed(tmp_path):
    rows = [f"{iso(START + hour * HOUR_S)},{20 if hour % 24 == 22 else 200}" for hour in range(48)]
    (tmp_path / "prices.csv").write_text("\n".join(["time,EUR/MWh", *rows]))
    text = osb(
        "plan", "--config", HOME_FILE, "--prices", tmp_path / "prices.csv", "--at", "2026-02-10T04:00"
    ).stdout
    assert "battery is 50% charged" in text
    assert "Wed 02:00 to 03:00" in text.partition("\nbattery\n")[2]
    assert "power is cheap" in text


def test_the_share_of_dissatisfied_people_matches_the_standards_own_examples():
    assert dissatisfied_pct(np.array([22.0, 27]), np.array([60.0, 60]), 0.5) == pytest.approx(
        [17, 17], abs=0.6
    )
    assert dissatisfied_pct(np.array([19.0]), np.array([40.0]), 1.0) == pytest.approx([13], abs=0.6)


def test_the_saving_of_a_night_of_charging_is_worked_out_by_hand():
    home = home_of(car={"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 4000})
    series = defaultdict(lambda: np.full(4, np.nan), steering=np.ones(4), sell_eur_kwh=np.zeros(4))
    series |= {"buy_eur_kwh": np.array([0.4, 0.3, 0.1, 0.2]), "grid_w": np.array([0.0, 0, 4000, 0])}
    series |= {"car.power_w": series["grid_w"], "car.connected": np.array([1.0, 1, 1, 0])}
    period = Period(home, range(int(START // SLOT_S), int(START // SLOT_S) + 4), series, {}, {})
    assert period.saved_eur == pytest.approx([0, 0, 0, 0.3])
