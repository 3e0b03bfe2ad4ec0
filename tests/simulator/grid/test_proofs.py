"""Both proofs from end to end, on streets that are small enough for a test."""

import json

import pytest
from click.testing import CliRunner

from simulator.prequalify.cli import prequalify
from simulator.prequalify.grid import cap, cap_report

pytestmark = pytest.mark.days


def test_the_market_relieves_a_users_own_feeder(tmp_path):
    import pandapower

    net = pandapower.create_empty_network()
    supply, bus = (pandapower.create_bus(net, kv) for kv in (10, 0.4))
    pandapower.create_ext_grid(net, supply)
    pandapower.create_transformer_from_parameters(net, supply, bus, 0.022, 10, 0.4, 1.2, 4, 0, 0, name="<t>")
    for _ in range(3):
        pandapower.create_load(net, bus, 0)
    pandapower.to_json(net, network := str(tmp_path / "lane.json"))
    arguments = ["feeder", "--network", network, "--json", "--html", str(html := tmp_path / "report.html")]
    figures = json.loads(CliRunner().invoke(prequalify, arguments, catch_exceptions=False).stdout)
    assert figures["overloaded_slots_without"] >= 4
    assert figures["overloaded_slots_with"] == 0
    assert figures["households_targets_met"]
    (order,) = (each for each in figures["rounds"] if each["ordered"])
    assert order["delivered_kwh"] == order["offered_kwh"]
    assert figures["revenue_eur"] == order["settled_eur"] == order["price_eur"]
    assert figures["members_eur"] > 0 == figures["doubted"]
    assert html.read_text().count("<svg") == 4
    assert "&lt;t&gt;" in html.read_text()


def test_a_tenth_of_the_published_street_keeps_its_caps_for_a_day(monkeypatch):
    for name in "HOUSES", "LARGE_CARS", "SMALL_CARS", "IMPORT_W", "EVENING_W", "EXPORT_W":
        monkeypatch.setattr(cap, name, getattr(cap, name) // 10)
    monkeypatch.setattr(cap, "ROOFS", 1)
    figures = cap_report.figures_of(outcome := cap.run(1, 0.2, days=1))
    assert figures["non_deliveries_without"] > 0 == figures["non_deliveries"]
    assert figures["passed"]
    assert "no non-delivery" in cap_report.html_of(outcome, figures)
