"""NIBE's words follow yozik04/nibe, and Daikin's follow ha-daikin-home-hub."""

import pytest

from tests.support.processes import wait_for

SG_READY = 'control = "sg_ready"'
API_ON = {3032: 1}


@pytest.mark.parametrize(
    ("profile", "words", "power_w"),
    [
        ("nibe-s-series", {2305: 187, 2306: 0}, 1870),  # hundredths of a kW, low word first
        ("daikin-home-hub", {50: 142}, 1420),
    ],
)
def test_power(bench, profile, words, power_w):
    bench.modbus(profile, input=words)
    bench.run("hvac", settings=SG_READY).until("hvac", power_w=power_w)


@pytest.mark.parametrize("mark", [32765, 32766, 32767])
def test_a_daikin_that_has_no_value_gives_no_power(bench, mark):
    hub = bench.modbus("daikin-home-hub", input={50: mark})
    running = bench.run("hvac", settings=SG_READY)
    wait_for(lambda: len(hub.reads) > 1)
    assert "power_w" not in running.values("hvac")


@pytest.mark.parametrize(
    ("profile", "function", "address", "own", "states"),
    [
        ("nibe-s-series", 16, 6008, 1, [0, 1, 2, 3]),
        ("nibe-s-series", 16, 6008, 2, [0, 1, 2, 3]),
        ("daikin-home-hub", 6, 55, 0, [1, 0, 2, 3]),
    ],
)
def test_the_four_states_and_release(bench, profile, function, address, own, states):
    bench.modbus(profile, holding=API_ON | {address: own})
    bench.run("hvac", settings=SG_READY)
    for state, word in enumerate(states, 1):
        assert bench.writes_for("hvac", sg_ready=state) == [(function, address, [word])]
    assert bench.writes_for("hvac", release=True) == [(function, address, [own])]


def test_a_nibe_that_would_ignore_us_is_read_and_not_steered(bench):
    pump = bench.modbus("nibe-s-series", holding={3032: 0, 6008: 1}, input={2305: 50})
    running = bench.run("hvac", settings=SG_READY)
    running.write("hvac", wait=False, sg_ready=1)
    running.until_fault("menu 4.2.3")
    running.until("hvac", power_w=500)
    assert not pump.writes
