import os
import re
import shutil
import subprocess
from contextlib import ExitStack

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.support.drivers import FAKE_PI, Running, write_home
from tests.support.modbus import Units
from tests.support.p1 import Bridge, telegram
from tests.support.processes import OSB, Agent, Mosquitto, Peer
from tests.support.zwave import ZwaveNetwork

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack.callback


@pytest.fixture
def broker(tmp_path, cleanup):
    broker = Mosquitto(tmp_path)
    cleanup(broker.stop)
    return broker


@pytest.fixture
def peer(broker, cleanup):
    peer = Peer(broker.port)
    cleanup(peer.close)
    return peer


@pytest.fixture
def start_agent(tmp_path, cleanup):
    def start(config):
        agent = Agent(tmp_path, config)
        cleanup(lambda: print(agent.log))
        cleanup(agent.kill)
        return agent

    return start


@pytest.fixture
def open_page():
    """Opens Chromium pages. A script error, or a breach of the security policy, fails the test."""
    from playwright.sync_api import expect, sync_playwright

    program = shutil.which("chromium")
    assert program, "Chromium is not installed; run make test"
    expect.set_options(timeout=60_000)
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    only_loopback = "--host-resolver-rules=MAP test.local 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    errors = []

    def open_one(url, width=390, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **({"locale": "en-GB"} | options))
        page.on("pageerror", errors.append)
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.goto(url)
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=[*offline, "--no-proxy-server", only_loopback]
        )
        yield open_one
        browser.close()
    expected = "ERR_CONNECTION", "ERR_EMPTY_RESPONSE", "status of 401", "status of 409", "status of 422"
    assert [error for error in errors if not any(words in str(error) for words in expected)] == []


@pytest.fixture
def start_demo(cleanup):
    def start(speed=15, homes=None):
        command = [OSB, "demo", "--speed", str(speed), *(["--homes", str(homes)] if homes else [])]
        demo = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        cleanup(demo.wait)
        cleanup(demo.terminate)
        demo.url = re.search(r"http://127\.0\.0\.1:\d+/\S*", demo.stdout.readline())[0]
        return demo

    return start


@pytest.fixture
def run_drivers(tmp_path, cleanup):
    def run(*tables, saved=None):
        running = Running(write_home(tmp_path, *tables), saved)
        cleanup(running.close)
        return running

    return run


@pytest.fixture
def modbus(cleanup):
    def serve(words, serial=False):
        units = Units(words, serial)
        cleanup(units.close)
        return units

    return serve


@pytest.fixture
def bridge(cleanup):
    bridge = Bridge(telegram())
    cleanup(bridge.close)
    return bridge


@pytest.fixture
def zwave(tmp_path, cleanup):
    network = ZwaveNetwork(tmp_path)
    cleanup(network.close)
    network.start_server()
    return network


@pytest.fixture
def pretend_pi(monkeypatch):
    """For processes that the test starts."""
    monkeypatch.setenv("PYTHONPATH", str(FAKE_PI))
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", "mock")


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import PostgresServer

    server = PostgresServer()
    yield server
    server.stop()
