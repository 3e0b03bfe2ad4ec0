"""Reading and steering a charger that follows the standard."""

import json
import subprocess
import sys

import pytest

from drivers.ocpp import steering, writer
from tests.support.drivers import write_home
from tests.support.ocpp import V16, V201, WRITES, car, fuse
from tests.support.processes import osb, wait_for

pytestmark = pytest.mark.devices


def test_a_stay_is_read_and_steered(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions, tells_soc=True)
    box = run_drivers(car(charger))
    box.until("car", connected=False, power_w=0)
    charger.plug(soc=0.425)
    box.until("car", connected=True, soc=0.42)
    for allowed_w, current_a in (11000, 16), (7500, 10), (0, 0), (4140, 6):
        box.write("car", power_w=allowed_w)
        charger.until(limit_a=current_a)
        box.until("car", power_w=current_a * 690, connected=True)
    charger.unplug()
    box.until("car", connected=False, power_w=0, soc=None)
    assert (box.faults(), charger.protocol) == ([], versions[0])


def test_a_car_starts_gently_even_after_one_that_was_allowed_everything(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions)
    box = run_drivers(fuse(63), car(charger))
    charger.until(limit_a=6)
    charger.plug()
    box.until("car", connected=True, power_w=4140)
    box.write("car", power_w=11000)
    charger.until(power_w=11040)
    charger.unplug()
    wait_for(
        lambda: {p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for p in charger.profiles} == {6}
    )
    box.write("car", power_w=0)
    charger.plug()
    box.until("car", connected=True)
    assert charger.most_w == 0


def steered(add_charger, run_drivers, power_w=8000, current_a=11, **options):
    """A car whose limit has settled."""
    charger = add_charger(**options)
    charger.plug()
    box = run_drivers(car(charger))
    box.until("car", connected=True)
    box.write("car", power_w=power_w)
    charger.until(limit_a=current_a)
    return charger, box


def test_an_unchanged_limit_is_not_written_again(add_charger, run_drivers):
    charger, box = steered(add_charger, run_drivers)
    before = len(charger.asked("SetChargingProfile"))
    for power_w in range(7600, 8270, 60):
        box.write("car", power_w=power_w)
    assert len(charger.asked("SetChargingProfile")) == before


def test_a_rise_waits_and_a_cut_does_not(add_charger, run_drivers, monkeypatch):
    charger, box = steered(add_charger, run_drivers)
    monkeypatch.setattr(steering, "RAISE_AFTER_S", 1000)
    box.write("car", power_w=11000)
    assert charger.limit_a == 11
    box.write("car", power_w=5000)
    assert charger.limit_a == 7
    box.write("car", power_w=11000)
    monkeypatch.setattr(steering, "RAISE_AFTER_S", 0)
    charger.until(limit_a=16)


def test_a_lease_is_renewed_while_the_box_lives(add_charger, run_drivers, monkeypatch):
    charger, _ = steered(add_charger, run_drivers, power_w=0, current_a=0)
    ends = charger.profiles[-1]["validTo"]
    monkeypatch.setattr(writer, "RENEW_S", 0.2)
    wait_for(lambda: charger.profiles[-1]["validTo"] > ends)
    assert charger.limit_a == 0


def test_a_charger_that_has_rebooted_gets_its_limit_again(add_charger, run_drivers, versions):
    charger, _ = steered(add_charger, run_drivers, versions=versions)
    charger.reboot()
    charger.until(boots=2, limit_a=11)


def test_one_phase_takes_its_rated_current(add_charger, run_drivers):
    charger = add_charger(phases=1, max_a=32)
    charger.plug()
    box = run_drivers(car(charger, least_w=1400, most_w=7400))
    for allowed_w, current_a in (1400, 6), (7400, 32), (3000, 13):
        box.write("car", power_w=allowed_w)
        charger.until(currents_a=[current_a, 0, 0])


def test_a_one_phase_car_on_three_phases_gets_what_it_is_allowed(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions)
    box = run_drivers(car(charger, least_w=1400))
    box.until("car", connected=False)
    charger.plug(phases=1)
    box.write("car", power_w=3000)
    charger.until(currents_a=[13, 0, 0], most_w=2990)
    charger.unplug()
    box.until("car", connected=False)
    box.write("car", power_w=5000)
    charger.plug(phases=3)
    box.until("car", power_w=4830)
    assert charger.most_w == 4830


def test_a_charger_that_can_switch_goes_to_one_phase_for_little_power(add_charger, run_drivers, monkeypatch):
    charger = add_charger(settings={"ConnectorSwitch3to1PhaseSupported": "true"})
    charger.plug()
    box = run_drivers(car(charger, least_w=1400))
    box.write("car", power_w=2000)
    charger.until(currents_a=[8, 0, 0])
    box.write("car", power_w=5000)
    charger.until(currents_a=[16, 0, 0])
    monkeypatch.setattr(steering, "THREE_PHASES_AFTER_S", 0)
    charger.until(currents_a=[7, 7, 7])


