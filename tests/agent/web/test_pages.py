"""Chromium on every page."""

import json
import re
import tomllib

from playwright.sync_api import expect

from agent.web.auth import LOCALES
from local_control.commissioning.findings import WORDS
from tests.support.browser import card, fits, violations
from tests.support.drivers import device
from tests.support.manual import ROOT
from tests.support.mqtt_home import PREFIX, config
from tests.support.p1 import telegram
from tests.support.processes import api, osb, wait_for

SHOWS = {
    "now": ".flow",
    "comfort": ".habits li",
    "plan": ".strip",
    "results": ".totals",
    "setup": ".items .active",
}


def test_every_page_fits_and_is_accessible_on_phone_and_desktop_in_every_language(open_page, start_demo):
    url = start_demo().url
    visits = (
        ("en-GB", 360, "light", r"\d\.\d.°C"),
        ("nl-NL", 1280, "dark", r"\d,\d.°C"),
        ("es-ES", 360, "dark", r"\d,\d.°C"),
    )
    for locale, width, scheme, degrees in visits:
        page = open_page(url, width, locale=locale, color_scheme=scheme, timezone_id="Pacific/Auckland")
        expect(page.locator(".items").first).to_contain_text(re.compile(degrees))
        expect(page.locator("#clock")).to_have_text(re.compile(r"^1\d:\d\d$"))  # the home's morning
        words = json.loads((LOCALES / f"{locale[:2]}.json").read_text())
        for tab, shown in SHOWS.items():
            page.get_by_role("link", name=words[f"tab.{tab}"], exact=True).press("Enter")
            expect(page.locator(shown).first).to_be_visible()
            page.evaluate("document.querySelectorAll('details').forEach((each) => each.open = true)")
            fits(page)
        loaded = page.evaluate(
            "performance.getEntries().filter((e) => e.transferSize).map((e) => [e.name, e.transferSize])"
        )
        assert all(name.startswith(url) for name, _ in loaded)
        assert 40_000 < sum(dict(loaded).values()) < 200_000
        page.close()


def test_the_household_has_the_last_word_in_the_demo(open_page, start_demo):
    url = start_demo().url
    page = open_page(url + "#comfort", 1280)
    pump, washer, whole = (card(page, title) for title in ("Heat pump", "Dishwasher", "The whole home"))
    pump.get_by_role("button", name="Warmer now").click()
    expect(pump).to_contain_text(re.compile(r"°C until 1\d:\d\d"))
    pump.get_by_role("button", name="Back to usual").click()
    pump.get_by_text("Weekly schedule").click()
    for at, celsius in ("22:00", "17"), ("07:00", "21"):
        pump.get_by_role("button", name="Add a time").click()
        pump.get_by_label("From").last.fill(at)
        pump.get_by_label("°C", exact=True).last.fill(celsius)
    pump.get_by_role("button", name="Save").click()
    expect(pump).to_contain_text(re.compile(r"It saves about €\d"))

    washer.get_by_role("button", name="Run when cheapest").click()
    expect(washer).to_contain_text("It will be done by 07:00")
    assert next(each for each in api(url, "plan")["devices"] if each["name"] == "dishwasher")["runs"]

    whole.get_by_label("Away until").fill("2020-01-01")
    whole.get_by_role("button", name="Save").click()
    expect(whole.get_by_label("Away until")).to_have_accessible_description(re.compile("still to come"))
    whole.get_by_label("Pause everything").check()
    expect(whole).to_contain_text(re.compile(r"It costs about €\d+\.\d\d a day"))

    expect(page.locator(".habits")).to_contain_text("Usually nobody is home")
    page.get_by_role("button", name="Forget my habits").click()
    page.get_by_role("dialog").get_by_role("button", name="Forget my habits").click()
    expect(page.locator(".habits")).to_have_text("Nothing yet.")

    page.get_by_role("link", name="Results").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download my data").click()
    lines = download.value.path().read_text("utf-8-sig").splitlines()
    assert (len(lines) > 6 * 96, "living_room.temperature_c" in lines[0].split(",")) == (True, True)
    page.get_by_role("button", name="Delete my data").click()
    page.get_by_role("dialog").get_by_role("button", name="Delete my data").click()
    expect(page.locator("main")).to_contain_text("There is nothing to show yet")
    assert api(url, "comfort")["paused"]


