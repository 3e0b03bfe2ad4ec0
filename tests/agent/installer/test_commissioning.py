"""`osb commission` and the page's button, on a shipped profile and a Modbus server."""

import json
import signal

import pytest

from agent.config import load_config
from agent.installer.commissioning import report
from agent.proofs import Proofs
from tests.support.commissioning import codes, tried
from tests.support.drivers import device, write_home
from tests.support.hybrid import Hybrid
from tests.support.mqtt_home import GATEWAY
from tests.support.processes import PATIENCE_S, Agent, api, free_port, osb, wait_for

pytestmark = pytest.mark.devices

TESTS = "setup/commissioning"


@pytest.fixture
def hybrid(cleanup):
    cleanup((hybrid := Hybrid()).close)
    return hybrid


def test_a_pass_is_stored_starts_the_response_and_lets_the_agent_steer(tmp_path, hybrid, start_agent):
    config, result, proofs, state = tried(tmp_path, hybrid.tables())
    assert codes(result.findings) == ["follows", "follows", "delay", "phases", "charge", "released"]
    assert hybrid.released
    learned = state["battery:battery"]["response"]
    assert (learned["proven"], learned["phases"], learned["delay_s"]) == (True, [1, 2, 3], result.delay_s)

    sent = report(config, proofs, ["battery"])
    assert sent["tests"][0]["drivers"] == [{"type": "modbus", "profile": "sungrow-sh", "invert": False}]
    assert {abs(step["seen_w"]) for step in sent["tests"][0]["steps"]} == {1000}
    assert "127.0.0.1" not in json.dumps(sent)

    def proof_with(tables):
        return Proofs(load_config(write_home(tmp_path, tables)).wiring, state).proof("battery")

    assert proof_with(hybrid.tables().replace("127.0.0.1", "localhost")) == "passed"
    assert proof_with(hybrid.tables(keys=", invert = true")) == "needed"

    start_agent(GATEWAY + hybrid.tables())
    wait_for(lambda: not hybrid.released, "the box to steer")


def test_a_fault_ends_a_proof_and_a_doubt_does_not(tmp_path, hybrid):
    proofs = Proofs(load_config(write_home(tmp_path, hybrid.tables())).wiring, {})
    seen = [proofs.proof("battery")]
    for weight in "doubt", "sound", "doubt", "fault":
        proofs.add("battery", {"passed": weight == "sound", "findings": [{"weight": weight}]})
        seen.append(proofs.proof("battery"))
    assert seen == ["needed", "needed", "passed", "passed", "needed"]


def test_a_wrong_sign_is_named_and_the_device_stays_unproved(tmp_path, hybrid):
    _, result, proofs, _ = tried(tmp_path, hybrid.tables(keys=", invert = true"))
    assert codes(result.findings) == ["reading_reversed", "released"]
    assert "invert = false" in result.findings[0].text
    assert (proofs.unproved, hybrid.released) == ({"battery"}, True)


def test_a_device_out_of_reach_is_called_so_and_its_address_stays_out_of_the_report(tmp_path):
    driver = f'{{ type = "modbus", url = "tcp://127.0.0.1:{free_port()}", profile = "sungrow-sh" }}'
    config, result, proofs, _ = tried(tmp_path, device("battery", "battery", driver))
    assert codes(result.findings) == ["unreachable"]
    assert "127.0.0.1" in result.findings[0].text
    assert "127.0.0.1" not in json.dumps(report(config, proofs, ["battery"]))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL], ids=lambda each: each.name)
def test_however_it_is_ended_the_device_is_released(tmp_path, hybrid, cleanup, number):
    command = Agent(tmp_path, GATEWAY + hybrid.tables(), "commission", "--report", tmp_path / "report.json")
    cleanup(command.kill)
    wait_for(lambda: not hybrid.released, "the first step")
    command.process.send_signal(number)
    status = command.process.wait(PATIENCE_S)
    if number == signal.SIGKILL:
        assert not hybrid.released
        assert osb("release", "--state", tmp_path / "state").returncode == 0
    else:
        (test,) = json.loads((tmp_path / "report.json").read_text())["tests"]
        assert (status, codes(test["findings"])) == (1, ["stopped", "released"])
    assert hybrid.released


def test_an_unproved_device_is_read_and_never_written_to(tmp_path, hybrid, start_agent):
    agent = start_agent(GATEWAY + hybrid.tables())
    wait_for(lambda: "baseline_w" in api(agent.url, "plan"), "a plan")
    wait_for(lambda: all(each["readings"] for each in agent.state()["devices"]), "every device")
    assert api(agent.url, TESTS) == {
        "devices": {"battery": {"proof": "needed", "result": None}},
        "running": None,
    }
    beside = osb("commission", "--config", tmp_path / "home.toml", "--state", tmp_path / "state")
    assert (beside.returncode, "the agent is running" in beside.stderr) == (1, True)
    assert agent.stop() == 0
    assert osb("release", "--state", tmp_path / "state").returncode == 0
    assert hybrid.writes == []

    mistyped = osb("commission", "batery", "--config", tmp_path / "home.toml", "--state", tmp_path / "state")
    assert (mistyped.returncode, "the nearest is 'battery'" in mistyped.stderr) == (2, True)


def test_the_pages_test_ends_by_its_button_by_a_pause_and_by_a_stop(hybrid, start_agent):
    agent = start_agent(GATEWAY + hybrid.tables())
    url = agent.url
    assert api(url, TESTS, {"device": "grid"})["code"] == "invalid"

    def start():
        assert api(url, TESTS, {"device": "battery"})["running"]["device"] == "battery"
        assert api(url, TESTS, {"device": "battery"})["code"] == "busy"
        wait_for(lambda: not hybrid.released, "the first step")

    for end in (TESTS, None, "DELETE"), ("comfort", {"paused": True}, "PATCH"):
        start()
        api(url, *end)
        wait_for(lambda: not api(url, TESTS)["running"], "its end")
        assert codes(api(url, TESTS)["devices"]["battery"]["result"]["findings"]) == ["stopped", "released"]
        assert hybrid.released
    assert len(api(url, f"{TESTS}/report")["tests"]) == 1
    start()
    assert (agent.stop(), hybrid.released) == (0, True)
    assert "Traceback" not in agent.log
