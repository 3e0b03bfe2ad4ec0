"""Kills, clocks, cards and links that fail, with `osb run` as a process."""

import os
import random
import signal
import socket
import sqlite3
import subprocess
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest

from agent.storage.store import Store
from local_control.vocabulary import SLOT_S, iso
from tests.support.mqtt_home import PREFIX, activation, config, flexible_offer
from tests.support.plugged_home import PluggedHome, plugged_config
from tests.support.processes import OSB, Mosquitto, Peer, api, fetch, osb, wait_for

COMMAND, ACK, OFFER, STATUS, REPORT = (PREFIX + t for t in ("command", "ack", "offer", "status", "report"))
KILLS = int(os.environ.get("OSB_KILLS", 6))


@pytest.fixture
def home(broker, cleanup):
    home = PluggedHome(broker.port)
    cleanup(home.close)
    return home


@pytest.fixture
def clock(tmp_path, monkeypatch):
    """The wall clock of the processes that the test starts."""

    class Clock:
        def set(self, error_s):
            self.error_s = error_s
            (tmp_path / "clock.new").write_text(str(error_s))
            (tmp_path / "clock.new").replace(tmp_path / "clock")

        def go_to(self, moment):
            self.set(moment - time.time())

        def now(self):
            return time.time() + self.error_s

    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "support/fake_clock"))
    monkeypatch.setenv("CLOCK_ERROR", str(tmp_path / "clock"))
    (clock := Clock()).set(0)
    return clock


def release(tmp_path):
    done = osb("release", "--state", tmp_path / "state", "--config", tmp_path / "home.toml")
    assert done.returncode == 0, done.stderr
    return done.stdout


def accepted(peer, command):
    peer.publish(COMMAND, command)
    assert peer.latest(ACK, lambda ack: ack["id"] == command["id"])["status"] == "accepted"
    return command


def faults(agent):
    return api(agent.url, "health")["faults"]


def test_a_heater_that_is_held_off_is_released_with_no_agent_and_no_configuration(
    tmp_path, broker, home, start_agent
):
    agent = start_agent(plugged_config(broker.url))
    wait_for(lambda: not home.boiler_on, "the heater to be held off")
    agent.kill()
    (tmp_path / "home.toml").write_text("half an edit")
    assert release(tmp_path) == "Released: battery, boiler.\n"
    wait_for(lambda: home.free)

    broker.stop()
    failed = osb("release", "--state", tmp_path / "state", "--timeout", 1)
    assert failed.returncode == 1
    assert "could not release battery, boiler" in failed.stderr


def test_a_release_does_not_undo_a_new_start(tmp_path, broker, peer, home, start_agent):
    agent = start_agent(plugged_config(broker.url))
    accepted(peer, activation(flexible_offer(peer), 600, up=1.0))
    agent.kill()
    # The release has the folder when the new agent comes, which must wait and not give up.
    with closing(Store(tmp_path / "state", briefly=True)):
        racing = subprocess.Popen([OSB, "release", "--state", tmp_path / "state"])
        agent = start_agent(plugged_config(broker.url))
        assert racing.wait() == 0
        wait_for(lambda: home.free)
    wait_for(lambda: home.battery_w < -1500, "the activation to resume")
    home.heard.clear()
    assert "An agent is running" in release(tmp_path)
    assert {"release": True} not in home.payloads("home/battery/set")


