"""An engineer's day and a treasurer's, in Chromium."""

from datetime import datetime

import pytest
from playwright.sync_api import expect

from aggregator.alarms import Trouble
from local_control.vocabulary import iso
from tests.support.browser import card, fits
from tests.support.pool import NOON

pytestmark = pytest.mark.cooperative


def fill(page, fields):
    for label, text in fields.items():
        page.get_by_label(label, exact=True).fill(text)


def press(page, *names):
    """All but the first are in a dialog."""
    for index, name in enumerate(names):
        (page.get_by_role("dialog") if index else page).get_by_role("button", name=name, exact=True).click()


def visit(page, part):
    page.get_by_role("navigation").get_by_role("link", name=part).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(part)


def sees(page, words):
    expect(page.get_by_text(words).first).to_be_visible()


def last_order(office, *keys):
    order = office.program("orders")["items"][0]
    return [datetime.fromisoformat(order[k]).timestamp() if k in ("start", "end") else order[k] for k in keys]


def test_the_engineer_gives_orders_on_the_pools_clock(open_office, log_in):
    office = open_office(afrr={"gate_s": 0, "step_w": 100}, groups={"north": ["a"]})
    office.do(lambda pool: pool.run(1000, 20))
    page = log_in(office, "engineer")
    visit(page, "Orders")
    page.get_by_label("Start").select_option("later")
    page.get_by_label("Group", exact=True).select_option("north")
    fill(page, {"kW": "1,500", "From": "2026-02-10T18:00"})
    press(page, "Send the order")
    sees(page, "can be read in two ways")
    fill(page, {"kW": "1,5"})
    sees(page, "Use 1.5 kW less")
    press(page, "Send the order")
    sees(page, "Sent to 1 home.")
    assert last_order(office, "up_w", "start", "group", "by") == [1500, NOON + 6 * 3600, "north", "engineer"]
    press(page, "Cancel", "Cancel the order")
    sees(page, "Cancelled.")

    for kind, kw in ("droop", "0.1"), ("cap", "0"):
        page.get_by_label("Type", exact=True).select_option(kind)
        fill(page, {"kW": kw})
        press(page, "Send the order")
        sees(page, "Sent to")
        assert last_order(office, "type", "start") == [kind, office.pool.time]
    expect(card(page, "Give an order").locator(".alarm strong")).to_contain_text("kW short")
    fits(page)

    page.get_by_label("Type", exact=True).select_option("weather")
    fill(page, {"Outdoors, °C": "-1,5\n2", "Sunlight, W/m²": "0\n120", "From": "2026-03-29T02:30"})
    press(page, "Send the order")
    sees(page, "the pool\u2019s clock skips that time")
    fill(page, {"From": "2026-10-25T02:30"})
    page.get_by_label("that time comes twice").select_option("After the clocks go back")
    press(page, "Send the order")
    sees(page, "Sent to 2 homes")
    second = datetime.fromisoformat("2026-10-25T02:30+01:00").timestamp()
    assert last_order(office, "outdoor_c", "start") == [[-1.5, 2], second]

    office.do(lambda pool: pool.controller.alarms.set("x", Trouble("<i>it</i> is short", 900), pool.time))
    visit(page, "Bids")
    sees(page, "Final until today 12:30")
    fits(page)
    page.get_by_role("link", name="See the alarm").click()
    expect(card(page, "Now")).to_contain_text("0.9 kW short<i>it</i> is short.")
    fits(page)


def test_prices_are_pasted_and_no_number_is_misread(open_office, log_in):
    office = open_office(day_ahead={})
    page = log_in(office, "engineer", 1200)
    visit(page, "Orders")
    for kind, columns, key, sent in [
        ("market", {"Market price": "85,5\n\u22123,125\n"}, "price_eur_kwh", [0.0855, -0.003125]),
        ("prices", {"Buying price": "0,25;1,250", "Selling price": "0.1, 0.2"}, "buy_eur_kwh", [0.25, 1.25]),
    ]:
        page.get_by_label("Type", exact=True).select_option(kind)
        fill(page, columns)
        press(page, "Send the order")
        sees(page, "Taken in." if kind == "market" else "Sent to")
        assert last_order(office, key, "start") == [sent, NOON + 12 * 3600]
    fits(page)

    refused = (
        "1,2,3",
        "1.234,5",
        "1,234.5",
        "1 234,5",
        "1.500",
        "1\n\n2",
        "\n1",
        "1\t2\n3\t4",
        "1e3",
        "5 kW",
        "1;;2",
    )
    read = {
        "0,125": [0.125],
        "-,5": [-0.5],
        "1.5 2.5": [1.5, 2.5],
        "1,5\t2": [1.5, 2],
        "1,500;2,5": [1.5, 2.5],
    }
    script = """async (texts) => {
        const { series } = await import("/static/numbers.js");
        return texts.map((text) => { try { return series(text); } catch (error) { return error.name; } });
    }"""
    assert page.evaluate(script, [*refused, *read]) == ["RangeError"] * len(refused) + list(read.values())