def test_a_comfort_change_reaches_the_offer_on_the_broker_and_two_phones_lose_nothing(agent, peer, open_page):
    first, second = (card(open_page(agent.url + "#comfort"), "Heat pump") for _ in "12")
    # An offer from before the devices have reported is flat. In the one to compare with, the pump cycles.
    before = peer.latest(
        PREFIX + "offer", lambda offer: min(later_w := offer["baseline_w"][48:]) < 1000 < 1500 < max(later_w)
    )
    first.get_by_label("Lowest °C").fill("24")
    first.get_by_role("button", name="Save").click()
    expect(first.get_by_label("Lowest °C")).to_have_accessible_description(re.compile("from lowest through"))
    expect(first.get_by_label("Lowest °C")).to_have_value("24")
    first.get_by_label("Preferred °C").fill("25,5")
    first.get_by_label("Highest °C").fill("27")
    first.get_by_role("button", name="Save").click()
    expect(first).to_contain_text(re.compile(r"It costs about €\d"))
    peer.latest(
        PREFIX + "offer", lambda offer: sum(offer["baseline_w"][:24]) > sum(before["baseline_w"][:24]) + 8000
    )

    second.get_by_label("Preferred °C").fill("20")
    second.get_by_role("button", name="Save").click()
    expect(second).to_contain_text(re.compile(r"Somebody else has just changed this, to: 24\.0.°C / 25\.5"))
    expect(second.get_by_label("Preferred °C")).to_have_value("20")
    second.get_by_role("button", name="Save").click()
    expect(second).to_contain_text("It saves about")

    agent.stop()
    expect(second.page.locator("#offline")).to_contain_text("The box does not answer")


def test_a_whole_home_is_set_up_from_the_login_on(
    tmp_path, broker, peer, bridge, home, start_agent, open_page
):
    agent = start_agent(
        '# Ours\n[gateway]\nid = "test"\ntimezone = "UTC"\nlatitude = 0\nlongitude = 0\n[web]\nlisten = '
        '"127.0.0.1:0"\n'
    )
    page = open_page(agent.url.replace("127.0.0.1", "test.local") + "#setup")
    page.get_by_label("One-time code").fill(osb("code", "--state", tmp_path / "state").stdout.lower())
    assert violations(page) == []
    page.get_by_label("New password").fill("correct horse")
    page.get_by_role("button", name="Set password").click()

    place, tariff, adding = (card(page, title) for title in ("Location", "Tariff", "Add a meter or a device"))
    place.get_by_label("Time zone").select_option("Europe/Madrid")
    place.get_by_label("Latitude").fill("139,5")
    place.get_by_role("button", name="Save").click()
    expect(place.get_by_label("Latitude")).to_have_attribute("aria-invalid", "true")
    place.get_by_label("Latitude").fill("39,5")
    place.get_by_role("button", name="Save").click()
    expect(place).to_contain_text("Saved.")
    tariff.get_by_label("Buying (€/kWh)").fill("0,31")
    tariff.get_by_role("button", name="Save").click()
    expect(tariff).to_contain_text("Saved.")

    adding.get_by_label("Connected by").select_option("p1")
    adding.get_by_label("Address or port").fill(bridge.url)
    adding.get_by_label("Key").fill("1234")
    adding.get_by_role("button", name="Search").click()
    expect(adding.get_by_label("Key")).to_have_attribute("aria-invalid", "true")
    adding.get_by_label("Key").clear()
    adding.get_by_role("button", name="Search").click()
    adding.get_by_role("button", name="Add").click()
    expect(page.locator(".items")).to_contain_text("power: 750 W")

    adding.get_by_label("Connected by").select_option("mqtt")
    adding.get_by_label("Address or port").fill(broker.url)
    adding.get_by_label("Topic").fill("home/boiler")
    adding.get_by_role("button", name="Next").click()
    adding.get_by_label("Role").select_option("water_heater")
    adding.get_by_label("Name").fill("<b>tank</b>")
    adding.get_by_role("button", name="Add").click()
    expect(adding.get_by_label("Name")).to_have_accessible_description(re.compile("Use only letters"))
    adding.get_by_label("Name").fill("Tank één")
    adding.get_by_role("button", name="Add").click()
    expect(page.locator(".items")).to_contain_text(re.compile(r"Tank één.*74\.8"))
    wait_for(lambda: peer.payloads("home/boiler/set"), "a command")

    checked = osb("check", tmp_path / "home.toml").stdout
    assert all(words in checked for words in ("Europe/Madrid, at 39.5 N", "buy 0.31", "water heater, 150 l"))
    assert (tmp_path / "home.toml").read_text().startswith("# Ours\n")
    page.locator(".items summary").last.click()
    page.get_by_role("button", name="Remove: Tank één").click()
    page.get_by_role("dialog").get_by_role("button", name="Remove").click()
    peer.latest("home/boiler/set", lambda command: command == {"release": True})
    expect(page.locator(".items")).not_to_contain_text("Tank één")


