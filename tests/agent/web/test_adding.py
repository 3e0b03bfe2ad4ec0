"""The installer picks brand and model, types an address, and tests the device."""

import json
import re
import socket
import threading
import tomllib
from contextlib import suppress

import pytest
from playwright.sync_api import expect

from tests.support.browser import card, fits
from tests.support.catalogue import goodwe, sessy
from tests.support.drivers import device
from tests.support.mqtt_home import GATEWAY, config
from tests.support.ocpp import Chargers
from tests.support.processes import api, free_port

pytestmark = pytest.mark.devices


def picker(page, brand):
    adding = card(page, "Add by brand and model")
    adding.get_by_role("button", name="Choose from the list").click()
    adding.get_by_label("Brand").select_option(label=brand)
    return adding


def written(agent):
    return tomllib.loads((agent.folder / "home.toml").read_text())["devices"]


def test_a_hybrid_is_added_in_one_go_and_only_read_until_it_is_tested(modbus, bridge, start_agent, open_page):
    units, agent = modbus(goodwe()), start_agent(GATEWAY + device("grid", "grid_meter", bridge.driver))
    page = open_page(agent.url + "#setup", 360)
    adding = picker(page, "GoodWe")
    adding.get_by_label("Model").select_option(label="EH")
    expect(adding).to_contain_text("Modbus TCP")
    for address, words in (f"127.0.0.1:{free_port()}", "Connection refused"), ("", "Fill this in"):
        adding.get_by_label("Address").fill(address)
        adding.get_by_role("button", name="Read it").click()
        expect(adding.get_by_label("Address")).to_have_accessible_description(re.compile(words))
    adding.get_by_label("Address").fill(units.url.removeprefix("tcp://"))
    adding.get_by_role("button", name="Read it").click()
    panels, battery, meter = (
        adding.get_by_role("group", name=name) for name in ("Solar panels", "Battery", "Grid meter")
    )
    expect(battery).to_contain_text("power: 3,000 W · charge: 50%")
    expect(meter).to_contain_text("has a grid meter already")
    panels.get_by_label("Name").fill("Roof")
    battery.get_by_label("Shared inverter").fill("8000")
    battery.get_by_label("Capacity").fill("9")
    adding.get_by_role("button", name="Add").click()
    expect(battery.get_by_label("Capacity")).to_have_accessible_description(re.compile("100"))
    fits(page)
    battery.get_by_label("Capacity").fill("9000")
    adding.get_by_role("button", name="Add").click()

    expect(adding.get_by_role("button", name="Add")).to_have_count(0)
    item = page.locator(".items > li").last
    expect(item).to_contain_text(re.compile("charge: 50%.*does not steer it until it has passed"))
    item.locator("summary").click()
    item.get_by_role("button", name="Change").click()
    item.get_by_label("Charges at", exact=False).first.fill("4000")
    item.get_by_role("button", name="Save").click()
    expect(item.get_by_role("button", name="Save")).to_have_count(0)
    assert list(written(agent)) == ["grid", "Roof", "battery"]
    assert written(agent)["battery"] == {
        "kind": "battery",
        "pv": "Roof",
        "inverter_w": 8000,
        "capacity_wh": 9000,
        "max_charge_w": 4000,
        "max_discharge_w": 3000,
        "driver": [{"type": "modbus", "url": units.url, "profile": "goodwe-hybrid"}],
    }
    assert {function for _, function, *_ in units.requests} == {3}


@pytest.fixture
def one_client(modbus, cleanup):
    """The address of an inverter that takes one connection, and never answers another."""
    port, door = int(modbus(goodwe()).url.rpartition(":")[2]), socket.create_server(("127.0.0.1", 0))
    cleanup(door.close)

    def relay():
        with (
            suppress(OSError),
            door.accept()[0] as client,
            socket.create_connection(("127.0.0.1", port)) as to,
        ):
            while request := client.recv(1024):
                to.sendall(request)
                client.sendall(to.recv(1024))

    threading.Thread(target=relay, daemon=True).start()
    return f"127.0.0.1:{door.getsockname()[1]}"


