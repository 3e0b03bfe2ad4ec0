"""What a server may send, and nodes that the mock controller does not have."""

from datetime import UTC, datetime, timedelta

import pytest

from drivers.zwave import driver
from tests.support.drivers import device
from tests.support.processes import wait_for
from tests.support.zwave import ScriptedServer, node_state, published_state, setpoint, thermometer

SILENT_SINCE = (datetime.now(UTC) - timedelta(hours=3)).isoformat()


@pytest.fixture
def serve(cleanup, run_drivers):
    def start(state, answers_polls=True):
        server = ScriptedServer(state)
        cleanup(server.close)
        server.answers_polls = answers_polls
        return server, run_drivers(device("room", "room_sensor", server.driver))

    return start


ODD = {
    "node info": lambda server: server.event("node info received"),
    "a new node event": lambda server: server.event("of tomorrow", args=[1]),
    "a new controller event": lambda server: server.event("of tomorrow", "controller"),
    "a new driver event": lambda server: server.event("of tomorrow", "driver"),
    "a new source": lambda server: server.event("alive", "zniffer"),
    "no name": lambda server: server.event(None),
    "no arguments": lambda server: server.event("value updated"),
    "empty arguments": lambda server: server.event("value updated", args={}),
    "an unknown value leaves": lambda server: server.event("value removed", args=thermometer(9, 0)),
    "an unknown class": lambda server: server.event("notification", endpointIndex=0, ccId=9999, args={}),
    "an unknown node leaves": lambda server: server.event(
        "node removed", "controller", node={"nodeId": 99}, reason=0
    ),
    "half a node": lambda server: server.event("ready", nodeState={}),
    "a node with no number": lambda server: server.event("ready", nodeState={"values": [], "endpoints": []}),
    "no event": lambda server: server.send('{"type": "event"}'),
    "no type": lambda server: server.send("{}"),
    "no object": lambda server: server.send("[]"),
    "no JSON": lambda server: server.send("{"),
    "no text": lambda server: server.send(b"\xff"),
}


@pytest.mark.parametrize("case", ODD)
def test_an_event_that_is_not_understood_is_ignored(serve, capsys, case):
    server, running = serve(node_state(thermometer(0, 20)))
    running.until("room", temperature_c=20)
    ODD[case](server)
    server.report(thermometer(0, 21))
    wait_for(lambda: running.values("room") == {"temperature_c": 21} or running.faults())
    assert (running.faults(), len(server.connections), capsys.readouterr().out) == ([], 1, "")


def test_each_kind_of_odd_event_is_logged_once(serve, caplog):
    server, running = serve(node_state(thermometer(0, 20)))
    running.until("room", temperature_c=20)
    caplog.set_level("INFO", "drivers.zwave")
    for name in "of tomorrow", "of tomorrow", "of next year":
        server.event(name)
    server.report(thermometer(0, 21))
    running.until("room", temperature_c=21)
    assert [caplog.text.count(name) for name in ("of tomorrow", "of next year")] == [1, 1]


def valve(frequent="1000ms"):
    listens = {"isListening": False, "isFrequentListening": frequent, "lastSeen": SILENT_SINCE}
    return node_state(thermometer(0, 23.7), setpoint(0, 22), **listens)


@pytest.mark.parametrize("frequent", [True, "250ms", "1000ms"])
def test_a_node_that_listens_in_bursts_is_polled_now_and_then(serve, monkeypatch, frequent):
    monkeypatch.setattr(driver, "FLIRS_POLL_S", 0.05)
    server, running = serve(valve(frequent))
    running.until("room", temperature_c=23.7)
    wait_for(lambda: len(server.polls) > 2)


def test_it_is_not_polled_as_often_as_a_node_on_the_mains(cleanup, run_drivers):
    mains, battery = ScriptedServer(node_state(thermometer(0, 20))), ScriptedServer(valve())
    cleanup(mains.close)
    cleanup(battery.close)
    often = [server.driver.replace(" }", ", every_s = 1 }") for server in (mains, battery)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "SLOW_POLL_EVERY", 1)
        run_drivers(device("hall", "room_sensor", often[0]), device("room", "room_sensor", often[1]))
        wait_for(lambda: len(mains.polls) > 2 and battery.polls)
    assert len(battery.polls) == 1


def test_its_old_values_are_not_believed_until_it_answers(serve, monkeypatch):
    monkeypatch.setattr(driver, "FLIRS_RETRY_S", 0.05)
    server, running = serve(valve(), answers_polls=False)
    wait_for(lambda: len(server.polls) > 1)
    assert running.values("room") == {}
    server.answers_polls = True
    running.until("room", temperature_c=23.7)


def test_a_node_that_sleeps_is_still_left_alone(serve):
    server, running = serve(valve(frequent=False) | {"status": 1})
    wait_for(lambda: running.devices.parts[0].heard.is_set())
    assert (running.values("room"), server.polls) == ({}, [])


def test_a_published_valve_is_read_after_three_silent_hours(serve):
    server, running = serve(published_state("spirit_z") | {"lastSeen": SILENT_SINCE})
    running.until("room", temperature_c=23.73)
    assert [each["commandClass"] for each in server.polls] == [49]
