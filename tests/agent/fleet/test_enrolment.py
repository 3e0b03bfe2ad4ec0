"""Both sides of enrolment, against Mosquitto with the shipped configuration."""

import json
import socket
import ssl
import time
from contextlib import closing
from http.client import HTTPSConnection

import pytest

from agent.config import load_config
from agent.fleet import enrolment
from common.enrolment import Token
from common.errors import AgentError
from common.keys import load_certificate
from tests.support.cooperative import Cooperative
from tests.support.mqtt_home import GATEWAY
from tests.support.processes import api, osb, wait_for


@pytest.fixture
def cooperative(tmp_path, cleanup):
    return Cooperative(tmp_path, cleanup)


def box(folder):
    folder.mkdir(exist_ok=True)
    (folder / "home.toml").write_text(GATEWAY)
    return folder / "home.toml"


def enrolled(cooperative, folder, name):
    enrolment.enrol(box(folder), Token.read(cooperative.token(name)))
    return folder / "box.pem"


def let_in(cooperative, certificate):
    hello = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x"
    plain = socket.create_connection(("127.0.0.1", cooperative.broker.port))
    try:
        with cooperative.tls(certificate).wrap_socket(plain) as link:
            link.sendall(hello)
            return link.recv(4) == b"\x20\x02\x00\x00"
    except OSError:
        return False


def test_a_token_buys_one_certificate_with_which_the_box_makes_its_offer(tmp_path, cooperative, start_agent):
    operator, token, config = cooperative.connect(), cooperative.token("home-17"), box(tmp_path)
    (tmp_path / "token").write_text(f" {token.upper()}\r\n", "utf-16")
    done = osb("enrol", "--config", config, "--token-file", tmp_path / "token")
    assert done.stdout.startswith("Enrolled as home-17"), done.stderr
    assert not (tmp_path / "token").exists()
    assert (tmp_path / "box.key").stat().st_mode & 0o077 == 0
    start_agent(config.read_text())
    assert operator.latest("osb/v1/home-17/offer")
    assert "home-17                  enrolled until" in cooperative.run("list")
    assert osb("enrol", "--config", config).stdout.startswith("The certificate is good until")

    again = osb("enrol", "--config", box(tmp_path / "other"), "--token", token)
    assert again.returncode == 2
    assert "has been used" in again.stderr
    assert [path.name for path in (tmp_path / "other").iterdir()] == ["home.toml"]


def test_a_box_reaches_only_its_own_topics(tmp_path, cooperative):
    operator = cooperative.connect()
    one, two = (cooperative.connect(enrolled(cooperative, tmp_path / name, name)) for name in ("one", "two"))
    for topic in (
        "osb/v1/two/offer",
        "osb/v1/two/command",
        "osb/v1/one/command",
        "osb/pool/x",
        "osb/v1/one/offer",
    ):
        one.publish(topic, {})
    operator.latest("osb/v1/one/offer")
    assert [message.topic for message in operator.heard] == ["osb/v1/one/offer"]
    for name in "two", "one", "two":
        operator.publish(f"osb/v1/{name}/command", {})
    wait_for(lambda: len(two.heard) == 2 and one.heard)
    assert {m.topic for m in two.heard} | {m.topic for m in one.heard[1:]} == {"osb/v1/two/command"}
    assert [message.topic for message in one.heard] == ["osb/v1/one/command"]


def test_a_revoked_box_is_silenced_locked_out_and_cannot_renew(tmp_path, cooperative):
    operator, certificate = cooperative.connect(), enrolled(cooperative, tmp_path / "old", "home")
    connected, neighbour = cooperative.connect(certificate), enrolled(cooperative, tmp_path / "next", "next")
    cooperative.run("revoke", "home")
    cooperative.reload()
    wait_for(lambda: not let_in(cooperative, certificate) if not time.sleep(0.3) else None)
    connected.publish("osb/v1/home/offer", {})
    cooperative.connect(neighbour).publish("osb/v1/next/offer", {})
    operator.latest("osb/v1/next/offer")
    assert operator.payloads("osb/v1/home/offer") == []
    certificate.write_text("")
    assert "revoked" in osb("enrol", "--config", tmp_path / "old/home.toml").stderr

    # A new card for the same home; and one more, which puts an end to the one before.
    cards = [enrolled(cooperative, tmp_path / card, "home") for card in ("lost", "new")]
    cooperative.reload()
    wait_for(lambda: not let_in(cooperative, cards[0]))
    cooperative.connect(cards[1]).publish("osb/v1/home/offer", {"new": True})
    assert operator.latest("osb/v1/home/offer") == {"new": True}


def test_an_expired_certificate_is_explained_and_renewed(tmp_path, cleanup, start_agent):
    cooperative = Cooperative(tmp_path, cleanup, days=8 / 86_400)
    certificate = enrolled(cooperative, tmp_path, "home")
    wait_for(lambda: time.time() > load_certificate(certificate).not_valid_after_utc.timestamp() + 1)
    agent = start_agent((tmp_path / "home.toml").read_text())
    wait_for(
        lambda: "certificate is expired" in (api(agent.url, "health")["link_problem"] or ""), "the cause"
    )
    assert enrolment.renew(tmp_path / "home.toml").startswith("The certificate is renewed")
    wait_for(lambda: api(agent.url, "health")["connected"], "a connection with no restart")


def test_a_lost_answer_costs_no_token(tmp_path, cooperative, monkeypatch):
    token, config, apply = Token.read(cooperative.token("home")), box(tmp_path), enrolment._apply

    def lost(*arguments):
        apply(*arguments)
        raise AgentError("the line dropped")

    with monkeypatch.context() as patch, pytest.raises(AgentError):  # noqa: PT012
        patch.setattr(enrolment, "_apply", lost)
        enrolment.enrol(config, token)
    assert load_config(config).aggregator is None
    assert enrolment.enrol(config, token) == load_config(config).home.id == "home"


def test_bad_tokens_and_requests_are_refused_with_the_cause(tmp_path, cooperative):
    token, config = Token.read(cooperative.token("home")), box(tmp_path)
    typo = str(token)[:-9] + ("a" if str(token)[-9] != "a" else "b") + str(token)[-8:]
    for typed, cause in [
        (typo, "typing mistake"),
        (str(token)[:-1], "copy all of it"),
        (token._replace(fingerprint=bytes(16)), "is not the authority that made this token"),
        (token._replace(address=f"127.0.0.1:{cooperative.broker.port}"), "127.0.0.1"),
        (cooperative.token("late", "--days", 1e-9), "has expired"),
    ]:
        assert cause in osb("enrol", "--config", config, "--token", typed).stderr
    assert config.read_text() == GATEWAY
    context = ssl.create_default_context(cafile=cooperative.state / "authority.pem")
    for body, status in (
        (b"[", 400),
        (json.dumps({"request": "x", "secret": token.secret.hex()}), 400),
        (bytes(9000), 413),
    ):
        with closing(HTTPSConnection("127.0.0.1", cooperative.port, context=context)) as connection:
            connection.request("POST", "/enrol", body)
            assert connection.getresponse().status == status
    assert "already holds" in osb("authority", "init", "--state", cooperative.state, "--host", "x").stderr
    assert osb("authority", "token", "a/#", "--state", cooperative.state).returncode == 2
    assert enrolment.enrol(config, token) == "home"
