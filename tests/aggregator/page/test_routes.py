"""The API of the engineer's and the treasurer's work."""

import threading
from concurrent.futures import ThreadPoolExecutor

from aggregator.alarms import Trouble
from aggregator.authority.register import Register
from aggregator.page import reports
from aggregator.settlement import payments
from local_control.vocabulary import iso
from tests.support.pool import NOON

TOMORROW = {"before": "2026-02-11"}


def states(office):
    return [each[:2] for each in Register(office.authority).members()]


def test_a_box_is_given_invited_replaced_and_revoked(office):
    engineer = office.person("engineer")
    assert engineer("members", {"id": "m-101", "name": "Flat 1"}) == {"id": "m-101"}
    assert "is taken" in engineer("members", {"id": "m-101", "name": "Flat 2"})["detail"]
    assert engineer("boxes/a/member", {"member": "m-101", "connection": "871"}, "PUT") == {}
    lines = engineer("boxes/a/invite", {})["invitation"].splitlines()
    assert [line.split(" = ")[0] for line in lines] == ["name", "token", "code"]
    assert [each["box"] for each in engineer("boxes?only=invited")["items"]] == ["a"]

    replaced = engineer("boxes/a/replace", {"new": "c"})
    assert (replaced["invitation"].splitlines()[0], replaced["revoked"]) == ("name = c", True)
    assert states(office) == [("c", "invited")]
    assert [engineer("boxes/c")[key] for key in ("member", "connection", "home")] == ["m-101", "871", None]
    assert "is the box of the member m-101" in engineer("boxes/b/replace", {"new": "c"})["detail"]
    assert engineer("boxes/c/revoke", {}) == {}
    assert engineer("boxes/c/revoke", {})["status"] == 422
    assert [each[1:] for each in office.log("engineer+box")] == [
        *(("box", "a is m-101's from 2026-02-10"), ("box", "c replaces a")),
        *((f"{done} a box", box) for done in ("invited", "revoked") for box in "ac"),
    ]
    assert "still has the box" in engineer("members/m-101", method="DELETE")["detail"]


def test_an_operator_is_neither_listed_nor_revoked(open_office, tmp_path):
    office = open_office()
    Register(office.authority).operator("pool", tmp_path)
    for name in "operator:pool", "operator%3Apool":
        assert office.program(f"boxes/{name}/revoke", {})["status"] == 404
    assert office.program("boxes/a/replace", {"new": "operator:pool"})["status"] == 422
    assert office.program("boxes?search=operator")["items"] == []
    assert states(office) == [("operator:pool", "enrolled")]


def test_with_no_authority_the_page_says_so_and_only_the_books_change(open_office):
    program = open_office(authority=False).program
    refusal = program("boxes/a/invite", {})
    assert (refusal["status"], refusal["detail"].split()[0]) == (409, "pool.authority")
    assert program("boxes/a/replace", {"new": "c"}) == {"box": "c", "invitation": None, "revoked": False}


def test_an_authority_that_cannot_be_opened_leaves_the_box_in_its_place(open_office):
    office = open_office()
    (office.authority / "register.sqlite").unlink()
    assert "holds no authority" in office.program("boxes/a/replace", {"new": "c"})["detail"]
    listed = office.program("boxes")
    assert (listed["total"], "holds no authority" in listed["authority_trouble"]) == (2, True)


def test_long_lists_are_searched_and_turned_over(office):
    def fill(pool):
        pool.books.many(
            "INSERT INTO members VALUES (?, ?, '', NULL)", [(f"m-{n}", f"Étage {n}") for n in range(120)]
        )
        for number in range(60):
            pool.books.log(number, "Treasurer", "tried", f"{number}%")
        pool.books.log(99, "Treasurer", "tried", "500")

    office.do(fill)
    last = office.program("members?search=%C3%A9tage&offset=100")
    assert (len(last["items"]), last["total"], last["more"]) == (20, 120, False)
    first, second = (office.program(f"log?search=treasurer+%25&offset={offset}") for offset in (0, 50))
    assert (first["items"][0]["detail"], first["more"], len(second["items"])) == ("59%", True, 10)
    for wrong in (
        "log?offset=-1",
        "log?search=%00",
        "members?offset=x",
        "boxes?only=x",
        "boxes/a/trace?time=1",
    ):
        assert office.program(wrong)["status"] == 422, wrong


def test_orders_bids_and_alarms(database, open_office):
    office = open_office(afrr={"gate_s": 0, "step_w": 100})
    office.do(lambda pool: pool.run(1000, 20))
    engineer, now = office.person("engineer"), office.pool.time
    first, *_, last = (bids := engineer("bids"))["slots"]
    assert (first["final"], last["final"], first["down_w"] > 0) == (True, False, True)
    assert engineer(f"bids/{bids['files'][0]}").startswith("period,start,up_mw")
    assert engineer("bids/..%2Faccess.json")["status"] == 404

    cap = {"type": "cap", "id": "c", "max_import_w": 0, "start": iso(now), "end": iso(now + 600)}
    assert engineer("order", cap)["shortfall_w"] > 0
    assert office.program("order", {"type": "cancel", "id": "d", "target": "c"})["status"] == "accepted"
    given = engineer("orders")["items"]
    assert [(each["id"], each["by"]) for each in given] == [("d", "API key"), ("c", "engineer")]
    assert (given[1]["live"], bool(given[1]["remark"])) == (False, True)
    for client in engineer, office.program:
        client("setpoint", {"up_w": 100})
    assert office.log("setpoint") == [("engineer", "setpoint", "100 W up, 0 W down")]

    for kind, trouble, time in ("x", Trouble("one"), 1), ("y", Trouble("two"), 2), ("y", None, 3):
        office.do(lambda pool, a=(kind, trouble, time): pool.controller.alarms.set(*a))
    alarms = engineer("alarms")["items"]
    assert [(each["text"], each["ended"]) for each in alarms] == [("one", None), ("two", iso(3))]


