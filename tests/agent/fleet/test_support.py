"""Logs, health, metrics and the support bundle say how the box is, and nothing of the home."""

import json
import logging
import os
import socket
import sys
from zipfile import ZipFile

from logging_journald import JournaldLogHandler
from prometheus_client.parser import text_string_to_metric_families

from agent.systemd import log_handler
from tests.support.mqtt_home import DEVICES, PREFIX, MqttHome, config, flexible_offer
from tests.support.processes import fetch, free_port, osb

PRIVATE = "hunter2", "21.2", "74.8", "52.1"


def test_no_secret_or_reading_gets_out(tmp_path, broker, peer, start_agent, cleanup):
    cleanup(MqttHome(broker.port).close)
    settings = config(
        broker.url, f'url = "{broker.url}"\nusername = "box-user"\nPassword = "hunter2"  # hunter2', DEVICES
    )
    agent = start_agent(settings.replace("127.0.0.1:0", f"127.0.0.1:{free_port()}"))
    flexible_offer(peer)
    peer.publish(PREFIX + "command", {"type": "nonsense", "id": "n"})
    peer.latest(PREFIX + "ack")

    metrics = fetch(agent.url + "metrics").read().decode()
    samples = {
        (s.name, *s.labels.values()): s.value
        for f in text_string_to_metric_families(metrics)
        for s in f.samples
    }
    assert (
        samples["osb_healthy",] == samples["osb_connected",] == samples["osb_commands_total", "rejected"] == 1
    )
    assert samples["osb_plans_total", "made"] >= 1
    assert samples["process_resident_memory_bytes",] > 1e7
    health = osb("health", "--config", tmp_path / "home.toml", "--json")
    assert (health.returncode, json.loads(health.stdout)["offered"]) == (0, True)

    doctor = osb(
        "doctor",
        "--config",
        tmp_path / "home.toml",
        "--state",
        tmp_path / "state",
        "--bundle",
        tmp_path / "b.zip",
    )
    assert "temperature_c = 21.2" in doctor.stdout
    with ZipFile(tmp_path / "b.zip") as bundle:
        parts = {name: bundle.read(name).decode() for name in bundle.namelist()}
    assert "ok     agent: is running" in parts["doctor.txt"]
    assert "volume_l = 150" in parts["configuration.toml"]
    assert json.loads(parts["about.json"])["store"]["rows"]["offers"] >= 1
    del parts["libraries.txt"], parts["about.json"]  # whose version numbers can look like anything
    assert [word for word in (*PRIVATE, "box-user") if word in "".join([agent.log, *parts.values()])] == []

    agent.stop()
    assert "no agent answers" in osb("health", "--config", tmp_path / "home.toml").stderr


def test_the_journal_gets_fields_and_no_words_of_an_unforeseen_error(tmp_path, monkeypatch):
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal,
        (tmp_path / "stderr").open("w") as stream,
    ):
        monkeypatch.chdir(tmp_path)
        journal.bind("journal")
        monkeypatch.setattr(JournaldLogHandler, "SOCKET_PATH", "journal")
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setenv("JOURNAL_STREAM", "{0.st_dev}:{0.st_ino}".format(os.fstat(stream.fileno())))
        log = logging.Logger("test")
        log.addHandler(log_handler())
        try:
            float(PRIVATE[0])
        except ValueError:
            log.exception("%s: the driver failed", "boiler", extra={"fault": "unreachable"})
        entry = journal.recv(65_536).decode(errors="replace")
    for part in (
        "boiler: the driver failed",
        "ValueError",
        "PRIORITY=3",
        "FAULT=unreachable",
        "SYSLOG_IDENTIFIER=osb",
    ):
        assert part in entry
    assert PRIVATE[0] not in entry
