"""The power flow, on pandapower's networks and on a user's file."""

import json
import random
import sys
from functools import cache

import numpy as np
import pytest

from aggregator.market import network_file
from aggregator.market.feeder import Feeder, NoFlowError
from common.errors import AgentError, BadInputError


@cache
def street_text():
    """Two homes on one cable, a third that is out of service, and a controller."""
    import pandapower as pp
    from pandapower.control import ConstControl

    net = pp.create_empty_network()
    high, low, middle, end = (pp.create_bus(net, kv) for kv in (10, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.25 MVA 10/0.4 kV")
    pp.create_lines(net, [low, middle], [middle, end], 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, [middle, end, end], 0.5, q_mvar=0.5, scaling=3, in_service=[True, True, False])
    ConstControl(net, "load", "p_mw", 0)
    return pp.to_json(net)


def street(tmp_path, table=None, column=None, value=None, **tables):
    content = json.loads(street_text())
    if table:
        cells = json.loads(content["_object"][table]["_object"])
        for row in cells["data"]:
            row[cells["columns"].index(column)] = value
        content["_object"][table]["_object"] = json.dumps(cells)
    content["_object"] |= tables
    (path := tmp_path / "street.json").write_text(json.dumps(content), "utf-16")
    return path


@pytest.mark.parametrize(("total_kw", "loading_pct"), [(427.5, 110.8), (400, 103.4), (380, 98.1)])
def test_the_village_loads_its_transformer_by_more_than_its_homes_take(village, total_kw, loading_pct):
    flow = village.flow([total_kw * 1000 / 57] * 57)
    assert (len(village.homes), village.rating_va) == (57, 400_000)
    assert flow.transformer_pct == flow.loading_pct["trafo 1"] == pytest.approx(loading_pct, abs=0.06)
    assert 1.02 < flow.supply_w / 1000 / total_kw < 1.05
    assert 0.9 < flow.lowest_pu < flow.highest_pu < 1


def test_a_flow_does_not_depend_on_the_flows_before_it(village):
    powers_w = np.random.default_rng(1).uniform(-9000, 12_000, 57)
    village.flow([15_000] * 57)
    after_another = village.flow(powers_w)
    with pytest.raises(NoFlowError, match="does not converge with 57000 kW"):
        village.flow([1e6] * 57)
    assert village.flow(powers_w).loading_pct == pytest.approx(after_another.loading_pct, abs=1e-4)


def test_a_bundled_network_is_always_the_same_and_leaves_the_random_numbers_alone():
    random.seed(1)
    state, first = random.getstate(), Feeder.open("Kerber-Rural-Cable-1")
    assert random.getstate() == state
    random.seed(2)
    assert Feeder.open("kerber-rural-cable-1").homes == first.homes


def test_a_home_of_the_european_feeder_loads_its_own_phase(european):
    assert all(sorted(home.phases) == [0, 0, 1] for home in european.homes)
    flow = european.flow([2000 * home.phases[1] for home in european.homes])
    first, second, third = flow.phase_loading_pct["LINE1"]
    assert second > 30 > 1 > max(first, third)
    assert flow.supply_w == pytest.approx(2000 * sum(home.phases[1] for home in european.homes), rel=0.05)
    assert flow.unbalance_pct.max() > 0.5


def test_a_users_file_gives_a_home_for_each_load_in_service(tmp_path):
    feeder = Feeder.open(street(tmp_path))
    assert [home.name for home in feeder.homes] == ["load 0", "load 1"]
    ohms = {"trafo 0": 0.012 * 0.4**2 / 0.25, "line 0": 0.0642, "line 1": 0.0642}
    assert feeder.homes[1].path_ohm == pytest.approx(ohms, rel=0.01)
    flow = feeder.flow([10_000, 20_000])
    assert (flow.worst, flow.worst_pct) == ("line 0", pytest.approx(30_000 / 3**0.5 / 400 / 1.42, rel=0.03))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("load", "in_service", False), "has no load in service"),
        (("ext_grid", "in_service", False), "has no external grid"),
        (("line", "in_service", False), "the load on bus 2 has no path"),
        (("load", "bus", 99), "load 0 is on a bus that does not exist"),
        (("line", "length_km", "long"), "pandapower cannot use this network"),
        (("line", "max_i_ka", None), "line 0 has no rating"),
    ],
)
def test_a_network_that_cannot_be_used_is_refused_with_the_cause(tmp_path, change, cause):
    with pytest.raises(BadInputError, match=f"street.json: {cause}"):
        Feeder.open(street(tmp_path, *change))


def test_no_module_that_a_file_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    path = street(tmp_path, "load", "name", named, name=named, std_types={"line": named}, extras=[named])
    assert len(Feeder.open(path).homes) == 2
    with pytest.raises(BadInputError, match=r"'sgen': is a 'named_in_the_file\.Thing', and only tables"):
        Feeder.open(street(tmp_path, sgen=named))
    assert "named_in_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("net.p", "", "a pickle can run code"),
        ("net.json", "[1]", "is no pandapower network"),
        ("net.json", '{"bus": \n  nothing}', "line 2, column 3: is not valid JSON"),
        ("net.json", '{"bus": {}, "f_hz": "50 Hz"}', "f_hz: must be a number above 0, not '50 Hz'"),
        ("net.json", " " * 101, "larger than the limit"),
        ("kerber", None, "none of the networks kerber-village"),
    ],
)
def test_what_is_no_network_is_refused(tmp_path, monkeypatch, name, text, cause):
    monkeypatch.setattr(network_file, "MAX_BYTES", 100)
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(BadInputError, match=cause):
        Feeder.open(tmp_path / name)


def test_without_pandapower_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(AgentError, match=r"pip install '\.\[grid\]'"):
        Feeder.open()
