"""The congestion points and the prequalification's standing, by the API and in Chromium."""

from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import card, fits
from tests.support.pool import NOON

MARKUP = "<img src=x>"


def rows(page, title):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.replace(/\\s+/g, ' ').trim()))"
    return card(page, title).locator("tbody tr").evaluate_all(cells)


def chart_ticks(page, times):
    """Those on the clock of a new chart, which has a point at each of the times."""
    drawn = """async (times) => {
        const { chart } = await import("/static/chart.js");
        const ticks = new Set(), xText = (time) => String(ticks.add(time).size);
        const made = chart("One", [{ label: "One", colour: "grid" }], { unit: String, xText });
        document.body.append(made);
        made.update([times, times.map(() => 1)]);
        await new Promise(requestAnimationFrame);
        made.remove();
        return [...ticks];
    }"""
    return page.evaluate(drawn, times)


def test_any_worker_gives_a_points_days(open_office):
    office = open_office(authority=False, street={})
    office.lead(False)
    (point,) = office.program("congestion")["points"]
    assert [(day["day"], day["colour"]) for day in point["days"]] == [
        *(("2026-02-10", "green"), ("2026-02-11", "green"))
    ]
    (day,) = office.program("congestion?group=street&day=2026-03-29")["points"][0]["days"]
    assert (day["start"], len(day["asked_w"])) == ("2026-03-28T23:00:00Z", 92)
    assert office.program("congestion?group=lane")["status"] == 404
    assert office.program("congestion?day=9999-12-31")["status"] == 422


@pytest.mark.cooperative
def test_a_point_from_its_order_to_a_dispute_and_through_a_day_of_100_slots(open_office, log_in):
    eve = datetime.fromisoformat("2026-10-24T12:00+02:00").timestamp()
    office = open_office(authority=False, time=eve, street={"unsolicited_limits": True})

    def trade(street):
        street.tell(order := street.order_of(street.offered(), order_reference=MARKUP))
        street.live(65 * 60)
        street.tell(street.settlement(street.item(order, 7000)))
        street.reachable = False
        street.tell(street.limit({9: 7000, 13: 8000, 100: 8500}, street.tomorrow))
        return order

    order = office.do(trade)
    page = log_in(office, "engineer")
    assert (chart_ticks(page, []), chart_ticks(page, [NOON])) == ([], [NOON - 300, NOON, NOON + 300])
    page.get_by_role("navigation").get_by_role("link", name="Grid").click()
    expect(card(page, "Orders")).to_contain_text(MARKUP)
    assert rows(page, "Congestion points")[0][1:] == [
        *("amber The grid operator has ordered.", "red The grid operator has imposed a limit.")
    ]
    slots = rows(page, "By slot, in kW")
    assert slots[0][:5] == ["51", "12:30", *["\N{MINUS SIGN}3.00"] * 3]
    assert float(slots[1][5].replace("\N{MINUS SIGN}", "-")) == pytest.approx(-3, abs=0.25)
    ((_, _, price, _, verdict),) = rows(page, "Orders")
    assert float(price.removesuffix(" EUR")) == float(order.price)
    assert verdict.startswith("disputed The operator states")
    assert "ActualPower is 7000 W" in verdict
    assert rows(page, "Settlements in dispute")[0][2:] == [MARKUP, verdict]
    assert rows(page, "Messages that wait")[0][1:] == [
        "grid.example",
        "FlexOrderResponse",
        "not yet delivered",
    ]
    expect(card(page, "One day").locator("canvas")).to_be_visible()
    assert page.locator("main img").count() == 0
    fits(page)

    page.get_by_role("button", name="red: show street").click()
    expect(card(page, "Orders")).to_contain_text("An imposed limit")
    assert [[*row[:2], row[-1]] for row in rows(page, "By slot, in kW")] == [
        *(["9", "02:00 CEST", "7.00"], ["13", "02:00 CET", "8.00"], ["100", "23:45 CET", "8.50"])
    ]
    page.emulate_media(color_scheme="dark")
    fits(page)
    page.get_by_role("button", name="The day after").click()
    expect(card(page, "One day")).to_contain_text("greenNothing is asked.")
    expect(card(page, "Orders")).to_be_hidden()
    page.get_by_label("Day", exact=True).fill("")
    expect(page.get_by_text("Day: fill this in.")).to_be_visible()


@pytest.mark.cooperative
def test_limits_on_a_day_of_92_slots(open_office, log_in):
    eve = datetime.fromisoformat("2026-03-28T12:00+01:00").timestamp()
    office = open_office(authority=False, time=eve, street={"orders": "limits"})
    office.do(lambda street: street.offered(start=8, min_w=0, max_w=6000, day=street.tomorrow))
    page = log_in(office, "engineer")
    page.get_by_role("navigation").get_by_role("link", name="Grid").click()
    page.get_by_label("Day", exact=True).fill("2026-03-29")
    expect(card(page, "One day")).to_contain_text("Each power is a limit")
    expect(card(page, "One day")).to_contain_text("The grid operator is asking, and has an offer.")
    assert [row[:4] for row in rows(page, "By slot, in kW")] == [
        *(["8", "01:45 CET", "6.00", "6.00"], ["9", "03:00 CEST", "6.00", "6.00"])
    ]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.cooperative
def test_with_no_point_there_is_no_grid_and_the_prequalification_stands_with_the_bids(open_office, log_in):
    office = open_office(authority=False)
    page = log_in(office, "engineer")
    expect(page.get_by_role("navigation")).not_to_contain_text("Grid")
    page.get_by_role("navigation").get_by_role("link", name="Bids").click()
    expect(card(page, "Prequalification")).to_contain_text("None is recorded")

    def record(pool):
        figures = "--product afrr --up-w 3000 --down-w 2500 --rise-s 12 --duration-s 1800 --tested 2020-03-01"
        pool.osb("prequalification", *figures.split())
        pool.run(60, 30)

    office.do(record)
    page.reload()
    expect(card(page, "Prequalification")).to_contain_text("The test of 2020-03-01 held until 2023-03-01.")
    expect(page.locator("#alarm")).to_contain_text("A new prequalification is due")
    assert rows(page, "Prequalification")[0] == ["Then", "2", "4 kW", "8 kW"]
    fits(page)