def test_a_least_power_that_three_phases_cannot_keep_is_a_fault(add_charger, run_drivers):
    charger = add_charger()
    charger.plug()
    box = run_drivers(car(charger, least_w=1400))
    box.write("car", power_w=1400)
    box.until_fault("set min_charge_w = 4140")


def test_each_connector_is_a_device(add_charger, run_drivers, versions):
    left = add_charger(versions=versions, connectors=2)
    right = left.outlet(2)
    box = run_drivers(car(left, "left"), car(right, "right"))
    box.until("right", connected=False)
    right.plug()
    box.write("right", power_w=6900)
    box.until("right", power_w=6900)
    left.plug()
    box.write("left", power_w=11000)
    box.until("left", power_w=11040)
    left.unplug()
    box.until("left", connected=False)
    assert (box.values("right"), right.limit_a) == ({"connected": True, "power_w": 6900}, 10)


def test_a_connector_that_is_not_there_is_a_fault(add_charger, run_drivers):
    run_drivers(car(add_charger().outlet(2))).until_fault("has no connector 2, only 1")


def test_a_charger_that_waits_is_started(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions, starts_itself=False)
    charger.plug()
    box = run_drivers(car(charger))
    box.write("car", power_w=6900)
    charger.until(power_w=6900, most_w=6900)


def test_only_the_listed_cards_charge(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions)
    box = run_drivers(car(charger, keys=', cards = ["04a1b2"]'))
    box.until("car", connected=False)
    charger.plug(card="STRANGER")
    charger.until(status="SuspendedEVSE")
    charger.unplug()
    charger.plug(card="04A1B2")
    wait_for(lambda: charger.transaction)
    box.write("car", power_w=6900)
    box.until("car", power_w=6900)


def test_an_error_of_the_charger_is_a_fault_while_it_lasts(add_charger, run_drivers):
    charger, box = steered(add_charger, run_drivers)
    charger.fail("GroundFailure")
    box.until_fault("reports the error GroundFailure")
    box.until("car", connected=True, power_w=0)
    charger.fail(None)
    box.until("car", power_w=7590)
    assert box.faults() == []


@pytest.mark.parametrize(
    ("action", "payload", "answer"),
    [
        ("Authorize", {"idTag": "X"}, {"idTagInfo": {"status": "Accepted"}}),
        ("DataTransfer", {"vendorId": "X"}, {"status": "UnknownVendorId"}),
        ("DiagnosticsStatusNotification", {"status": "Idle"}, {}),
        ("FirmwareStatusNotification", {"status": "Idle"}, {}),
        ("StatusNotification", {"connectorId": 0, "status": "Available", "errorCode": "NoError"}, {}),
    ],
)
def test_the_other_messages_are_answered(add_charger, run_drivers, action, payload, answer):
    charger = add_charger()
    run_drivers(car(charger)).until("car", connected=False)
    assert charger.call(action, **payload) == answer
    assert "currentTime" in charger.call("Heartbeat")


def test_a_charger_with_the_least_of_the_standard_is_steered(add_charger, run_drivers):
    lacks = ["GetConfiguration", "ChangeConfiguration", "TriggerMessage", "ClearChargingProfile"]
    charger, box = steered(add_charger, run_drivers, power_w=0, current_a=0, lacks=lacks)
    box.write("car", release=True)
    box.until("car", power_w=4140)
    assert (charger.limit_a, box.faults()) == (6, [])


def test_osb_read_writes_nothing(add_charger, tmp_path):
    old, new = add_charger(tells_soc=True, meter_every_s=600), add_charger("CP2", versions=[V201])
    old.plug(soc=0.505)
    done = osb("read", "--config", write_home(tmp_path, car(old, "old"), car(new, "new")), "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == {
        "old": {"connected": True, "power_w": 11040, "soc": 0.5},
        "new": {"connected": False, "power_w": 0},
    }
    assert old.asked(*WRITES) == new.asked(*WRITES) == []


def test_only_the_version_that_is_spoken_is_imported(add_charger, tmp_path):
    script = """
import asyncio, pathlib, sys
from agent.config import load_config
from agent.installer.reading import glance
assert asyncio.run(glance(load_config(pathlib.Path(sys.argv[1])), 30))["car"].readings
print([name for name in sys.modules if "ocpp.v" in name])
"""
    home = write_home(tmp_path, car(add_charger(versions=[V201, V16])))
    assert (
        subprocess.check_output([sys.executable, "-c", script, home], text=True) == "['drivers.ocpp.v16']\n"
    )
