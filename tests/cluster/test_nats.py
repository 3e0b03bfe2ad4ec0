"""The shipped NATS cluster keeps the rules that Mosquitto keeps, and outlives a node."""

import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from agent.fleet import enrolment
from aggregator.authority.certificates import Signer, pem
from aggregator.authority.cluster.admission import admit
from aggregator.authority.register import RefusedError
from common.keys import load_certificate, new_key, save_key
from tests.support.mqtt_home import GATEWAY
from tests.support.nats import NODES, SHIPPED, NatsCluster
from tests.support.processes import osb, wait_for

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield NatsCluster(tmp_path_factory.mktemp("nats"), stack.callback)


def as_box(cluster, name, **options):
    return cluster.connect(cluster.box(name), f"osb/v1/{name}/command", **options)


def first_answer(cluster, certificate, client_id, **options):
    client = cluster.attempt(certificate, client_id, **options)
    answer = wait_for(lambda: client.answers, "an answer")[0]
    client.close()
    return answer


def topics(client):
    return [message.topic for message in client.heard]


def test_a_box_reaches_only_its_own_topics(cluster):
    operator, pool = cluster.connect(), cluster.connect(topic="osb/pool/#")
    one, two = (as_box(cluster, name, port=cluster.node_ports[n]) for n, name in enumerate(["one", "two"]))
    for topic in (
        "osb/v1/two/offer",
        "osb/v1/two/command",
        "osb/v1/one/command",
        "osb/pool/x",
        "osb.v1.two.ack",
    ):
        one.publish(topic, {}, retain=True)
    one.publish("osb/v1/one/offer", {}, retain=True)
    operator.latest("osb/v1/one/offer")
    late = cluster.connect()
    late.latest("osb/v1/one/offer")

    for wider in "#", "osb/v1/+/command", "osb/v1/two/command", "osb/pool/#", "$MQTT/sub/#", "$SYS/#":
        one.client.subscribe(wider, qos=1)
    wait_for(lambda: len(one.granted) == 7, "answers")
    assert one.granted == [True] + [False] * 6
    assert (topics(operator), topics(late), topics(pool)) == (["osb/v1/one/offer"], ["osb/v1/one/offer"], [])

    for topic in "osb/v1/two/offer", "osb/v1/two/command", "osb/v1/one/command":
        operator.publish(topic, {})
    wait_for(lambda: one.heard and two.heard and len(late.heard) == 3)
    assert (topics(one), topics(two)) == (["osb/v1/one/command"], ["osb/v1/two/command"])
    assert "osb/v1/two/offer" not in topics(late)


def test_a_last_will_is_held_to_the_same_topics(cluster):
    operator = cluster.connect(topic="osb/v1/+/status")
    for name in "forger", "honest":
        box = as_box(cluster, name, will=("osb/v1/honest/status", f'"{name}"'))
        box.client.socket().shutdown(socket.SHUT_RDWR)
        wait_for(lambda box=box: box.connections == 2, "the box's return")
    operator.latest("osb/v1/honest/status", lambda said: said == "honest")
    assert operator.payloads("osb/v1/honest/status") == ["honest"]


def test_nobody_takes_a_client_id_that_is_not_theirs(cluster):
    certificate = cluster.operator("oak")
    aggregator = cluster.connect(certificate, "osb/v1/+/report", "pool:oak", clean=False)
    neighbour, thief = as_box(cluster, "neighbour"), cluster.box("pool")
    for client_id in "pool:oak", "pool:oak:1", "neighbour", "doctor:neighbour", "":
        assert first_answer(cluster, thief, client_id) == "Not authorized"
    assert first_answer(cluster, certificate, "neighbour") == "Not authorized"
    assert first_answer(cluster, certificate, "pool:oak:worker-1") == "Success"
    assert (aggregator.connections, neighbour.connections) == (1, 1)

    aggregator.close()
    neighbour.client.publish("osb/v1/neighbour/report", "17", 1).wait_for_publish(10)
    assert first_answer(cluster, thief, "pool:oak", clean=True) == "Not authorized"
    assert cluster.connect(certificate, None, "pool:oak", clean=False).latest("osb/v1/neighbour/report") == 17


