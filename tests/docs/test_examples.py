"""The manual's commands are run as they are printed, and give the output that is printed beside them."""

import re
import time
from collections import defaultdict

import pytest

from local_control.vocabulary import SLOT_S
from tests.support.manual import PAGES, ROOT, Command, Shell, steps_of
from tests.support.processes import free_port

COOPERATIVE = ROOT / "docs/first-cooperative.md"
WITH_COMMANDS = [page for page in PAGES if "```console" in page.read_text() and page != COOPERATIVE]
ORDER_S = 90  # the walk-through's activation, and some time to spare


def with_free_ports(page):
    ports = defaultdict(free_port)
    return re.sub(
        r"\b(11883|18080|18081|18090|18443|18883)\b", lambda port: str(ports[port[0]]), page.read_text()
    )


@pytest.mark.parametrize("page", WITH_COMMANDS, ids=lambda page: page.name)
def test_a_pages_commands_print_what_it_shows(page, tmp_path, cleanup):
    cleanup((shell := Shell(tmp_path / "osb")).close)
    steps = list(steps_of(with_free_ports(page)))
    assert any(isinstance(step, Command) and step.output for step in steps)
    for step in steps:
        shell.follow(step)


def test_a_first_cooperative_ends_with_a_paid_statement(tmp_path, cleanup):
    """A reader waits for the quarter hour to end. Here the programs' clock is put forward instead."""
    (clock := tmp_path / "clock").write_text("0")
    cleanup((shell := Shell(tmp_path / "osb", [ROOT / "tests/support/fake_clock"], CLOCK_ERROR=clock)).close)
    for step in steps_of(with_free_ports(COOPERATIVE)):
        line, left_s = getattr(step, "line", ""), -time.time() % SLOT_S
        if "$API/order" in line and left_s < ORDER_S:
            time.sleep(left_s + 5)  # An order across the quarter hour would give two reports.
        if "aggregator settle" in line:
            clock.with_suffix(".new").write_text(str(left_s))
            clock.with_suffix(".new").replace(clock)
        shell.follow(step)
    totals = (tmp_path / "osb/try/cooperative/pool/statements/run-1/totals.csv").read_text().splitlines()
    assert re.fullmatch(r"home-17,.*,0\.02", totals[1])
