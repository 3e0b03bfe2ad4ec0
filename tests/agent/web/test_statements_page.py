"""A statement, from the broker to the household's phone."""

import json

from playwright.sync_api import expect

from agent.web.auth import LOCALES
from tests.support.browser import card, fits
from tests.support.mqtt_home import PREFIX, config
from tests.support.processes import api
from tests.support.reports import statement

SAYS = {
    "nl-NL": ["€ 1,23 en 0,8 cent", "De resterende 0,9 cent gaat niet verloren"],
    "es-ES": ["1,23 € y 0,8 céntimos", "Los 0,9 céntimos restantes no se pierden"],
    "en-GB": [
        "Paid€1.23",
        "€1.23 and 0.8 cent",
        "0.1 cent was left over",
        "The remaining 0.9 cent is not lost",
    ],
}


def test_statements_are_shown_in_every_language_and_deleted_with_the_data(
    broker, peer, start_agent, open_page
):
    agent = start_agent(config(broker.url))
    peer.latest(PREFIX + "status")
    assert api(agent.url, "statements") == {"member": None, "statements": []}
    tiny = statement(2, earned_eur=0.001, paid_eur=0, carried_eur=0.001)
    for each in statement(1, "garcia"), tiny, statement(3, carried_eur=0.009):
        peer.publish(PREFIX + "command", each)
    peer.latest(PREFIX + "ack", lambda ack: ack == {"id": "jansen-3", "status": "accepted"})
    assert [each["run"] for each in api(agent.url, "statements")["statements"]] == [3, 2]

    for locale, texts in SAYS.items():
        words = json.loads((LOCALES / f"{locale[:2]}.json").read_text())
        page = open_page(agent.url + "#results", 360, locale=locale)
        paid = card(page, words["paid.title"])
        for text in texts:
            expect(paid).to_contain_text(text)
        paid.get_by_text(words["paid.earlier"]).click()
        expect(paid.locator("tbody tr")).to_have_count(1)
        assert paid.evaluate("(card) => card.scrollWidth <= card.clientWidth")
    fits(page)

    page.get_by_role("button", name="Delete my data").click()
    page.get_by_role("dialog").get_by_role("button", name="Delete my data").click()
    expect(paid).to_have_count(0)
    assert api(agent.url, "statements")["statements"] == []
