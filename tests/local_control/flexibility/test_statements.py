"""The commands about the cooperative's books: receipt, resend and statement."""

import json

import pytest

from local_control.flexibility.statements import KEPT_STATEMENTS
from local_control.inbox import Delivery
from tests.support.bench import DAY_S, START, Bench, home_without, iso
from tests.support.reports import statement

RECEIPT = {"type": "receipt", "id": "r", "reports": ["2026-01-15T07:00:00+01:00"]}


@pytest.fixture
def bench():
    bench = Bench(home_without("heat_pump", "hot_water"))
    bench.step()
    return bench


def hear(bench, *inbox):
    bench.inbox += inbox
    return bench.step(0)


def kept(bench):
    bench.restart()
    return [(each.member, each.run) for each in bench.gateway.statements]


def test_the_status_names_the_features_online_and_offline(bench):
    bench.restart(cleanly=True)
    assert {(each.online, *each.features) for each in bench.messages["status"]} == {
        (online, "receipt", "resend", "statement") for online in (True, False)
    }


def test_a_receipt_names_instants_and_costs_no_ack_and_no_row(bench):
    for _ in range(2):
        answer = hear(bench, RECEIPT)
        assert (answer.errands.confirmed, answer.outbox, answer.records) == ({1768456800}, [], [])


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        (RECEIPT | {"reports": ["2026-01-15T06:00:00Z", "noon"]}, "reports[1]: must be an ISO 8601 time"),
        (Delivery(json.dumps(RECEIPT).encode(), retained=True), "a command must not be retained"),
    ],
)
def test_a_bad_receipt_is_rejected_and_confirms_nothing(bench, item, cause):
    assert hear(bench, item).errands.confirmed == set()
    assert bench.messages["ack"][-1].reason.startswith(cause)


def test_resends_start_at_the_earliest_slot_and_a_repeat_has_no_effect(bench):
    asked = [{"type": "resend", "id": f"s{n}", "since": iso(START + n)} for n in (100, 5000)]
    assert hear(bench, *asked, {"type": "refresh", "id": "replan"}).errands.resend_from == START
    assert hear(bench, *asked).errands.resend_from is None
    assert [ack.status for ack in bench.messages["ack"]] == ["accepted"] * 5


def test_statements_are_kept_by_run_replaced_and_bounded(bench):
    hear(bench, statement(2), statement(1), statement(2, id="reissued", paid_eur=2.0))
    repeated = hear(bench, statement(2))
    assert (repeated.records, repeated.errands.if_stored) == ([], repeated.outbox)
    assert kept(bench) == [("jansen", 2), ("jansen", 1)]
    assert bench.gateway.statements[0].paid_eur == 2
    hear(bench, *map(statement, range(3, 101)))
    assert [run for _, run in kept(bench)] == list(range(100, 100 - KEPT_STATEMENTS, -1))


@pytest.mark.parametrize("order", [1, -1])
def test_whoever_moves_in_sees_nothing_of_those_who_left(bench, order):
    leaving = statement(3, end=iso(START + 2.5 * DAY_S))
    hear(bench, statement(1), *[leaving, statement(3, "garcia")][::order], statement(2))
    assert kept(bench) == [("garcia", 3)]
    assert "jansen" not in json.dumps(bench.saved["state"])
    assert {ack.status for ack in bench.messages["ack"]} == {"accepted"}