def test_fuses_phases_and_a_shared_inverter_are_set_up(tmp_path, broker, bridge, start_agent, open_page):
    bridge.data = telegram(0, 0.75, phases="31.7.0(003.30*A)")
    mqtt = f'{{ type = "mqtt", url = "{broker.url}", state_topic = "in", command_topic = "out" }}'
    tables = (
        device("grid", "grid_meter", bridge.driver),
        device("roof", "pv", mqtt),
        device("store", "battery", mqtt),
    )
    page = open_page(start_agent(config(broker.url, devices={}) + "".join(tables)).url + "#setup")
    expect(page.locator(".items")).to_contain_text("current L1: -3.3 A")

    def editor(number):
        item = page.locator(".items > li").nth(number)
        item.locator("summary").click()
        item.get_by_role("button", name="Change").click()
        return item

    def saved(item, name):
        item.get_by_role("button", name="Save").click()
        expect(item.get_by_role("button", name="Save")).to_have_count(0)
        return tomllib.loads((tmp_path / "home.toml").read_text())["devices"][name]

    (meter := editor(0)).get_by_label("Main fuse per phase").fill("35")
    table = saved(meter, "grid")
    assert (table["max_current_a"], "max_import_w" in table) == (35, False)

    (panels := editor(1)).get_by_label("On phase").select_option("L2")
    assert saved(panels, "roof")["phases"] == [2]

    (battery := editor(2)).get_by_label("On phase").select_option("L1 + L2 + L3")
    battery.get_by_label("Shares its inverter with").select_option("roof")
    battery.get_by_role("button", name="Save").click()
    expect(battery.get_by_label("Shared inverter")).to_have_accessible_description(re.compile("Fill this in"))
    battery.get_by_label("Shared inverter").fill("5000")
    assert saved(battery, "store").items() >= {"phases": [1, 2, 3], "pv": "roof", "inverter_w": 5000}.items()

    expect(editor(2).get_by_label("On phase")).to_have_value("1,2,3")
    battery.get_by_label("On phase").select_option("")
    battery.get_by_label("Shares its inverter with").select_option("")
    assert not saved(battery, "store").keys() & {"phases", "pv", "inverter_w"}


def test_a_z_wave_device_is_paired_with_its_pin_and_unpaired(zwave, agent, open_page):
    adding = card(open_page(agent.url + "#setup"), "Add a meter or a device")
    adding.get_by_label("Address or port").fill(zwave.url)
    zwave.do("join 9")
    adding.get_by_role("button", name="Pair", exact=True).click()
    adding.get_by_label("The first five digits").fill(f"{int(wait_for(lambda: zwave.world.get('pin'))):05}")
    adding.get_by_role("button", name="Send").click()
    adding.get_by_role("button", name="Add").click()
    expect(adding.page.locator(".items")).to_contain_text(re.compile("Switch 9.*on: no"))
    zwave.do("leave 9")
    adding.get_by_role("button", name="Unpair").click()
    expect(adding).to_contain_text("It has left the network")


def test_every_language_has_every_text_with_the_same_blanks():
    def blanks(path):
        return {key: set(re.findall(r"\{\w+\}", text)) for key, text in json.loads(path.read_text()).items()}

    assert [blanks(path) for path in sorted(LOCALES.iterdir())] == [blanks(LOCALES / "en.json")] * 3


def test_every_fault_and_finding_has_words():
    sources = (path for package in ("agent", "local_control") for path in (ROOT / package).rglob("*.py"))
    faults = {code for path in sources for code in re.findall(r'Notice\(\s*"(\w+)"', path.read_text())}
    needed = {f"trouble.{code}" for code in faults} | {
        f"finding.{code}" for w in WORDS.values() for code in w
    }
    assert "trouble.unproved" in needed
    assert needed - json.loads((LOCALES / "en.json").read_text()).keys() == set()
