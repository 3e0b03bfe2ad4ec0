import json
from urllib.error import HTTPError
from urllib.request import Request

import jsonschema
import pytest

from tests.support.mqtt_home import DEVICES, PREFIX, activation, config
from tests.support.processes import api, fetch, osb, wait_for

REMOTE = {"X_Forwarded_For": "192.0.2.7"}  # as a proxy on the box would say


def test_only_the_box_itself_gets_in_without_a_login(tmp_path, agent):
    url, reads = agent.url, ("now", "comfort", "plan", "setup", "results/days", "data.csv", "trace")
    assert [api(url, path, **REMOTE)["status"] for path in reads] == [401] * len(reads)
    assert api(url, "now", Host="test.local")["status"] == 401
    assert api(url, "session", {"password": ""}, **REMOTE)["code"] == "wrong_password"
    assert api(url, "session", {"password": "long enough", "code": ""})["code"] == "wrong_code"

    code = osb("code", "--state", tmp_path / "state").stdout
    assert api(url, "session", {"password": "short", "code": code})["code"] == "short_password"
    cookie = api(url, "session", {"password": "long enough", "code": code})["Set-Cookie"]
    assert all(words in cookie for words in ("HttpOnly", "SameSite=Strict"))
    session = REMOTE | {"Cookie": cookie.partition(";")[0]}
    assert api(url, "now", **session)["home"] == "test"
    assert api(url, "session", {"password": "another one", "code": code})["code"] == "wrong_code"
    stored = (tmp_path / "state" / "access.json").read_text()
    assert not any(secret in stored for secret in ("long enough", session["Cookie"].partition("=")[2]))

    api(url, "session", method="DELETE", **session)
    assert api(url, "now", **session)["status"] == 401
    assert [api(url, "session", {"password": f"guess {n}"})["status"] for n in range(5)] == [401] * 4 + [429]
    assert api(url, "session", {"password": "long enough"})["status"] == 429


def test_other_sites_and_foreign_names_are_refused(agent):
    with fetch(agent.url) as reply:
        assert "default-src 'self'" in reply.headers["Content-Security-Policy"]
    for headers in (
        {"Host": "other.example"},
        {"Origin": "http://other.example"},
        {"Sec_Fetch_Site": "cross-site"},
    ):
        assert api(agent.url, "comfort", {"paused": True}, "PATCH", **headers)["status"] == 403
        assert api(agent.url, "now", **headers)["status"] == 403
    assert api(agent.url, "comfort", {"paused": True}, "PATCH", Content_Type="text/plain")["status"] == 415
    assert not api(agent.url, "comfort")["paused"]


def test_answers_match_the_openapi_description(agent, peer):
    peer.latest(PREFIX + "offer")
    described = api(agent.url, "openapi.json")
    for path, methods in described["paths"].items():
        if (
            schema := methods.get("get", {})
            .get("responses", {})
            .get("200", {})
            .get("content", {})
            .get("application/json")
        ):
            answer = api(agent.url, path.removeprefix("/api/").format(name="months"))
            jsonschema.validate(answer, schema["schema"] | {"components": described["components"]})
    assert len(described["paths"]) > 12


def test_bad_wishes_are_refused_by_their_field_and_change_nothing(agent):
    before = api(agent.url, "comfort")
    for path, body, code, field in (
        ("comfort/boiler", {"settings": {"comfort": {"min_c": 30}}}, "unsafe", "comfort.min_c"),
        ("comfort/boiler", {"settings": {"comfort": {"max_c": 88}}}, "unsafe", "comfort.max_c"),
        ("comfort/boiler", {"settings": {"comfort": {"min_c": 76}}}, "order", "comfort"),
        ("comfort/boiler", {"settings": {"rated_w": 1}}, "invalid", "rated_w"),
        ("comfort/heat_pump", {"settings": {"schedule": [{"at": "25:00"}]}}, "time", "schedule.0.at"),
        ("comfort/nothing", {"settings": {}}, "unknown", None),
        ("comfort", {"away_until": "2020-01-01", "paused": True}, "past", "away_until"),
        ("comfort", {"revision": 7, "paused": True}, "conflict", None),
    ):
        refusal = api(agent.url, path, body, "PATCH")
        assert (refusal["code"], refusal["field"]) == (code, field)
    edit = {
        "revision": api(agent.url, "setup")["revision"],
        "devices": {"grid": {"driver": {"ca_file": "x"}}},
    }
    assert api(agent.url, "setup", edit, "PATCH")["code"] == "invalid"
    assert api(agent.url, "comfort") == before


