"""Looking at a page in Chromium."""

import re

from axe_playwright_python.sync_playwright import Axe


def violations(page):
    return [(each["id"], each["nodes"][0]["html"]) for each in Axe().run(page).response["violations"]]


def card(page, title):
    return page.locator(".card", has=page.get_by_role("heading", name=title, exact=True))


def fits(page):
    """It is no wider than the screen, has no gap in its words, and is accessible."""
    where = page.url, page.evaluate("document.documentElement.lang")
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"], where
    assert not re.search(r"undefined|NaN|null|\{\w+\}", page.locator("main").inner_text()), where
    assert violations(page) == [], where
