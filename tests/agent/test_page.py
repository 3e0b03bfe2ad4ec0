from urllib.error import HTTPError
from urllib.request import Request

import pytest
from playwright.sync_api import expect

from tests.support.mqtt_home import DEVICES, MqttHome, config
from tests.support.processes import fetch


@pytest.fixture
def agent(broker, start_agent, cleanup):
    cleanup(MqttHome(broker.port).close)
    return start_agent(config(broker.url, devices=DEVICES))


def test_a_phone_shows_the_home_and_the_band_and_says_when_the_box_is_gone(agent, page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(agent.url)
    expect(page.locator("#tiles")).to_contain_text("21.2 °C")
    expect(page.locator("#doing")).to_contain_text("Following the plan")
    page.wait_for_function("() => document.querySelector('#offer .band')?.getBBox().height > 50")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.locator("#panel")).to_be_hidden()
    agent.stop()
    expect(page.locator("#doing")).to_contain_text("The box does not answer")


def test_it_has_a_security_policy_and_answers_only_to_a_loopback_name(agent):
    with fetch(agent.url) as reply:
        assert "default-src 'self'" in reply.headers["Content-Security-Policy"]
    with pytest.raises(HTTPError, match="403"):
        fetch(Request(agent.url + "api/state", headers={"Host": "other.example"}))
