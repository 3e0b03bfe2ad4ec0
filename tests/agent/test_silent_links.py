"""Servers that hang, and links that die without a word. The drivers are made impatient, to be quick."""

import signal

import pytest

from agent.link import AggregatorLink
from common.broker import Broker
from drivers.mqtt import connection
from drivers.zwave import network
from local_control.flexibility.services import ack
from tests.support.bench import CONFIG
from tests.support.cable import Cable
from tests.support.drivers import Background, device
from tests.support.processes import wait_for
from tests.support.zwave import PLUG


def outages(process, cable):
    return {
        "hang": (lambda: process.send_signal(signal.SIGSTOP), lambda: process.send_signal(signal.SIGCONT)),
        "silence": (cable.cut, cable.mend),
    }


@pytest.mark.parametrize("outage", ["hang", "silence"])
def test_what_was_sent_into_a_dead_broker_link_is_sent_again(outage, broker, peer, cleanup, monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE_S", 2)
    monkeypatch.setattr(connection, "HANDSHAKE_S", 2)
    cleanup((cable := Cable(broker.port)).close)
    cleanup((box := Background()).close)
    cleanup(broker.process.send_signal, signal.SIGCONT)
    link = AggregatorLink(Broker(url=f"mqtt://127.0.0.1:{cable.port}"), CONFIG.home, [], print, print)
    box.call(box.loop.create_task, link.session.run())
    wait_for(lambda: link.session.connected)
    begin, end = outages(broker.process, cable)[outage]
    begin()
    box.call(link.send, ack("into the void", None))
    wait_for(lambda: link.problem, "the loss to be noticed")
    end()
    assert peer.latest("osb/v1/demo-home/ack")["id"] == "into the void"


def test_a_zwave_server_that_hangs_or_falls_silent_is_a_fault_and_gets_its_command_later(
    zwave, run_drivers, cleanup, monkeypatch
):
    for name in "ASK_EVERY_S", "ANSWER_S":
        monkeypatch.setattr(network, name, 2)
    cleanup((cable := Cable(zwave.port)).close)
    cleanup(zwave.server.send_signal, signal.SIGCONT)
    running = run_drivers(
        device("boiler", "water_heater", zwave.driver(PLUG).replace(str(zwave.port), str(cable.port)))
    )
    running.until("boiler", on=True)
    for on, (begin, end) in zip([False, True], outages(zwave.server, cable).values(), strict=True):
        begin()
        running.write("boiler", wait=False, on=on)
        running.until_fault("does not answer; restart it")
        end()
        running.until("boiler", on=on)
        wait_for(lambda: not running.faults())
        assert zwave.world["plug"] == on
