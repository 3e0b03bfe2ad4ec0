import json
from xml.etree import ElementTree

import numpy as np
import pytest

from agent.analysis.backtest import backtest
from agent.analysis.fit import fit_file
from agent.files.series import read_series
from common.files.stamps import ReadingOptions
from common.files.table import read_table
from local_control.vocabulary import iso
from simulator.home import VirtualHome
from tests.support.bench import START
from tests.support.drivers import public_data
from tests.support.processes import osb

# The errors of a first-order ARX at 1, 4 and 24 hours.
FIRST_ORDER_K = {
    "twin-n2-2013": (0.14, 0.45, 1.67),
    "twin-n2-2014": (0.43, 0.68, 1.63),
    "darkgreybox": (0.11, 0.29, 0.41),
    "toon-nl": (0.67, 0.85, 0.83),
}


@pytest.fixture(scope="module")
def lines():
    plant, chance = VirtualHome(START), np.random.default_rng(1)
    rows = ["time,indoor_c,outdoor_c,irradiance_w_m2,heating_w,load_w,pv_w"]
    for step in range(14 * 48):
        if step % 6 == 0:
            plant.obey("heat_pump", {"setpoint_c": chance.uniform(19, 23)})
        began, air_c, world = plant.time, plant.heat_pump.air_c, plant.world
        readings = plant.run_until(began + 1800)
        values = (
            air_c,
            world.outdoor_c(began + 900),
            world.irradiance_w_m2(began + 900),
            readings["heat_pump"]["power_w"],
            world.load_w(began),
            -readings["solar"]["power_w"],
        )
        rows.append(",".join([iso(began), *(f"{value:.2f}" for value in values)]))
    return rows


def saved(tmp_path, lines, encoding="utf-8"):
    (tmp_path / "home.csv").write_text("\n".join(lines), encoding)
    return tmp_path / "home.csv"


def test_fit_scores_and_draws(tmp_path, lines):
    result = osb("fit", saved(tmp_path, lines), "--json", "--plot", tmp_path / "fit.svg")
    scores = json.loads(result.stdout)["rmse_c"]
    assert list(scores) == ["1h", "4h", "24h"]
    assert 0 < scores["1h"] < scores["24h"] < 0.3
    assert "measured" in "".join(ElementTree.parse(tmp_path / "fit.svg").getroot().itertext())
    assert "* measured" in fit_file(tmp_path / "home.csv", ReadingOptions()).text()


def test_a_spreadsheets_copy_gives_the_same_fit(tmp_path, lines):
    plain = fit_file(saved(tmp_path, lines), ReadingOptions()).rmse_c
    respelt = [f"{line[8:10]}-{line[5:7]}-{line[:4]} {line[11:16]}{line[20:]}" for line in lines[1:]]
    copy = [
        "Mijn huis",
        "",
        lines[0].upper().replace(",", ";"),
        *(line.replace(",", ";").replace(".", ",") for line in reversed(respelt)),
    ]
    assert fit_file(saved(tmp_path, copy, "utf-16"), ReadingOptions()).rmse_c == plain


def test_backtest_sees_only_the_past(tmp_path, lines):
    def scores(lines):
        return backtest(
            "home",
            read_series(read_table(saved(tmp_path, lines)), ReadingOptions(), ["load_w"], 900),
            (52.1, 7.5),
        )

    honest = scores(lines)
    assert honest["crps_w"] < honest["mae_w"] < honest["rmse_w"]
    assert honest["pv"]["mae_w"] < 250
    # No forecast comes after the last hours, so raising them by 1000 W moves the bias by just that.
    raised = [
        ",".join([*cells[:5], str(float(cells[5]) + 1000), cells[6]])
        for cells in (line.split(",") for line in lines[-6:])
    ]
    assert scores(lines[:-6] + raised)["bias_w"] == pytest.approx(
        honest["bias_w"] - 6000 / honest["count"], abs=0.11
    )


@pytest.mark.parametrize(
    ("command", "words"), [("fit", "at least 5 are needed"), ("backtest", "at least 10 are needed")]
)
def test_a_file_that_is_too_short_is_refused_with_how_much_is_needed(tmp_path, lines, command, words):
    result = osb(command, saved(tmp_path, lines[:97]))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "has 2.0 days" in result.stderr
    assert words in result.stderr


def test_measured_buildings_are_foretold_better_than_by_a_first_order_model():
    ratios = np.array(
        [
            np.divide(
                list(fit_file(public_data(f"building-{name}.csv"), ReadingOptions()).rmse_c.values()), errors
            )
            for name, errors in FIRST_ORDER_K.items()
        ]
    )
    assert np.exp(np.log(ratios).mean()) <= 0.75
    assert ratios.max() <= 1.1