def test_kills_at_random_moments_lose_nothing_and_hold_nothing(
    tmp_path, broker, peer, home, start_agent, clock
):
    chance, served, booked = random.Random(7), set(), set()
    first = (time.time() // SLOT_S + 1) * SLOT_S

    def send(name, start, end):
        peer.publish(
            COMMAND, {"type": "cap", "id": name, "start": iso(start), "end": iso(end), "max_import_w": 300}
        )

    for turn in range(KILLS):
        # Each life begins just before a slot ends, so that kills also fall around its report.
        ends = first + turn * SLOT_S
        clock.go_to(ends - 60)
        peer.heard.clear()
        agent = start_agent(plugged_config(broker.url))
        if chance.random() < 0.2:
            time.sleep(chance.uniform(0, 2))
        else:
            peer.latest(STATUS, lambda status: status["online"])
            send(f"now-{turn}", ends - 60, ends + 60)
            wait_for(lambda turn=turn: {"id": f"now-{turn}", "status": "accepted"} in peer.payloads(ACK))
            # The second step under the cap has booked the time since the first.
            steps = steps_of(agent)
            wait_for(lambda agent=agent, steps=steps: steps_of(agent) > steps + 1)
            served.add(iso(ends - SLOT_S))
            clock.go_to(ends - 0.1)
            for index in range(chance.randrange(1, 9)):
                send(f"later-{turn}-{index}", first + 200 * SLOT_S, first + 201 * SLOT_S)
                time.sleep(chance.uniform(0, 0.08))
        agent.kill()
        release(tmp_path)
        wait_for(lambda: home.free, f"every device to be free after kill {turn}")
        booked |= {ack["id"] for ack in peer.payloads(ACK) if ack["id"].startswith("later")}
        served -= {report["start"] for report in peer.payloads(REPORT)}
        with closing(Store(tmp_path / "state")) as store:
            assert not store.damaged
            assert booked <= {name for name, command in store.rows("commands") if command["order"]}
    clock.go_to(first + (KILLS + 1) * SLOT_S)
    start_agent(plugged_config(broker.url))
    wait_for(lambda: served <= {report["start"] for report in peer.payloads(REPORT)}, "every report")
    assert booked


def steps_of(agent):
    lines = fetch(agent.url + "metrics").read().decode().splitlines()
    return float(next(line for line in lines if line.startswith("osb_steps_total")).split()[1])


def test_a_clock_that_is_behind_and_then_steps_both_ways(broker, peer, home, start_agent, clock):
    home.heater_w, agent = 0, start_agent(config(broker.url))
    flexible_offer(peer)
    agent.stop()
    clock.set(-3 * 3600)
    peer.heard.clear()
    agent = start_agent(config(broker.url))
    wait_for(lambda: api(agent.url, "health")["planned"], "a plan")
    assert "clock" in faults(agent)
    assert peer.payloads(OFFER) == []

    def offered_now():
        return peer.latest(
            OFFER,
            lambda o: (
                abs(datetime.fromisoformat(o["issued"]).timestamp() - clock.now()) < 60
                and o["min_w"] != o["max_w"]
            ),
        )

    clock.go_to(start := (time.time() // SLOT_S + 2) * SLOT_S)
    accepted(peer, activation(offered_now(), up=1.0) | {"start": iso(start), "end": iso(start + SLOT_S)})
    wait_for(lambda: home.battery_w < -1500)
    for moment in start + SLOT_S + 5, start + 400, start + SLOT_S + 200:
        steps = steps_of(agent)
        wait_for(lambda steps=steps: steps_of(agent) > steps + 1)
        clock.go_to(moment)
        offered_now()
    assert [report["start"] for report in peer.payloads(REPORT)] == [iso(start)]
    assert api(agent.url, "health")["healthy"]


def test_a_store_that_was_cut_short_is_kept_aside_and_the_heater_is_still_released(
    tmp_path, broker, peer, home, start_agent
):
    agent = start_agent(plugged_config(broker.url))
    wait_for(lambda: not home.boiler_on)
    agent.kill()
    for log in (tmp_path / "state").glob("osb.sqlite-*"):
        log.unlink()
    os.truncate(tmp_path / "state/osb.sqlite", 700)
    damaged = (tmp_path / "state/osb.sqlite").read_bytes()
    release(tmp_path)  # As under systemd, this is what finds the damage.
    wait_for(lambda: home.free)
    peer.heard.clear()
    agent = start_agent(plugged_config(broker.url))
    accepted(peer, activation(flexible_offer(peer), up=1.0))
    wait_for(lambda: home.battery_w < -1500)
    assert (tmp_path / "state/osb.sqlite.damaged-1").read_bytes() == damaged
    assert any("was damaged" in fault for fault in peer.latest(STATUS)["faults"])


@pytest.fixture
def card(tmp_path, cleanup):
    """The state folder, on a small file system of its own."""
    (folder := tmp_path / "state").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "card", folder], check=False).returncode:
        pytest.skip("only root can mount a file system")
    cleanup(subprocess.run, ["umount", "--lazy", folder])
    return folder


def test_a_full_card_stops_nothing_and_is_caught_up_with(card, broker, peer, home, start_agent):
    agent = start_agent(plugged_config(broker.url))
    offer = flexible_offer(peer)
    with pytest.raises(OSError, match="No space"):
        (card / "filler").write_bytes(bytes(2**21))
    for index in range(5):
        accepted(peer, {"type": "refresh", "id": f"r{index}"})
    command = accepted(peer, activation(offer, 600, up=1.0))
    wait_for(lambda: home.battery_w < -1500)
    assert "store" in faults(agent)
    (card / "filler").unlink()
    wait_for(lambda: "store" not in faults(agent), "the store to be written again")
    agent.kill()
    with closing(Store(card)) as store:
        assert not store.damaged
        assert command["id"] in dict(store.rows("commands"))


def test_a_read_only_card_stops_nothing_and_holds_nothing(tmp_path, card, broker, peer, home, start_agent):
    home.heater_w, agent = 0, start_agent(config(broker.url))
    accepted(peer, activation(flexible_offer(peer), 600, up=1.0))
    agent.stop()
    wait_for(lambda: home.free)
    home.heater_w = 2000
    subprocess.run(["mount", "-o", "remount,ro", card], check=True)
    agent = start_agent(plugged_config(broker.url))
    wait_for(lambda: home.battery_w < -1500 and not home.boiler_on, "the stored activation to resume")
    assert "store" in faults(agent)
    agent.kill()
    release(tmp_path)
    wait_for(lambda: home.free)
    with closing(sqlite3.connect(f"file:{card}/osb.sqlite?immutable=1", uri=True)) as database:
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)


