import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from local_control.inbox import Delivery, parse_command
from local_control.messages import COMMANDS, MAX_COMMAND_BYTES
from tests.support.bench import DAY_S, START, Bench, home_without, iso

ACTIVATE = {"type": "activate", "start": iso(START), "end": iso(START + 900), "up": 1}
PRICES = {"type": "prices", "start": iso(START), "step_s": 900, "buy_eur_kwh": [0.3], "sell_eur_kwh": [0.1]}


@pytest.fixture
def bench():
    bench = Bench(home_without("heat_pump", "hot_water"))
    bench.step()
    return bench


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (ACTIVATE | {"down": 0.5}, "not both"),
        (ACTIVATE | {"up": None}, "give up or down"),
        (ACTIVATE | {"up": 1.5}, "up: should be less than or equal to 1"),
        (ACTIVATE | {"up": "1"}, "up: should be a valid number"),
        (ACTIVATE | {"offer": "other"}, "offer: unknown"),
        (ACTIVATE | {"end": iso(START + 30)}, "end: has already passed"),
        (ACTIVATE | {"end": iso(START - 30)}, "end must be after start"),
        (ACTIVATE | {"end": iso(START + 5 * DAY_S)}, "within the offer"),
        (ACTIVATE | {"start": "2026-02-10T03:00:00"}, "start: must be an ISO 8601 time with an offset"),
        (PRICES | {"buy_eur_kwh": [0.3, float("nan")]}, "buy_eur_kwh[1]: should be a finite number"),
        (PRICES | {"buy_eur_kwh": [0.3, 0.2]}, "equally long"),
        (PRICES | {"start": iso(START - 30 * DAY_S)}, "covers nothing"),
        (PRICES | {"padding": "x" * MAX_COMMAND_BYTES}, f"the limit is {MAX_COMMAND_BYTES}"),
        ({"type": "cancel", "target": "nothing"}, "target: no accepted"),
        ({"type": "droop"}, "start: Field required"),
        (
            {"type": "cap", "start": "2026-02-10T04:00:00Z", "end": "2026-02-10T05:00:00Z"},
            "give max_import_w",
        ),
        ({"type": "dance"}, "type: must be one of"),
        ({"type": ["refresh"]}, "type: must be one of"),
    ],
)
def test_a_bad_command_is_rejected_with_the_reason_and_changes_nothing(bench, command, reason):
    target = bench.gateway.target
    bench.inbox.append({"id": "bad", "offer": bench.offer.id} | command)
    answer = bench.step(0)
    (ack,) = answer.outbox
    assert (ack.id, ack.status) == ("bad", "rejected")
    assert reason in ack.reason
    assert bench.gateway.target == target
    assert [record.table for record in answer.records] == ["commands"]


@pytest.mark.parametrize(
    "item",
    [
        [],
        "text",
        None,
        {"type": "refresh"},
        {"type": "refresh", "id": 7},
        {"type": "refresh", "id": "x" * 200},
    ]
    + [Delivery(payload) for payload in (b"", b"\xff\xfe", b"{", b"[" * 50_000, b" " * 70_000)],
)
def test_an_unreadable_id_is_answered_with_null(bench, item):
    bench.inbox.append(item)
    (ack,) = bench.step(0).outbox
    assert json.loads(ack.model_dump_json()) == {"id": None, "status": "rejected", "reason": ack.reason}
    assert ack.reason


def test_a_retained_command_is_rejected(bench):
    bench.inbox.append(Delivery(b'{"type": "refresh", "id": "r"}', retained=True))
    assert "retained" in bench.step(0).outbox[0].reason


def test_unknown_fields_are_ignored(bench):
    assert bench.send("refresh", colour="green").status == "accepted"


def test_a_repeated_id_gets_the_same_ack_and_no_second_effect_even_after_a_restart(bench):
    first = bench.activate(START, id="once", up=1.0)
    bench.send("cancel", target="once")
    bench.restart()
    bench.step()
    assert bench.activate(START, id="once", up=1.0) == first
    assert bench.gateway.target.direction == 0


def test_a_household_that_has_opted_out_takes_no_activation():
    bench = Bench(home_without(participating=False))
    bench.step()
    assert "opted out" in bench.activate(START, up=1.0).reason
    assert not bench.messages["status"][-1].participating


_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text() | st.just(iso(START)),
    st.lists,
    max_leaves=4,
)
_fields = sorted({field for shape in COMMANDS.values() for field in shape.model_fields})


@given(st.sampled_from(sorted(COMMANDS)), st.dictionaries(st.sampled_from(_fields), _values))
def test_any_json_is_either_a_command_or_refused(kind, fields):
    letter = parse_command(Delivery(json.dumps({"type": kind, "id": "x"} | fields).encode()))
    assert (letter.command is None) == bool(letter.refusal)
