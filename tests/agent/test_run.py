"""`osb run` as a process, with a real Mosquitto."""

import re
import socket
import ssl
from contextlib import closing

import pytest
import trustme

import drivers
from agent.storage.store import Store
from local_control.messages import MAX_COMMAND_BYTES
from tests.support.bench import Bench
from tests.support.mqtt_home import DEVICES, PREFIX, MqttHome, activation, config, flexible_offer
from tests.support.processes import Mosquitto, Peer, api, wait_for

COMMAND, ACK, OFFER, STATUS, REPORT = (
    PREFIX + topic for topic in ("command", "ack", "offer", "status", "report")
)


@pytest.fixture
def home(broker, cleanup):
    home = MqttHome(broker.port)
    cleanup(home.close)
    return home


def test_an_activation_reaches_the_battery_and_sigterm_releases_everything(broker, peer, home, start_agent):
    agent = start_agent(config(broker.url, devices=DEVICES))
    command = activation(flexible_offer(peer), up=1.0)
    peer.publish(COMMAND, command)
    assert peer.latest(ACK) == {"id": command["id"], "status": "accepted"}
    wait_for(lambda: home.battery_w < -1500, "a discharge")
    peer.latest(PREFIX + "telemetry", lambda told: told["reference_w"] < told["baseline_w"] - 1500)

    assert agent.stop() == 0
    for name in "battery", "boiler", "heat_pump":
        peer.latest(f"home/{name}/set", lambda command: command == {"release": True})
    peer.latest(STATUS, lambda status: not status["online"])
    assert not any(
        b"temperature" in message.payload for message in peer.heard if message.topic.startswith(PREFIX)
    )


def test_a_driver_that_is_not_configured_is_not_imported(broker, peer, home, start_agent, monkeypatch):
    monkeypatch.setenv("PYTHONVERBOSE", "1")
    agent = start_agent(config(broker.url, devices=DEVICES))
    flexible_offer(peer)
    assert api(agent.url, "setup")["devices"]
    assert agent.stop() == 0
    imported = set(re.findall(r"^import '([\w.]+)'", agent.log, re.MULTILINE))
    folders = {".".join(module.split(".")[:2]) for module in drivers.TYPES.values()}
    assert imported & folders == {"drivers.mqtt"}
    others = {
        "drivers.profiles",
        "local_control.commissioning",
        "ocpp",
        "pymodbus",
        "zwave_js_server",
        "serial",
    }
    assert not imported & others


def test_after_a_kill_the_will_is_sent_and_the_activation_resumes(broker, peer, home, start_agent):
    agent = start_agent(config(broker.url))
    command = activation(flexible_offer(peer), up=1.0)
    peer.publish(COMMAND, command)
    peer.latest(ACK)
    agent.kill()
    peer.latest(STATUS, lambda status: not status["online"])
    peer.publish(COMMAND, {"type": "refresh", "id": "while away"})

    home.battery_w = 0
    start_agent(config(broker.url))
    wait_for(lambda: home.battery_w < -1500, "the discharge to resume")
    peer.latest(ACK, lambda ack: ack == {"id": "while away", "status": "accepted"})


def test_it_reconnects_and_publishes_its_retained_messages_again(broker, peer, home, start_agent, cleanup):
    agent = start_agent(config(broker.url))
    flexible_offer(peer)
    broker.stop()
    wait_for(lambda: agent.state()["connected"] is False, "the loss to be noticed")
    broker.start()
    wait_for(lambda: agent.state()["connected"], "a new connection")
    newcomer = Peer(broker.port)
    cleanup(newcomer.close)
    assert flexible_offer(newcomer)
    assert newcomer.latest(STATUS, lambda status: status["faults"] == [])["online"]


def test_a_report_is_unsent_until_the_broker_has_it(tmp_path, broker, peer, start_agent):
    bench = Bench.learned()
    bench.activate(bench.time, 300, up=1.0)
    bench.run(900)
    with closing(Store(tmp_path / "state")) as store:
        store.write([], bench.messages["report"])

    def unsent_after(agent):
        assert agent.stop() == 0
        with closing(Store(tmp_path / "state")) as store:
            return store.unsent_reports()

    broker.stop()
    agent = start_agent(config(broker.url))
    wait_for(lambda: "baseline_w" in api(agent.url, "plan"), "a plan with no broker")
    assert unsent_after(agent) == bench.messages["report"]
    broker.start()
    wait_for(peer.client.is_connected)
    agent = start_agent(config(broker.url))
    assert peer.latest(REPORT) == bench.messages["report"][0].model_dump(mode="json")
    assert unsent_after(agent) == []


def test_bad_commands_and_readings_are_answered_and_survived(broker, peer, home, start_agent):
    agent = start_agent(config(broker.url))
    flexible_offer(peer)
    peer.publish("home/grid", b"\xff not json")
    peer.publish(COMMAND, b"not json")
    peer.publish(COMMAND, b" " * (MAX_COMMAND_BYTES + 1))
    peer.publish(COMMAND, {"type": "refresh", "id": "kept"}, retain=True)
    peer.publish(COMMAND, {"type": "refresh", "id": "good"})
    peer.latest(ACK, lambda ack: ack["id"] == "good")
    reasons = [ack.get("reason", "") for ack in peer.payloads(ACK)]
    assert [word in reason for word, reason in zip(["JSON", "limit", "retained"], reasons, strict=False)] == [
        True
    ] * 3
    assert "Traceback" not in agent.log


def test_each_command_of_a_burst_gets_one_ack(broker, peer, home, start_agent):
    start_agent(config(broker.url))
    offer = flexible_offer(peer)
    commands = [activation(offer, up=index / 400) for index in range(400)]
    for command in commands:
        peer.publish(COMMAND, command)
    peer.latest(ACK, lambda ack: ack["id"] == commands[-1]["id"])
    assert peer.payloads(ACK) == [{"id": command["id"], "status": "accepted"} for command in commands]


def test_a_taken_port_costs_the_page_and_not_the_control(broker, peer, home, start_agent):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        agent = start_agent(config(broker.url).replace("127.0.0.1:0", f"127.0.0.1:{taken.getsockname()[1]}"))
        assert flexible_offer(peer)
    assert "Address already in use; set another address as web.listen" in agent.log


@pytest.fixture
def secure(tmp_path, cleanup):
    """A broker that demands a client certificate, and a peer on it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other-ca.pem")
    for name, identity in ("server", "127.0.0.1"), ("box", "test.example"):
        authority.issue_cert(identity).private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    files = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem"
    broker = Mosquitto(tmp_path, f"{files}\nrequire_certificate true\nuse_subject_as_username true")
    cleanup(broker.stop)
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    context.load_cert_chain(tmp_path / "box.pem")
    peer = Peer(broker.port, context)
    cleanup(peer.close)
    return f'url = "mqtts://127.0.0.1:{broker.port}"\n', peer


def test_it_connects_with_tls_and_a_client_certificate(broker, home, secure, start_agent):
    url, peer = secure
    start_agent(config(broker.url, url + 'ca_file = "ca.pem"\ncert_file = "box.pem"'))
    assert flexible_offer(peer)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('ca_file = "other-ca.pem"\ncert_file = "box.pem"', "certificate verify failed"),
        ('ca_file = "ca.pem"', "certificate"),
    ],
)
def test_a_failed_handshake_is_explained(broker, secure, start_agent, settings, cause):
    url, peer = secure
    agent = start_agent(config(broker.url, url + settings))
    wait_for(lambda: cause in agent.log, cause)
    assert peer.heard == []
