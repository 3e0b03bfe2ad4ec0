"""`osb aggregator run` as a process, with real gateways and Mosquitto."""

import socket
import time
from contextlib import closing

import pytest

from aggregator.books import Books
from local_control.vocabulary import SLOT_S, iso, slot_of
from tests.support.aggregator import KEY, Aggregator
from tests.support.cooperative import Cooperative
from tests.support.mqtt_home import MqttHome, config
from tests.support.pool import offer, report
from tests.support.processes import api, osb, wait_for

pytestmark = pytest.mark.cooperative

AUTHORISED = {"Authorization": f"Bearer {KEY}"}
ONLINE = {"online": True, "version": "1", "participating": True, "faults": []}


@pytest.fixture
def start_aggregator(tmp_path, cleanup):
    def start(broker, name="oak", more="", folder=None):
        running = Aggregator(tmp_path / (folder or name), broker, name, more)
        cleanup(lambda: print(running.log))
        cleanup(running.kill)
        return running if folder else running.until_connected()

    return start


def stored(running):
    """How many reports its books have."""
    with closing(Books(running.folder / "state")) as books:
        return books.value("SELECT count(*) FROM (SELECT id FROM reports UNION SELECT id FROM doubts)")


def send_reports(peer, homes, slots):
    before = len(peer.heard)
    for home in homes:
        for back in slots:
            peer.publish(f"osb/v1/{home}/report", report((slot_of(time.time()) - 200 - back) * SLOT_S))
    wait_for(
        lambda: sum(each.topic.endswith("/report") for each in peer.heard[before:]) == len(homes) * len(slots)
    )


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
    wait_for(lambda: stored(running) == 1, "the report")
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


def test_shards_divide_the_homes_and_lose_no_report_when_their_number_changes(broker, peer, start_aggregator):
    for number in range(12):
        peer.publish(f"osb/v1/home-{number}/status", ONLINE, retain=True)
        peer.publish(f"osb/v1/home-{number}/offer", offer(time.time(), baseline_w=2**number), retain=True)
    shards = [start_aggregator(f'url = "{broker.url}"', f"s{n}", f"shard = {n}\nshards = 2") for n in (1, 2)]

    def baselines_w():
        return [int(api(shard.url, "pool", **AUTHORISED)["band"]["baseline_w"][0]) for shard in shards]

    wait_for(lambda: sum(baselines_w()) == 2**12 - 1, "every offer")
    assert all(baselines_w())
    assert baselines_w()[0] & baselines_w()[1] == 0

    for shard in shards:
        shard.stop()
    send_reports(peer, [f"home-{number}" for number in range(12)], [0])
    shards = [start_aggregator(f'url = "{broker.url}"', f"s{n}", f"shard = {n}\nshards = 3") for n in (1, 2)]
    wait_for(lambda: sum(map(stored, shards)) == 12, "every report")


def test_a_second_process_with_the_pools_name_stops_and_books_nothing(broker, peer, start_aggregator):
    first = start_aggregator(link := f'url = "{broker.url}"')
    peer.publish("osb/v1/a/status", ONLINE | {"features": ["receipt"]}, retain=True)
    peer.latest("osb/pool/oak/claim")
    second, slots = start_aggregator(link, folder="second"), 0
    while second.process.poll() is None:
        send_reports(peer, "a", [slots])
        slots += 1
        assert slots < 2000, "it runs on"
    assert (second.process.returncode, stored(second)) == (1, 0)
    assert f"is being run from '{socket.gethostname()}:{first.folder}/state'" in second.log

    def receipts():
        return {start for each in peer.payloads("osb/v1/a/command") for start in each["reports"]}

    wait_for(lambda: len(receipts()) == slots, "a receipt for each")
    assert stored(first) == slots
    assert first.stop() == 0
    start_aggregator(link, folder="second").until_connected()
