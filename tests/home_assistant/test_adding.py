"""The set-up page and `osb discover` list what a real Home Assistant has."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import card, fits
from tests.support.drivers import write_home
from tests.support.mqtt_home import GATEWAY
from tests.support.processes import api, osb

pytestmark = pytest.mark.home_assistant


def test_what_discover_prints_can_be_pasted_and_read(home_assistant, tmp_path, monkeypatch):
    monkeypatch.setenv("OSB_HOME_ASSISTANT_TOKEN", home_assistant.token)
    printed = osb("discover", "--home-assistant", home_assistant.url).stdout
    readings = json.loads(osb("read", "--json", "--config", write_home(tmp_path, printed)).stdout)
    assert (readings["living"]["setpoint_c"], readings["living_room"]["temperature_c"]) == (21, 21)


def test_a_thermostat_and_its_room_are_added_on_the_page(home_assistant, start_agent, open_page):
    agent = start_agent(GATEWAY)
    page = open_page(agent.url + "#setup", 360)
    adding = card(page, "Add by brand and model")
    adding.get_by_role("button", name="Choose from the list").click()
    adding.get_by_label("Brand").select_option("Home Assistant")
    expect(adding).to_contain_text("nothing hands a device in Home Assistant back")
    adding.get_by_label("Address").fill(home_assistant.url.removeprefix("http://"))
    token = adding.get_by_label("Access token")
    token.fill("wrong")
    adding.get_by_role("button", name="Read it").click()
    expect(token).to_have_attribute("aria-invalid", "true")
    token.fill(home_assistant.token)
    adding.get_by_role("button", name="Read it").click()
    for reading, shown in ("temperature_c", "temperature: 21.0"), ("setpoint_c", "set to: "):
        found = adding.locator(".found", has_text=re.compile(f"Living: {reading}"))
        found.locator("summary").click()
        found.get_by_role("button", name="Add").click()
        expect(page.locator(".items")).to_contain_text(shown)
    fits(page)
    assert home_assistant.token not in json.dumps(api(agent.url, "setup"))
