"""The page of `osb aggregator run` and of the demo, as processes, in Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.browser import fits
from tests.support.processes import Agent, api, osb, wait_for

pytestmark = pytest.mark.cooperative


def test_the_page_needs_its_login_and_shows_a_homes_words_as_text(tmp_path, broker, peer, cleanup, open_page):
    settings = f'[web]\nlisten = "127.0.0.1:0"\n[broker]\nurl = "{broker.url}"\n'
    running = Agent(tmp_path, settings + '[pool]\nname = "oak"\ntimezone = "UTC"', "aggregator", "run")
    cleanup(running.kill)
    wait_for(lambda: api(running.url, "health")["connected"], "the broker")
    peer.publish(
        "osb/v1/a/status",
        {"online": True, "version": "1", "participating": True, "faults": ["<b>x</b>"]},
    )
    page = open_page(running.url)
    page.get_by_label("Password", exact=True).fill("a long password")
    page.get_by_label("One-time code").fill("wrong")
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_text("that code is wrong")).to_be_visible()
    page.get_by_label("One-time code").fill(osb("code", "--state", tmp_path / "state").stdout.strip())
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_text("<b>x</b>")).to_be_visible()
    page.get_by_role("link", name="Give an order").click()
    page.get_by_label("kW").fill("5")
    page.get_by_role("button", name="Send the order").click()
    expect(page.get_by_text("Refused: no home in the group")).to_be_visible()
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()


def test_the_pool_demo_follows_its_signal_and_takes_an_activation_by_hand(start_demo, open_page):
    page = open_page(start_demo(homes=6).url, width=1200)
    expect(page.get_by_text("6 of 6")).to_be_visible()

    def follows():
        trace = json.loads(page.evaluate("async () => (await fetch('/api/pool')).text()"))["trace"][-30:]
        asked_w, error_w = (
            sum(abs(point[2]) for point in trace),
            sum(abs(point[3] - point[2]) for point in trace),
        )
        return asked_w > 30 * 1000 and error_w < 0.3 * asked_w

    wait_for(follows, "the pool to follow", 90)
    fits(page)
    page.get_by_role("link", name="Give an order").click()
    page.get_by_label("Direction").select_option("down_w")
    page.get_by_label("kW").fill("0.5")
    page.get_by_label("Minutes").fill("10")
    page.get_by_role("button", name="Send the order").click()
    expect(page.get_by_text("Sent to 6 homes")).to_be_visible()
    expect(page.get_by_role("button", name="Cancel")).to_be_visible()
    page.go_back()
    expect(page.get_by_text("6 of 6")).to_be_visible()
    page.set_viewport_size({"width": 360, "height": 800})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
