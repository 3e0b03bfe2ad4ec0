import json
import pickle

import highspy
import numpy as np
import pytest

from aggregator.orders import Activation
from local_control.vocabulary import utc
from simulator.fleet import Fleet, pool_settings
from simulator.prequalify import houses, published, reports
from simulator.prequalify.published import HOUSES, Case
from tests.support.processes import osb

POOL = (
    "[test]\nruns = 1\navailability = [1, 0.5]\nnoise_k = [0.1]\n[[homes]]\ncount = 4\nbattery_wh = 10000\n"
)


def test_a_users_pool_gets_a_report_with_a_verdict_for_each_condition(tmp_path, open_page):
    (tmp_path / "pool.toml").write_text(POOL)
    result = osb("prequalify", "pool", tmp_path / "pool.toml", "--json", "--html", tmp_path / "report.html")
    whole, halved = json.loads(result.stdout)["cells"]
    assert whole["passed"]
    assert whole["response_s"]["worst"] <= 30
    assert halved["error"]["mean"] > whole["error"]["mean"]
    page = open_page((tmp_path / "report.html").as_uri())
    assert page.locator("svg").count() == 3
    assert "4 homes" in page.locator(".lead").inner_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            POOL.replace("count", "cuont"),
            "line 6: homes.1.cuont: unknown key; the nearest known one is 'count'",
        ),
        (POOL.replace("battery_wh", "solar_w"), "have no battery"),
        (POOL.replace("0.5", "50"), "line 3: test.availability.2: must be less than or equal to 1"),
    ],
)
def test_a_bad_pool_file_is_explained(tmp_path, text, cause):
    (tmp_path / "pool.toml").write_text(text)
    result = osb("prequalify", "pool", tmp_path / "pool.toml")
    assert result.returncode == 2
    assert cause in result.stderr


def test_the_published_allocator_is_the_optimum_of_its_own_objective():
    room_c, total_w = np.random.default_rng(1).uniform(19.2, 22.8, houses.COUNT), 200_000
    weights = (HOUSES.next_c(room_c, 0) - houses.PREFERRED_C) / houses.BAND_K
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    powers, error = [solver.addVariable(0, rated_w) for rated_w in HOUSES.rated_w], solver.addVariable()
    solver.addConstrs(error >= sum(powers) - total_w, error >= total_w - sum(powers))
    solver.minimize(error + sum(float(weight) * power for weight, power in zip(weights, powers, strict=True)))
    powers_w = published.published_allocation_w(room_c, np.ones(houses.COUNT, bool), total_w)
    assert abs(powers_w.sum() - total_w) + powers_w @ weights == pytest.approx(solver.getObjectiveValue())


def test_on_our_houses_it_scores_near_its_published_figure_and_never_under_the_bound():
    cases = [
        Case(a, s, (5, n, m))
        for n, a in enumerate(published.AVAILABILITIES)
        for m, s in enumerate(published.SIGMAS_K)
    ]
    courses = [published.published(case) for case in cases]
    assert 50 < np.mean([course.rms_kw for course in courses]) < 60
    bounds_kw = [published.unavoidable_kw(*pair) for pair in zip(cases, courses, strict=True)]
    assert all(bound <= course.rms_kw + 1e-6 for bound, course in zip(bounds_kw, courses, strict=True))
    assert max(bounds_kw) > 10


def test_real_cores_in_those_houses_hold_a_power_when_one_falls_silent_and_repeat_exactly():
    fleet = Fleet([published.learned(index) for index in range(5)], pool_settings(5))
    fleet.advance(0)
    window, power_w = {"start": utc(houses.START), "end": utc(houses.START + 1800)}, 12_000.0
    fleet.controller.take(Activation(type="activate", id="a", power_w=power_w, **window), houses.START)
    fleet.dispatch()
    del fleet.members[0]
    totals_w = []
    for copy in (pickle.loads(pickle.dumps(fleet)) for _ in range(2)):
        totals_w.append(
            [(copy.advance(60).sum(), copy.dispatch())[0] + HOUSES.baseline_w[0] for _ in range(25)]
        )
    assert totals_w[0] == totals_w[1]
    assert totals_w[0][2:] == pytest.approx([power_w] * 23, rel=0.05)


def test_the_published_report_names_each_allocator():
    runs = [
        {"availability": 1, "sigma_k": 0, "unavoidable_kw": 1}
        | {
            f"{name}_{what}": kw * unit
            for name, kw in (("ours", 61), ("published", 5), ("informed", 2))
            for what, unit in (("rms_kw", 1), ("discomfort_kh", 1), ("error_kw", np.ones(60)))
        }
    ]
    figures = reports.published_figures(runs)
    assert (figures["mean_rms_kw"], figures["published_allocator_mean_rms_kw"], figures["passed"]) == (
        61,
        5,
        False,
    )
    assert "The pool fails" in reports.published_html(runs, figures)
