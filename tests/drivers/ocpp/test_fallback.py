"""What a charger is left with when the box dies, or releases it."""

import pytest

from drivers.ocpp import steering
from drivers.ocpp.profiles import LEASE_S
from tests.support.mqtt_home import GATEWAY
from tests.support.ocpp import V201, car, die, fuse
from tests.support.processes import osb, wait_for

pytestmark = pytest.mark.devices

ONE_LEVEL = {"ChargeProfileMaxStackLevel": "0"}
CHARGERS = {
    "plain": {},
    "2.0.1": {"versions": [V201]},
    "one stack level": {"settings": ONE_LEVEL},
    "one stack level, 2.0.1": {"settings": ONE_LEVEL, "versions": [V201]},
    "one level, one period": {"settings": ONE_LEVEL | {"ChargingScheduleMaxPeriods": "1"}},
    "default profiles on one level": {"refuses": ["stacked", "TxProfile"]},
    "only relative": {"refuses": ["Absolute"]},
    "only absolute, one level": {"refuses": ["Relative", "stacked"]},
    "only watts": {"refuses": ["A"]},
}


@pytest.mark.parametrize("options", CHARGERS.values(), ids=CHARGERS)
def test_a_paused_car_and_the_next_one_charge_after_the_box_has_died(add_charger, run_drivers, options):
    charger = add_charger(**options)
    box = run_drivers(fuse(25), car(charger))
    box.until("car", connected=False)
    charger.plug()
    box.write("car", power_w=11000)
    wait_for(lambda: charger.power_w > 10900)
    box.write("car", power_w=0)
    assert charger.limit_a == 0
    die(box, charger)
    charger.skip(LEASE_S - 60)
    assert charger.power_w == 0
    charger.skip(62)
    assert charger.currents_a == [9, 9, 9]
    charger.unplug()
    charger.plug()
    assert charger.currents_a == [9, 9, 9]


@pytest.mark.parametrize("ahead_s", [-3600, 86400 * 400])
def test_a_wrong_clock_neither_hinders_a_limit_nor_prolongs_it(add_charger, run_drivers, ahead_s):
    charger = add_charger(clock_ahead_s=ahead_s)
    box = run_drivers(fuse(25), car(charger))
    box.until("car", connected=False)
    charger.plug()
    box.write("car", power_w=0)
    charger.until(limit_a=0)
    assert charger.most_w <= 9 * 690
    die(box, charger)
    charger.skip(LEASE_S + 5)
    assert charger.limit_a == 9
    charger.unplug()
    charger.skip(-86400 * 365 * 40)  # a power cut has set it back
    charger.plug()
    assert charger.limit_a == 9


def test_a_car_that_comes_after_the_box_has_died_charges(add_charger, run_drivers):
    charger = add_charger()
    box = run_drivers(fuse(25), car(charger))
    box.write("car", power_w=0)
    die(box, charger)
    charger.skip(LEASE_S + 1)
    charger.plug()
    assert charger.currents_a == [6, 6, 6]


def test_chargers_share_the_room_under_the_fuse(add_charger, run_drivers):
    first, second = add_charger(), add_charger("CP2")
    box = run_drivers(fuse(40), car(first, "first"), car(second, "second"))
    box.write("first", release=True)
    box.write("second", release=True)
    assert first.limit_a == second.limit_a == 10


@pytest.mark.parametrize("name", ["plain", "2.0.1", "only relative", "default profiles on one level"])
@pytest.mark.parametrize(("keys", "left_a"), [("", 9), (", fallback_a = 16", None)])
def test_a_release_leaves_only_what_the_fuse_needs(add_charger, run_drivers, name, keys, left_a):
    charger = add_charger(**CHARGERS[name])
    box = run_drivers(fuse(25), car(charger, keys=keys))
    box.until("car", connected=False)
    charger.plug()
    box.write("car", power_w=0)
    charger.until(status="SuspendedEVSE")
    box.write("car", release=True)
    assert (charger.limit_a, len(charger.profiles)) == (left_a, bool(left_a))
    box.write("car", power_w=5000)
    charger.until(limit_a=7)


def test_a_charger_that_gets_no_command_is_left_as_after_a_release(add_charger, run_drivers, monkeypatch):
    charger = add_charger()
    run_drivers(fuse(25), car(charger))
    charger.until(limit_a=6)
    monkeypatch.setattr(steering, "FIRST_COMMAND_S", 0)
    charger.until(limit_a=9)


@pytest.mark.parametrize(("fuse_a", "left_a"), [(40, 20), (80, None)])
def test_a_release_allows_for_a_charger_that_is_stronger_than_configured(
    add_charger, run_drivers, fuse_a, left_a
):
    charger = add_charger(max_a=32)
    run_drivers(fuse(fuse_a), car(charger, most_w=11000)).write("car", release=True)
    assert charger.limit_a == left_a


def test_osb_release_ends_the_lease_of_an_agent_that_was_killed(add_charger, start_agent, tmp_path):
    charger = add_charger(tells_soc=True)
    charger.plug(soc=0.9)  # over its target, so it is paused
    agent = start_agent(GATEWAY + fuse(25) + car(charger))
    charger.until(limit_a=0)
    agent.kill()
    done = osb("release", "--config", tmp_path / "home.toml", "--state", tmp_path / "state")
    assert done.returncode == 0, done.stderr
    assert (charger.currents_a, len(charger.profiles)) == ([9, 9, 9], 1)