def test_a_member_joins_and_leaves_and_their_box_is_replaced_and_revoked(open_office, log_in):
    office = open_office()
    page = log_in(office, "engineer")
    visit(page, "Members")
    page.get_by_text("Add a member").click()
    fill(page, {"Member id": "m-101", "Name": "<b>Flat 1</b>"})
    press(page, "Add the member")
    fill(page, {"Box id": "home-17"})
    press(page, "Add and invite")
    with page.expect_download() as file:
        page.get_by_role("link", name="Download osb.txt").click()
    assert file.value.path().read_text().startswith("name = home-17\ntoken = ")
    fits(page)
    press(page, "Done")

    page.get_by_role("link", name="home-17").click()
    page.get_by_text("Replace it with a new box").click()
    fill(page, {"The new box\u2019s id": "home-18"})
    press(page, "Replace the box", "Replace", "Done")
    expect(page.get_by_role("heading", level=1)).to_have_text("Box home-18")
    press(page, "Revoke", "Revoke")
    sees(page, "not invited")
    page.get_by_text("Change its member or connection").click()
    fill(page, {"Member id": ""})
    press(page, "Change it", "Give it")
    expect(page.get_by_text("nobody", exact=True)).to_be_visible()
    fits(page)
    visit(page, "Members")
    page.get_by_role("searchbox").fill("home-18")
    expect(page.locator("tbody tr")).to_contain_text(["<b>Flat 1</b>"])
    page.get_by_role("link", name="m-101").click()
    page.get_by_text("When they have left").click()
    office.pool.time += 86_400
    press(page, "Erase this member", "Erase")
    sees(page, "Only the ledger and the statements are kept")

    visit(page, "People")
    fill(page, {"Name": "treasurer"})
    press(page, "Add the person")
    login = {
        "name": "treasurer",
        "password": office.password,
        "code": page.locator("dialog pre").inner_text(),
    }
    assert office.client()("session", login) == ""
    press(page, "Done")
    press(page, "Retire", "Retire")
    sees(page, "operator can no longer log in")
    visit(page, "Log")
    expect(page.get_by_role("row").filter(has_text="revoked a box").first).to_contain_text("engineer")


def test_the_treasurer_decides_reports_and_makes_a_run(open_office, log_in):
    office = open_office(homes="abcd")
    office.deliver(boasting="bcd")
    page = log_in(office, "treasurer")
    visit(page, "Reports")
    sees(page, "<b>never</b>")
    page.get_by_text("Evidence").first.click()
    fits(page)
    page.get_by_role("button", name="Refuse d, today 12:15").dblclick()
    sees(page, "Refused 1 report.")
    page.get_by_label("Kind").select_option("unsent")
    press(page, "Accept all 2", "Accept")
    sees(page, "Accepted 2 reports.")

    rows = "".join(f"{iso(NOON + 900 * slot)},0,0.375\n" for slot in range(-8, 8))
    file = {
        "name": "grid.csv",
        "mimeType": "text/csv",
        "buffer": f"time,import kWh,export kWh\n{rows}".encode(),
    }
    page.get_by_label("File", exact=True).set_input_files(file)
    press(page, "Check the reports")
    page.get_by_label("The box, if it names no connection").fill("a")
    press(page, "Check the reports")
    sees(page, "1 reports agree")

    visit(page, "Runs")
    fill(
        page,
        {"Amount, EUR": "12,50", "For deliveries up to": "2026-02-10", "Up to and including": "2026-02-10"},
    )
    press(page, "Enter the revenue", "Enter it")
    sees(page, "Entered 12.50")
    press(page, "Preview")
    press(page, "Make this run", "Make the run")
    sees(page, "pays 0.24 EUR to 3 members")
    fits(page)
    page.get_by_role("link", name="Run 1").first.click()
    with page.expect_download() as file:
        page.get_by_role("link", name="CSV of b").click()
    assert "accepted by treasurer" in file.value.path().read_text()
    fits(page)

    page.get_by_role("link", name="b", exact=True).click()
    page.get_by_text("Enter a correction").click()
    fill(page, {"Amount, EUR": "-0,05", "Reason": "paid too much"})
    press(page, "Enter the correction", "Enter it")
    sees(page, "The next run has \u22120.05 EUR, entered by treasurer: paid too much")

    page.get_by_role("link", name="b", exact=True).click()
    fill(page, {"A time in the quarter hour": "2026-02-10T12:20"})
    press(page, "Trace")
    sees(page, "0.075 EUR to b for delivery")
    office.do(lambda pool: pool.books.put("restored", "2026-02-09"))
    visit(page, "Runs")
    press(page, "They are all there", "Every run is there")
    expect(page.get_by_text("These books are a backup")).to_be_hidden()

    office.do(lambda pool: pool.books.put("leader", "http://127.0.0.1:1/"))
    office.lead(False)
    page.reload()
    visit(page, "Orders")
    expect(page.get_by_role("link", name="http://127.0.0.1:1/")).to_be_visible()
