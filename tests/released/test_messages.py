"""Released MQTT messages are understood, and ours still hold all that a released peer reads."""

import json
from contextlib import closing
from functools import partial

import pytest

from agent.config import load_config
from agent.storage.store import Store
from aggregator.orders import ORDER, SETPOINT, read
from aggregator.settings import load_settings
from local_control.gateway import Gateway
from local_control.inbox import Delivery
from local_control.vocabulary import SLOT_S
from tests.support.bench import START, Bench
from tests.support.pool import NOON, PaperHome, PaperPool


@pytest.fixture
def sample(released):
    return lambda name: (released / f"messages/{name}.json").read_bytes()


def shape(value):
    """Its keys and the types under them."""
    if isinstance(value, dict):
        return {(key, each) for key, inner in value.items() for each in shape(inner)}
    if isinstance(value, list):
        return {list, *(each for inner in value for each in shape(inner))}
    return {type(value)}


def test_a_box_accepts_each_released_command(released, sample):
    with closing(Store(released / "state")) as store:
        gateway = store.resume(partial(Gateway, load_config(released / "config/home.toml").home))
    kinds = "activate", "droop", "cap", "cancel", "prices", "weather", "refresh"
    commands = [json.loads(sample(f"command-{kind}")) | {"id": f"new-{kind}"} for kind in kinds]
    answer = gateway.step(START + 24, {}, [Delivery(json.dumps(each).encode()) for each in commands])
    assert [(m.id, m.reason) for m in answer.outbox if m.topic == "ack"] == [
        (c["id"], None) for c in commands
    ]


def test_a_box_sends_every_released_field_with_the_same_type(sample):
    bench = Bench.learned()
    bench.send("activate", offer="none", start=bench.time, end=bench.time + 60, up=1)
    bench.activate(bench.time, down=0.5)
    bench.run(SLOT_S + 60)
    sent = {topic: messages[-1] for topic, messages in bench.messages.items()}
    for name, message in (sent | {"ack-rejected": bench.messages["ack"][-2]}).items():
        assert shape(json.loads(sample(name))) <= shape(json.loads(message.model_dump_json())), name
    assert sent.keys() >= {"status", "offer", "telemetry", "ack", "report"}


def test_the_aggregator_takes_each_message_of_a_released_box(sample):
    pool = PaperPool({}, time=START + 20)
    for topic in "status", "offer", "telemetry", "ack", "report":
        pool.say("home-17", topic, sample(topic))
    homes, offer = pool.controller.pool, json.loads(sample("offer"))
    assert homes.concerns(0, pool.time) == []
    assert (homes.members[0].offer, homes.members[0].version) == (offer["id"], "0.1.0")
    assert homes.row(0, int(START // SLOT_S))[0] == offer["baseline_w"][0]
    assert homes.power_w[0] == json.loads(sample("telemetry"))["power_w"]
    assert homes.requested_wh[0] == json.loads(sample("report"))["requested_wh"]["down"]
    pool.say("home-17", "ack", sample("ack-rejected"))
    assert homes.concerns(0, pool.time) == ["refused a command: offer: unknown, or all its slots have passed"]


def test_the_aggregator_takes_each_released_order_and_commands_in_the_released_form(released, sample):
    home, evening = PaperHome(), NOON + 7 * 3600
    pool = PaperPool({"home-17": home, "home-18": PaperHome()}, time=evening)
    pool.settings = load_settings(released / "pool.toml")
    pool.restart()
    kinds = "activate", "droop", "cap", "prices", "weather", "cancel"
    answers = [pool.controller.take(read(ORDER, sample(f"pool-order-{kind}")), pool.time) for kind in kinds]
    assert json.loads(sample("pool-answer")).items() <= answers[0].items()
    assert pool.controller.follow(read(SETPOINT, sample("pool-setpoint")), pool.time)["clipped"]
    assert json.loads(sample("pool-state")).keys() <= pool.controller.state(pool.time).keys()
    pool.run(4)
    assert [command["type"] for command in home.heard] == list(kinds)
    for command in home.heard:
        needed = json.loads(sample(f"command-{command['type']}")).keys() - {"down", "max_export_w"}
        assert needed <= command.keys()

    market = PaperPool({}, time=evening, day_ahead={})
    assert market.controller.take(read(ORDER, sample("pool-order-market")), evening)["status"] == "accepted"