def test_a_pause_releases_everything_at_once_and_survives_being_killed(agent, broker, peer, start_agent):
    offer = peer.latest(PREFIX + "offer", lambda offer: offer["min_w"] != offer["max_w"])
    wait_for(lambda: peer.payloads("home/heat_pump/set"))
    api(agent.url, "comfort/heat_pump", {"settings": {"comfort": {"preferred_c": 22}}}, "PATCH")
    api(agent.url, "comfort", {"paused": True}, "PATCH")
    for name in "battery", "heat_pump":
        peer.latest(f"home/{name}/set", lambda command: command == {"release": True})
    peer.latest(PREFIX + "status", lambda status: not status["participating"])
    agent.kill()

    again = start_agent(config(broker.url, devices=DEVICES))
    pump = next(each for each in api(again.url, "comfort")["devices"] if each["name"] == "heat_pump")
    assert (again.state()["doing"]["code"], pump["settings"]["comfort"]["preferred_c"]) == ("paused", 22)
    wait_for(lambda: again.state()["connected"])
    peer.publish(PREFIX + "command", activation(offer, up=1.0))
    assert peer.latest(PREFIX + "ack")["reason"] == "the household has paused the box"


def test_home_assistant_finds_the_home_and_can_change_comfort_and_pause(broker, peer, home, start_agent):
    peer.publish("homeassistant/sensor/osb_test/removed_power_w/config", {"name": "old"}, retain=True)
    agent = start_agent(config(broker.url, devices=DEVICES) + f'\n[home_assistant]\nurl = "{broker.url}"\n')

    def last(topic):
        return next((m.payload.decode() for m in reversed(list(peer.heard)) if m.topic == topic), None)

    def entity(component, key):
        return json.loads(wait_for(lambda: last(f"homeassistant/{component}/osb_test/{key}/config"), key))

    room, preferred, pause = (
        entity("sensor", "room_temperature_c"),
        entity("number", "heat_pump_preferred_c"),
        entity("switch", "pause"),
    )
    assert (room["device_class"], room["unit_of_measurement"], room["device"]["identifiers"]) == (
        "temperature",
        "°C",
        ["osb_test"],
    )
    wait_for(lambda: (last(room["state_topic"]), last(room["availability_topic"])) == ("21.2", "online"))
    peer.publish("home/grid", {"current_l2_a": -3.26})
    current = entity("sensor", "grid_current_l2_a")
    assert (current["device_class"], current["unit_of_measurement"]) == ("current", "A")
    wait_for(lambda: last(current["state_topic"]) == "-3.3")
    wait_for(lambda: last("homeassistant/sensor/osb_test/removed_power_w/config") == "")
    for value in b"nonsense", b"99", b"22.5":
        peer.publish(preferred["command_topic"], value)
    peer.publish(pause["command_topic"], b"ON")
    wait_for(lambda: (last(preferred["state_topic"]), last(pause["state_topic"])) == ("22.5", "ON"))
    assert api(agent.url, "comfort")["paused"]
    agent.kill()
    wait_for(lambda: last(room["availability_topic"]) == "offline")


def test_a_file_is_not_sent_again_while_it_is_the_same(agent):
    with fetch(agent.url + "static/page.js") as reply:
        request = Request(reply.url, headers={"If-None-Match": reply.headers["ETag"]})
    with pytest.raises(HTTPError, match="304"):
        fetch(request)