def test_a_broker_that_is_away_for_a_day(tmp_path, broker, home, start_agent, clock, cleanup):
    far = Mosquitto(tmp_path, f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/")
    cleanup(far.stop)
    home.heater_w = 0
    cleanup((peer := Peer(far.port)).close)
    clock.go_to(start := (time.time() // SLOT_S + 1) * SLOT_S)
    agent = start_agent(settings := config(broker.url, f'url = "{far.url}"'))
    offer = flexible_offer(peer)
    accepted(peer, activation(offer, up=0.5) | {"start": iso(start), "end": iso(start + 3 * SLOT_S)})
    agent.stop()
    old = activation(offer, down=1.0) | {"start": iso(start + 4 * SLOT_S), "end": iso(start + 5 * SLOT_S)}
    peer.publish(COMMAND, old)
    peer.latest(COMMAND, lambda command: command == old)
    far.stop()

    agent = start_agent(settings)
    for slot in 0, 1, 2, 96:
        clock.go_to(start + slot * SLOT_S + 100)
        steps = steps_of(agent)
        wait_for(lambda steps=steps: steps_of(agent) > steps + 2)
    wait_for(lambda: api(agent.url, "plan").get("start", 0) >= start + 96 * SLOT_S, "a plan for the next day")
    peer.close()
    agent.process.send_signal(signal.SIGSTOP)  # until somebody listens
    far.start()
    cleanup((peer := Peer(far.port)).close)
    agent.process.send_signal(signal.SIGCONT)
    assert peer.latest(ACK) == {"id": old["id"], "status": "rejected", "reason": "end: has already passed"}
    wait_for(
        lambda: [r["start"] for r in peer.payloads(REPORT)] == [iso(start + n * SLOT_S) for n in range(3)]
    )


def test_systemd_hears_ready_and_a_pulse_only_while_the_loop_runs(
    tmp_path, broker, home, start_agent, monkeypatch
):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0osb-test-{os.getpid()}")
        manager.settimeout(40)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@osb-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        # A planner that never answers, and little patience with it.
        (tmp_path / "sitecustomize.py").write_text(
            "import time, agent.heartbeat, local_control.scheduling.plan\n"
            "agent.heartbeat.LONGEST_PLAN_S = 2\n"
            "local_control.scheduling.plan.make_plan = lambda request: time.sleep(100)"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        agent = start_agent(config(broker.url))
        heard = [manager.recv(100), manager.recv(100)]
        assert heard == [b"READY=1", b"WATCHDOG=1\nSTATUS=Running"]
        wait_for(lambda: b"WATCHDOG" not in manager.recv(100))
        assert {manager.recv(100) for _ in range(5)} == {b"STATUS=Not healthy: the planner hangs"}
    assert api(agent.url, "health")["trouble"] == "the planner hangs"
