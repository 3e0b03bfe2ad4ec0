import os
import shutil
from contextlib import ExitStack

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.support.processes import Agent, Mosquitto, Peer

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
def page():
    """A Chromium page. An error in its console, such as a breach of the security policy, fails the test."""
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
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[*offline, "--no-proxy-server"])
        page, errors = browser.new_page(), []
        page.on("pageerror", errors.append)
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        yield page
        browser.close()
    assert [error for error in errors if "ERR_CONNECTION" not in str(error)] == []