def test_the_largest_messages_pass_between_nodes(cluster):
    sender = cluster.connect(topic=None, port=cluster.node_ports[0])
    worker = cluster.connect(topic="osb/pool/#", port=cluster.node_ports[1])
    box = as_box(cluster, "large", port=cluster.node_ports[2])
    sender.publish("osb/v1/large/command", bytes(65_536))
    sender.client.publish("osb/pool/oak/rows", bytes(200 * 1024), 0)
    wait_for(lambda: box.heard and worker.heard)
    assert [len(each.heard[0].payload) for each in (box, worker)] == [65_536, 200 * 1024]


def test_who_is_revoked_or_replaced_is_put_off_and_kept_out(cluster):
    ports, bystander = cluster.node_ports, as_box(cluster, "bystander")
    revoked, replaced = as_box(cluster, "gone", port=ports[0]), as_box(cluster, "card", port=ports[1])
    dismissed = cluster.connect(cluster.operator("dismissed"), port=ports[2])
    cluster.run("revoke", "gone")
    cluster.run("revoke", "operator:dismissed")
    new_card = cluster.box("card")
    for client in revoked, replaced, dismissed:
        wait_for(lambda client=client: "Not authorized" in client.answers, "a refusal", 15)
        client.close()
    cluster.connect(new_card, "osb/v1/card/command").publish("osb/v1/card/ack", {})
    assert bystander.connections == 1
    assert bystander.client.is_connected()


def test_a_callout_that_starts_without_the_authority_still_knows_who_is_revoked(cluster, cleanup):
    revoked, sound = cluster.box("stolen"), cluster.box("sound")
    cluster.run("revoke", "stolen")
    listed = (cluster.state / "revoked.pem").read_text()
    wait_for(lambda: (cluster.folder / "n1/revoked.pem").read_text() == listed, "the list")
    for process in cluster.authority, *cluster.callouts.values():
        process.terminate()
        assert process.wait(10) == 0
    cleanup(cluster.start_authority)
    for index in NODES[1:]:
        cleanup(cluster.start_callout, index)
    assert first_answer(cluster, sound, "sound") == "Not authorized"
    cluster.start_callout(0)
    cluster.connect(sound, "osb/v1/sound/command", port=cluster.node_ports[2])
    assert first_answer(cluster, revoked, "stolen") == "Not authorized"
    wait_for(lambda: "going by the last list" in (cluster.folder / "callout1.log").read_text())


def test_a_connection_ends_with_its_certificate(cluster):
    key, path = new_key(), cluster.folder / "brief.pem"
    save_key(path.with_suffix(".key"), key)
    path.write_bytes(pem(cluster.register.signer.for_client("brief", key.public_key(), 4 / 86_400)))
    box = cluster.connect(path, "osb/v1/brief/command")
    wait_for(lambda: not box.client.is_connected(), "the end", 10)
    box.close()
    assert datetime.now(UTC) > load_certificate(path).not_valid_after_utc - timedelta(seconds=1)


def test_a_box_cannot_join_as_a_node_nor_anybody_use_the_callouts_port(cluster):
    def route_answer(certificate):
        context = ssl.create_default_context(cafile=cluster.folder / "n1/routes-authority.pem")
        context.load_cert_chain(certificate, certificate.with_suffix(".key"))
        plain = socket.create_connection(("127.0.0.1", cluster.route_ports[0]), 10)
        with context.wrap_socket(plain, server_hostname="127.0.0.1") as link:
            return link.recv(4)

    assert route_answer(cluster.folder / "n2/route.pem") == b"INFO"
    with pytest.raises(ssl.SSLError, match="ALERT"):
        route_answer(cluster.box("climber"))
    with socket.create_connection(("127.0.0.1", cluster.client_ports[0]), 10) as link:
        link.sendall(b"CONNECT {}\r\n")
        assert b"Authorization Violation" in link.makefile("rb").read()


def test_a_real_box_with_a_dot_in_its_id_is_examined_offers_and_answers(cluster, tmp_path, start_agent):
    (config := tmp_path / "home.toml").write_text(GATEWAY)
    enrolment.enrol(config, cluster.register.token("oak.17", 1))
    assert "ok     aggregator: 127.0.0.1" in osb("doctor", "--config", config).stdout
    operator = cluster.connect(topic="osb/v1/oak.17/+")
    agent = start_agent(config.read_text())
    assert operator.latest("osb/v1/oak.17/offer")
    operator.publish("osb/v1/oak.17/command", {"id": "a", "type": "nonsense"})
    assert operator.latest("osb/v1/oak.17/ack")["id"] == "a"
    agent.kill()
    operator.latest("osb/v1/oak.17/status", lambda status: not status["online"])


