import re
from urllib.error import HTTPError
from urllib.request import Request

import pytest
from playwright.sync_api import expect

from tests.support.processes import fetch


def test_a_visitor_sends_an_activation_and_sees_it_kept(open_page, start_demo):
    url = (demo := start_demo(60)).url
    with pytest.raises(HTTPError, match="403"):
        fetch(Request(url + "demo/up", method="POST", headers={"Origin": "http://other.example"}))

    page = open_page(url)
    page.get_by_role("button", name="Use less power").click()
    expect(page.locator("#doing")).to_contain_text("Helping the grid: using less power")
    expect(page.locator("#panel li")).to_contain_text(
        re.compile(r"delivered \d+ of \d+ Wh \((100|[89]\d)%\)")
    )
    page.close()
    demo.terminate()
    assert demo.communicate(timeout=30) == ("", "")
    assert demo.returncode == 0