def test_an_inverter_that_the_box_is_reading_is_read_on_that_connection(one_client, start_agent):
    driver = f'{{ type = "modbus", url = "tcp://{one_client}", profile = "goodwe-hybrid", unit = 247 }}'
    agent = start_agent(GATEWAY + device("battery", "pv", driver))
    found = api(agent.url, "setup/catalogue/look", {"profile": "goodwe-hybrid", "address": one_client})
    by_kind = {each["kind"]: each for each in found}
    assert (by_kind["pv"]["configured_as"], by_kind["grid_meter"]["readings"]["power_w"]) == ("battery", -600)
    battery = by_kind["battery"]
    assert (battery["name"], battery["configured_as"], battery["settings"]["pv"]) == (
        "battery_2",
        None,
        "battery",
    )


def test_a_charger_and_a_battery_with_a_login_are_added_and_their_secrets_stay_in(
    cleanup, start_agent, open_page
):
    cleanup((chargers := Chargers()).close)
    cleanup((battery := sessy("on the sticker")).close)
    port = free_port()
    first = '[devices.car]\nkind = "ev"\ncapacity_wh = 50000\nmax_charge_w = 7400\n'
    first += f'driver = {{ type = "ocpp", listen = "127.0.0.1:{port}", id = "cp1", password = "first one" }}'
    agent = start_agent(GATEWAY + first)
    chargers.add(port, "cp1", "first one")
    page = open_page(agent.url + "#setup", 360)
    adding = picker(page, "Any car charger (OCPP)")
    adding.get_by_label("Charges at").fill("11000")
    adding.get_by_role("button", name="Add").click()
    expect(adding).to_contain_text("Added.")
    assert "min_charge_w" not in written(agent)["car_2"]
    assert api(agent.url, "setup")["devices"][-1]["implied"] == {"min_charge_w": 4140}
    server, name, password = adding.locator("dd").all_inner_texts()
    assert (server, name, len(password)) == (f"ws://127.0.0.1:{port}", "CP2", 20)
    chargers.add(port, name, password).plug()
    expect(page.locator(".items")).to_contain_text(re.compile("Car 2.*plugged in: yes"))
    fits(page)

    adding.get_by_label("Brand").select_option("Sessy")
    for label, typed in (
        ("Address", f"127.0.0.1:{battery.port}"),
        ("User name", "me"),
        ("Password", "on the sticker"),
    ):
        adding.get_by_label(label).fill(typed)
    adding.get_by_role("button", name="Read it").click()
    adding.get_by_role("button", name="Add").click()
    expect(page.locator(".items")).to_contain_text("charge: 40%")
    shown = json.dumps([api(agent.url, path) for path in ("setup", "now", "setup/commissioning/report")])
    assert [
        secret for secret in (password, "first one", "on the sticker") if secret in shown + agent.log
    ] == []


def test_a_first_charger_is_expected_on_every_network(agent):
    first, second = (api(agent.url, "setup/charger", method="POST") for _ in "12")
    assert (first["host"], first["found"]["drivers"][0]["listen"]) == (None, "0.0.0.0:9000")
    assert first["password"] != second["password"]


def test_a_test_is_started_and_stopped_and_its_report_saved(broker, home, start_agent, open_page):
    agent = start_agent(config(broker.url))
    page = open_page(agent.url + "#setup", 360, locale="es-ES")
    item = page.locator(".items > li").last
    expect(page.get_by_role("button", name=re.compile("^Probar"))).to_have_count(1)  # not for the meter
    item.get_by_role("button", name="Probar").click()
    expect(page.get_by_role("dialog")).to_contain_text("Tarda unos minutos")
    page.get_by_role("button", name="Empezar la prueba").click()
    expect(item).to_contain_text("No toques los grandes consumos")
    assert agent.state()["doing"] == {"code": "testing"}
    fits(page)
    item.get_by_role("button", name="Detener la prueba").click()
    expect(item).to_contain_text(re.compile("Prueba no superada.*La prueba no ha terminado.*The test was"))
    fits(page)
    with page.expect_download() as download:
        page.get_by_role("link", name="Descargar el informe").click()
    assert "stopped" in download.value.path().read_text()
    assert download.value.suggested_filename.endswith(".json")