def test_clients_are_back_soon_after_a_node_is_killed_and_nothing_acknowledged_is_lost(cluster):
    operator = cluster.connect(topic="osb/v1/+/report", clean=False)
    boxes = {f"home-{n}": as_box(cluster, f"home-{n}", clean=False) for n in range(6)}
    away = cluster.operator("away")
    cluster.connect(away, "osb/v1/+/report", "pool:away", clean=False).close()
    for name, box in boxes.items():
        box.client.publish(f"osb/v1/{name}/report", '"before"', 1).wait_for_publish(10)

    cluster.kill(killed := cluster.leader())
    began = time.monotonic()

    def all_heard():
        for name, box in boxes.items():
            operator.publish(f"osb/v1/{name}/command", "after")
            box.publish(f"osb/v1/{name}/report", "after")
        time.sleep(0.5)
        return all(
            box.heard and "after" in operator.payloads(f"osb/v1/{n}/report") for n, box in boxes.items()
        )

    wait_for(all_heard, "commands and reports", 20)
    print(f"delivering again after {time.monotonic() - began:.1f} s")
    assert any(client.connections > 1 for client in (operator, *boxes.values()))
    back = cluster.connect(away, None, "pool:away", clean=False)
    wait_for(lambda: all("before" in back.payloads(f"osb/v1/{name}/report") for name in boxes), "the queue")

    # The node's own callout finds it again, and then serves the whole cluster.
    for index in set(NODES) - {killed}:
        cluster.callouts[index].kill()
    cluster.start(killed)
    as_box(cluster, "newcomer", port=cluster.node_ports[killed - 1])
    for index in set(NODES) - {killed}:
        cluster.start_callout(index)


def test_the_callout_checks_the_chain_and_the_dates_itself():
    ours, other, now = Signer.new(), Signer.new(), datetime.now(UTC)

    def admitted(signer, name="home", time=now):
        chain = [pem(signer.for_client(name, new_key().public_key(), 1)).decode()]
        request = {
            "client_info": {"type": "mqtt", "mqtt_id": name},
            "client_tls": {"verified_chains": [chain]},
        }
        return admit(request, ours.certificate, (), time)

    assert admitted(ours).subscribe == ["osb.v1.home.command"]
    with pytest.raises(RefusedError, match="not from this authority"):
        admitted(other)
    with pytest.raises(RefusedError, match="expired"):
        admitted(ours, time=now + timedelta(2))
    with pytest.raises(RefusedError, match="neither a box nor an operator"):
        admitted(ours, "*")


def test_secrets_are_private_and_stay_when_a_node_is_moved(cluster, tmp_path):
    cluster.run("nats", "--out", tmp_path, *(f"--node=n{n}.coop.example" for n in NODES))
    assert (tmp_path / "n3/callout.json").read_text() == (cluster.folder / "n1/callout.json").read_text()
    assert 'ROUTE = "n2.coop.example:6222"' in (tmp_path / "n3/node.conf").read_text()
    assert [file for file in tmp_path.rglob("*") if file.stat().st_mode & 0o007] == []
    assert {"authority.key", "routes.key"}.isdisjoint(file.name for file in tmp_path.rglob("*"))
    (tmp_path / "n3/nats.conf").write_text(
        (SHIPPED / "nats.conf").read_text().replace("/var/lib/osb-nats", str(tmp_path / "n3"))
    )
    check = [cluster.nodes[0].args[0], "-t", "--config", tmp_path / "n3/nats.conf"]
    assert subprocess.run(check, check=False).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nats", "--state=.", "--node=a", "--node=a", "--node=b"], "give three different nodes"),
        (["nats", "--state=.", "--node=a:x"], "must be a host and a port"),
        (["nats", "--state=.", '--node=a"b'], "must be a host name"),
        (["callout", "nowhere"], "callout.json"),
        (["callout", "nowhere", "--node=n1.invalid:4222"], "must be on this machine"),
    ],
)
def test_bad_arguments_are_explained(arguments, cause):
    done = osb("authority", *arguments)
    assert done.returncode == 2
    assert cause in done.stderr


def test_a_missing_extra_is_told_in_one_line():
    program = "import sys; sys.modules['nkeys'] = None; from agent.cli import main; main()"
    command = [sys.executable, "-c", program, "authority", "callout", "."]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert ["needs the cluster extra" in line for line in done.stderr.splitlines()] == [True]
