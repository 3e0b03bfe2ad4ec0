"""`osb aggregator run` as a process, with real gateways and Mosquitto."""

import time

import pytest

from aggregator.books import Books
from local_control.vocabulary import SLOT_S, iso
from tests.support.cooperative import Cooperative
from tests.support.mqtt_home import MqttHome, config
from tests.support.pool import offer, report
from tests.support.processes import Agent, api, osb, wait_for

KEY = "k" * 24
AUTHORISED = {"Authorization": f"Bearer {KEY}"}


@pytest.fixture
def start_aggregator(tmp_path, cleanup):
    def start(broker, name="oak", more=""):
        (folder := tmp_path / name).mkdir(exist_ok=True)
        settings = f'[web]\nlisten = "127.0.0.1:0"\napi_key = "{KEY}"\n[broker]\n{broker}\n'
        settings += f'[pool]\nname = "{name}"\ntimezone = "Europe/Amsterdam"\n{more}'
        running = Agent(folder, settings, "aggregator", "run")
        cleanup(lambda: print(running.log))
        cleanup(running.kill)
        wait_for(lambda: api(running.url, "pool", **AUTHORISED)["connected"], "the broker")
        return running

    return start


def test_an_enrolled_box_is_activated_through_the_shipped_broker_and_a_kill_loses_nothing(
    tmp_path, broker, start_agent, start_aggregator, cleanup
):
    cooperative, settings = Cooperative(tmp_path, cleanup), tmp_path / "home.toml"
    cleanup((home := MqttHome(broker.port)).close)
    settings.write_text(config(broker.url))
    assert osb("enrol", "--config", settings, "--token", cooperative.token("home-17")).returncode == 0
    start_agent(settings.read_text())
    link = f'url = "mqtts://127.0.0.1:{cooperative.broker.port}"\n'
    link += 'ca_file = "../authority.pem"\ncert_file = "../pool.pem"\nkey_file = "../pool.key"'
    running = start_aggregator(link)

    def order():
        window = {"start": iso(time.time()), "end": iso(time.time() + 600)}
        return api(
            running.url, "order", {"type": "activate", "id": "a", "up_w": 1500, **window}, **AUTHORISED
        )

    assert (
        api(running.url, "order", {})["status"]
        == api(running.url, "pool", Authorization="Bearer no")["status"]
        == 401
    )
    wait_for(lambda: order()["status"] == "accepted", "an offer to activate")
    wait_for(
        lambda: abs(api(running.url, "pool", **AUTHORISED)["state"]["delivered_w"] + 1500) < 150,
        "the delivery",
    )
    running.kill()
    running = start_aggregator(link)
    assert [each["id"] for each in api(running.url, "pool", **AUTHORISED)["orders"]] == ["a"]
    wait_for(
        lambda: abs(api(running.url, "pool", **AUTHORISED)["state"]["delivered_w"] + 1500) < 150,
        "it to resume",
    )
    assert api(running.url, "homes/home-17", **AUTHORISED)["available"]
    held_w = home.battery_w
    api(running.url, "order", {"type": "cancel", "id": "b", "target": "a"}, **AUTHORISED)
    wait_for(lambda: home.battery_w > held_w + 1000, "the end of it")
    assert running.stop() == 0


def test_orders_by_mqtt_reports_while_away_and_a_broker_that_restarts(
    tmp_path, broker, peer, start_aggregator
):
    running, own = start_aggregator(link := f'url = "{broker.url}"', more="[afrr]"), "osb/pool/oak/"
    peer.latest(own + "state")
    peer.publish(own + "setpoint", {"up_w": 5000})
    assert peer.latest(own + "state", lambda state: state["setpoint_w"] == -5000)["clipped"]
    peer.publish(own + "order", {"type": "cancel", "id": "c", "target": "nothing"})
    assert peer.latest(own + "answer")["reason"].startswith("target: no activation")
    running.kill()
    for _ in range(2):
        peer.publish("osb/v1/a/report", report(time.time() // SLOT_S * SLOT_S - SLOT_S))
    wait_for(lambda: len(peer.payloads("osb/v1/a/report")) == 2)
    running = start_aggregator(link)
    wait_for(lambda: Books(tmp_path / "oak/state").db["reports"].count == 1, "the report")
    assert (
        "another osb aggregator run"
        in osb(
            "aggregator", "run", "--config", tmp_path / "oak/home.toml", "--state", tmp_path / "oak/state"
        ).stderr
    )

    broker.stop()
    wait_for(lambda: not api(running.url, "pool", **AUTHORISED)["connected"])
    broker.start()
    wait_for(peer.client.is_connected)
    peer.publish("osb/v1/b/offer", offer(time.time()), retain=True)
    wait_for(lambda: api(running.url, "pool", **AUTHORISED)["band"]["baseline_w"][0] == 500, "the offer")


def test_shards_divide_the_homes_between_them(broker, peer, start_aggregator):
    status = {"online": True, "version": "1", "participating": True, "faults": []}
    for number in range(12):
        peer.publish(f"osb/v1/home-{number}/status", status, retain=True)
        peer.publish(f"osb/v1/home-{number}/offer", offer(time.time(), baseline_w=2**number), retain=True)
    shards = [start_aggregator(f'url = "{broker.url}"', f"s{n}", f"shard = {n}\nshards = 2") for n in (1, 2)]

    def baselines_w():
        return [int(api(shard.url, "pool", **AUTHORISED)["band"]["baseline_w"][0]) for shard in shards]

    wait_for(lambda: sum(baselines_w()) == 2**12 - 1, "every offer")
    assert all(baselines_w())
    assert baselines_w()[0] & baselines_w()[1] == 0
