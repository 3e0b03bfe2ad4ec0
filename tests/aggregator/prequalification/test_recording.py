"""`osb aggregator prequalification`, and the figures that it takes from `osb prequalify pool`."""

import json

import numpy as np
import pytest

from aggregator.prequalification.result import VERSION, Result, read_result
from common.errors import BadInputError
from simulator.prequalify import reports, trial
from tests.support.pool import PaperHome, PaperPool

REAL = "--product aFRR --up-w 3000 --down-w 2500 --rise-s 12 --duration-s 1800"


def printed(sagging=1, response_s=8):
    """The real report of two runs, whose second keeps only that share of its last minutes up."""
    pool = trial.PoolFile(test={"hold_s": 600}, homes=[{"count": 2, "battery_wh": 8000}])
    asked_w = np.concatenate([np.full(seconds // 4, -4000.0 * share) for share, seconds in pool.test.steps])
    asked_w[100:150] = -3000  # The next slot's bid is smaller.
    sagged_w = asked_w * np.where((np.arange(len(asked_w)) // 30) == 4, sagging, 1)
    runs = [trial.Outcome(1, 0, asked_w, each_w, [4, response_s], 0) for each_w in (asked_w, sagged_w)]
    return json.dumps(reports.pool_figures(pool, runs), indent=1)


@pytest.fixture
def pool(tmp_path):
    made = PaperPool({name: PaperHome() for name in "ab"}, tmp_path / "state")
    made.run(8)
    return made


@pytest.mark.parametrize(("sagging", "up_w"), [(1, 3000), (0.95, 3000), (0.5, 1500)])
def test_only_the_power_that_every_run_kept_up_is_prequalified(tmp_path, sagging, up_w):
    (file := tmp_path / "test.json").write_text(printed(sagging), "utf-16")
    assert read_result(file) == Result("afrr", up_w, 4000, 8, 600, VERSION, 2)


def test_a_file_is_recorded_logged_and_shown(database, pool, tmp_path):
    assert "No prequalification is recorded" in pool.osb("prequalification").stdout
    (file := tmp_path / "test.json").write_text(printed())
    said = pool.osb("prequalification", file).stdout
    assert said == pool.osb("prequalification").stdout
    assert "aFRR, 3 kW up and 4 kW down, within 8 s and for 600 s, on 2 virtual homes" in said
    assert "Then: 2 homes, 4.0 kW of fast power and a range of 8.0 kW" in said
    assert said.endswith("No new one is due.\n")
    assert "(terminal): prequalification aFRR, 3 kW up" in pool.osb("log").stdout

    pool.homes["c"] = PaperHome()
    pool.restart()
    pool.run(8)
    assert "A new one is due:\n- 0 of its 2 homes went, and 1 came" in pool.osb("prequalification").stdout
    assert "Mind that the test had 2 homes" in pool.osb("prequalification", file).stdout


def test_a_grid_operators_test_is_given_by_its_figures(pool):
    days = "--tested", "2020-03-01", "--until", "2021-02-28"
    stands = json.loads(pool.osb("prequalification", *REAL.split(), *days, "--json").stdout)
    assert [stands["recorded"][key] for key in Result._fields] == [
        "afrr",
        3000,
        2500,
        12,
        1800,
        VERSION,
        None,
    ]
    assert stands["reasons"] == ["the test of 2020-03-01 held until 2021-02-28"]


def test_wrong_options_record_nothing(pool):
    for given, cause in {
        "--up-w 3000": "also needs --product, --down-w, --rise-s, --duration-s",
        "--until 2030-01-01": "also needs --product",
        "test.json --up-w 1": "not both",
        REAL.replace("3000", "3.000"): "not a valid integer",
        REAL.replace("3000", "0").replace("2500", "0"): "must be above 0",
        f"{REAL} --tested 2190-01-01": "--tested: must be from 2000-01-01 to today",
        f"{REAL} --until 2020-01-01": "--until: must be from the day of the test",
        f"{REAL} --until 9999-12-31": "--until: must be from the day of the test",
    }.items():
        done = pool.osb("prequalification", *given.split())
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert pool.books.get("prequalification") is None


def test_a_pool_that_has_heard_no_home_cannot_be_recorded(tmp_path):
    done = PaperPool({}, tmp_path / "state").osb("prequalification", *REAL.split())
    assert (done.returncode, "has counted no home yet" in done.stderr) == (1, True)


def test_a_failed_test_and_a_wrong_file_are_refused_with_place_and_cause(tmp_path):
    good, file = printed(), tmp_path / "test.json"
    for text, cause in {
        printed(response_s=90): ": cells[0]: the pool failed in this condition",
        printed(response_s=np.inf): ": cells[0]: the pool failed in this condition",
        good.replace('"passed": true', '"passed": false', 1): ": passed: the pool failed",
        '{"mean_rms_kw": 41.2, "passed": true, "cells": []}': "a file of another kind",
        "[1]": "a file of another kind",
        "<!doctype html>": ", line 1, column 1: is not valid JSON",
        good.replace('"afrr",', '"afrr"'): ", line 3, column 2: is not valid JSON",
        good.replace('"held"', '"kept"'): ": held: is missing",
        good.replace('"up_w": 3000', '"up_w": NaN'): ": held.up_w: must be a finite number",
        good.replace('"worst": 8.0', '"worst": -8'): ": cells[0].response_s.worst: must be greater than 0",
        good.replace('"runs"', '"homes"'): ": homes: is given twice",
        "[" * 100_000: "nested deeper than 16",
        " " * 300_000: "larger than the limit",
    }.items():
        file.write_text(text)
        with pytest.raises(BadInputError) as refusal:
            read_result(file)
        assert str(refusal.value).startswith(str(file))
        assert cause in str(refusal.value)
