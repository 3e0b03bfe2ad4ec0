"""Reports on their way from `osb run` to a stand-in aggregator, through a real Mosquitto."""

import json
import time
from contextlib import closing
from datetime import datetime, timedelta, timezone

import pytest

from agent.storage.reader import StoreReader
from agent.storage.store import Store
from tests.support.mqtt_home import PREFIX, config
from tests.support.processes import Peer, wait_for
from tests.support.reports import archived, reports

COMMAND, ACK, REPORT = (PREFIX + topic for topic in ("command", "ack", "report"))


class Aggregator(Peer):
    """Gives a receipt for each report, in a time zone of its own."""

    def __init__(self, port):
        super().__init__(port)
        self.client.message_callback_add(REPORT, self._store)

    def _store(self, _, __, message):
        self.heard.append(message)
        start = datetime.fromisoformat(json.loads(message.payload)["start"])
        named = start.astimezone(timezone(timedelta(hours=2))).isoformat()
        self.publish(COMMAND, {"type": "receipt", "id": f"r{len(self.heard)}", "reports": [named]})

    def finish(self):
        """Returns when the box has taken every receipt so far."""
        self.publish(COMMAND, {"type": "refresh", "id": (name := f"after {len(self.heard)}")})
        self.latest(ACK, lambda ack: ack["id"] == name)


def heard(peer, wanted):
    """Waits until they have all come, unchanged."""
    payloads = [report.model_dump(mode="json") for report in wanted]
    wait_for(
        lambda: all(each in got for got in [peer.payloads(REPORT)] for each in payloads), "the reports", 60
    )


def store_with(tmp_path, records, waiting):
    with closing(Store(tmp_path / "state")) as store:
        store.write(records, waiting)


def waiting_after(agent):
    assert agent.stop() == 0
    with closing(StoreReader(agent.folder / "state")) as store:
        return list(store.waiting_reports())


@pytest.mark.parametrize("restart", [pytest.param(False, marks=pytest.mark.devices), True])
def test_reports_that_a_killed_broker_held_reach_the_aggregator(
    restart, tmp_path, broker, peer, start_agent, cleanup
):
    store_with(tmp_path, [], queued := reports(40))
    agent = start_agent(settings := config(broker.url))
    heard(peer, queued)
    peer.close()
    if restart:
        assert waiting_after(agent) == queued
    broker.process.kill()
    broker.process.wait()
    broker.start()
    cleanup((aggregator := Aggregator(broker.port)).close)
    agent = start_agent(settings) if restart else agent
    heard(aggregator, queued)
    aggregator.finish()
    assert waiting_after(agent) == []
    assert len(aggregator.payloads(REPORT)) <= 41
    assert len(aggregator.payloads(ACK)) == 1


def test_a_resend_gives_the_archive_at_a_pace_and_outlives_a_kill(tmp_path, broker, start_agent, cleanup):
    store_with(tmp_path, archived(past := reports(60)), [])
    cleanup((aggregator := Aggregator(broker.port)).close)
    agent = start_agent(settings := config(broker.url))
    aggregator.latest(PREFIX + "status", lambda status: "resend" in status["features"])
    aggregator.publish(COMMAND, {"type": "resend", "id": "s", "since": past[20].start.isoformat()})
    assert aggregator.latest(ACK) == {"id": "s", "status": "accepted"}
    agent.kill()
    assert len(aggregator.payloads(REPORT)) < 40
    start_agent(settings)
    heard(aggregator, past[20:])
    assert min(each["delivered_wh"]["up"] for each in aggregator.payloads(REPORT)) == 20.25
    times = [message.timestamp for message in aggregator.heard if message.topic == REPORT]
    assert times[-1] - times[0] > len(times) * 60 / 5000


@pytest.mark.devices
def test_an_aggregator_that_comes_late_to_a_steady_broker_gets_all(
    tmp_path, broker, peer, start_agent, cleanup
):
    store_with(tmp_path, [], queued := reports(40))
    start_agent(config(broker.url))
    heard(peer, queued)
    time.sleep(10)
    assert len(peer.payloads(REPORT)) == 40
    cleanup((aggregator := Aggregator(broker.port)).close)
    heard(aggregator, queued)