def test_a_day_ahead_bid_is_final_after_its_gate(open_office):
    office = open_office(time=NOON - 120, day_ahead={})
    assert {(each["power_w"], each["final"]) for each in office.program("bids")["slots"]} == {(1000, False)}
    office.pool.time = NOON
    assert [each["final"] for each in office.program("bids")["slots"]] == [True] * 96


def test_from_a_doubted_report_to_a_statement(database, open_office, monkeypatch):
    monkeypatch.setattr(reports, "BATCH", 1)
    office = open_office(homes="abc")
    office.deliver(boasting="bc")
    treasurer = office.person()
    waiting = treasurer("reports?box=b")
    assert (waiting["counts"], waiting["total"]) == ({"unsent": 2}, 1)
    assert treasurer("reports/decide", {"accept": True})["status"] == 422
    assert treasurer("reports/decide", {"accept": True, "kind": "unsent", "count": 1})["status"] == 409
    assert treasurer("reports/decide", {"accept": True, "kind": "unsent", "count": 2}) == {"decided": 2}

    assert treasurer("members/a", {"name": "=Flat 1"}, "PUT") == {"id": "a"}
    for wrong in "1,5", "1e3", 1.5, "0":
        assert treasurer("members/a/corrections", {"eur": wrong, "note": "why"})["status"] == 422
    assert treasurer("members/a/corrections", {"eur": "-1.50", "note": "why"}) == {}
    assert treasurer("members/a")["corrections"] == [{"eur": -1.5, "note": "entered by treasurer: why"}]
    assert treasurer("revenue", {"day": "2026-02-10", "eur": "12.50"}) == {}
    preview = treasurer("runs/preview", TOMORROW)
    assert preview["pay_eur_by_member"] == {"a": -1.42, "b": 0.08, "c": 0.08}
    assert treasurer("runs")["items"] == []

    (run,) = treasurer("runs", TOMORROW)["runs"]
    assert (run["by"], run["pay_eur"], run["revenue_eur"]) == ("treasurer", preview["pay_eur"], 12.5)
    assert treasurer("runs", TOMORROW)["runs"] == []
    filed = office.folder / "statements/run-1"
    assert treasurer("runs/1/totals.csv") == (filed / "totals.csv").read_text()
    assert treasurer("runs/1/statements/b.csv") == (filed / "members/b.csv").read_text()
    assert treasurer("runs/1/payments.csv").splitlines()[1:3] == ["a,'=Flat 1,,-1.42", "b,,,0.08"]
    assert [each["member"] for each in treasurer("runs/1/statements?search=flat")["items"]] == ["a"]
    assert treasurer("runs/1/reissue", {})["folder"].endswith("reissued/run-1")
    assert treasurer("runs/2/totals.csv")["status"] == 404
    (paid,) = treasurer(f"boxes/b/trace?time={waiting['items'][0]['start']}")["paid"]
    assert (paid["run"], paid["note"]) == (1, "accepted by treasurer")


def test_restored_books_make_no_run_until_a_person_vouches(office):
    office.do(lambda pool: pool.books.put("restored", "2026-02-09"))
    assert (office.program("runs")["restored"], office.program("runs", {})["status"]) == ("2026-02-09", 422)
    assert office.person()("runs/after-restore", {}) == {}
    assert office.program("runs", {})["runs"] == []
    assert office.log("restore") == [("treasurer", "confirmed a restore", "")]


def test_a_meter_file_is_larger_than_an_order_and_has_its_own_limit(office, monkeypatch):
    office.deliver()
    rows = "".join(f"{iso(NOON + 900 * slot)},0.125\n" for slot in range(-3000, 8))
    file = f"time,import kWh\n{rows}".encode()
    assert office.program("order", file)["status"] == 413
    assert office.program("meter?name=grid.csv", file)["detail"].startswith("grid.csv: has no column")
    assert "1 now wait for a decision" in office.person()("meter?box=a", file)["outcome"]
    assert office.log("meter") == [("treasurer", "meter file", "1 boxes, 1 reports in doubt")]
    monkeypatch.setattr(reports, "MAX_METER_BYTES", 1000)
    assert office.program("meter?box=a", file[:2000])["status"] == 413


def test_a_setpoint_does_not_wait_for_the_books(open_office, monkeypatch):
    office, began, go_on = open_office(afrr={}), threading.Event(), threading.Event()

    def slowly(books, *_):
        with payments.settling(books):
            began.set()
            return {"waited": go_on.wait(20)}

    monkeypatch.setattr(payments, "preview", slowly)
    with ThreadPoolExecutor() as threads:
        preview = threads.submit(office.program, "runs/preview", {})
        assert began.wait(20)
        assert "clipped" in office.program("setpoint", {"up_w": 100})
        assert office.program("runs", {})["status"] == 409
        go_on.set()
        assert preview.result() == {"waited": True}
