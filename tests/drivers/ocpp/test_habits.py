"""What real chargers are reported to do."""

import pytest

from drivers.ocpp import steering
from drivers.ocpp.profiles import LEASE_S
from tests.support.ocpp import V16, V201, car, die, fuse
from tests.support.processes import wait_for

pytestmark = pytest.mark.devices

ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"


@pytest.fixture
def home(add_charger, run_drivers):
    def with_car(**options):
        charger = add_charger(**options)
        box = run_drivers(fuse(25), car(charger))
        box.until("car", connected=False)
        charger.plug()
        box.until("car", connected=True)
        return charger, box

    return with_car


def follows(box):
    for power_w in 8280, 0, 5520:
        box.write("car", power_w=power_w)
        box.until("car", power_w=power_w, connected=True)
    wait_for(lambda: not [fault for fault in box.faults() if fault.startswith("car")], "no fault")


def test_a_charger_that_reboots_on_other_measurands_is_asked_for_few(home):
    charger, box = home(habits=["reboots on measurands"], settings={"MeterValuesSampledData": ENERGY})
    follows(box)
    assert charger.boots == 1
    assert all("key" in call for call in charger.asked("GetConfiguration"))


def test_fewer_measurands_are_asked_for_if_some_are_refused(home):
    follows(home(measurands=[POWER], settings={"MeterValuesSampledData": ENERGY})[1])


def test_a_charger_that_names_more_stack_levels_than_it_takes(home):
    charger, box = home(refuses=["stacked"], settings={"ChargeProfileMaxStackLevel": "16"})
    follows(box)
    assert {profile["stackLevel"] for profile in charger.profiles} == {0}


def test_a_charger_that_refuses_absolute_profiles(home):
    follows(home(refuses=["Absolute"])[1])


@pytest.mark.parametrize("first_w", [0, 11000])
def test_a_charger_that_accepts_absolute_profiles_and_ignores_them(home, monkeypatch, first_w):
    monkeypatch.setattr(steering, "OBEY_S", 0.4)
    charger, box = home(ignores=["Absolute"])
    box.write("car", power_w=first_w)
    charger.until(limit_a=16 if first_w else 0)
    monkeypatch.setattr(steering, "OBEY_S", 90)
    follows(box)
    assert box.saved()["driver:car:0:ocpp"]["form"].startswith("relative")


def test_a_charger_that_ignores_the_maximum_profile(home):
    follows(home(ignores=["ChargePointMaxProfile"])[1])


def test_a_charger_that_ignores_every_profile_is_found_out_by_its_meter(home, monkeypatch):
    monkeypatch.setattr(steering, "OBEY_S", 0.2)
    _, box = home(ignores=["all"])
    box.write("car", power_w=4140)
    box.until_fault("accepts its limit and does not keep to it")


def test_a_pause_does_not_stop_the_transaction(home):
    charger, box = home()
    transaction = wait_for(lambda: charger.transaction)
    follows(box)
    assert (charger.transaction, charger.asked("RemoteStopTransaction")) == (transaction, [])


def test_a_charger_that_does_not_introduce_itself_is_asked_to(home, monkeypatch, versions):
    monkeypatch.setattr("drivers.ocpp.station.FIRST_WORD_S", 0.2)
    charger, box = home(habits=["no boot"], vendor="", versions=versions)
    follows(box)
    assert charger.boots == 1


@pytest.mark.parametrize("word", ["W", "Power"])
def test_a_charger_that_takes_only_watts_is_told_its_phases(add_charger, run_drivers, word):
    charger = add_charger(phases=1, refuses=["A"], settings={"ChargingScheduleAllowedChargingRateUnit": word})
    charger.plug()
    box = run_drivers(car(charger, least_w=1400, most_w=3700))
    box.write("car", power_w=2400)
    charger.until(currents_a=[10, 0, 0])
    sent = [call["csChargingProfiles"]["chargingSchedule"] for call in charger.asked("SetChargingProfile")]
    assert {schedule["chargingRateUnit"] for schedule in sent} == {"W"}


@pytest.mark.parametrize("habit", ["power by phase", "no power while idle", "repeats timestamps"])
def test_a_charger_with_odd_meter_values(home, habit):
    follows(home(habits=[habit])[1])


def test_a_charger_that_gives_values_only_when_asked(add_charger, run_drivers):
    charger = add_charger(meter_every_s=3600)
    charger.plug()
    box = run_drivers(car(charger, keys=", every_s = 1"))
    box.until("car", power_w=4140)
    box.write("car", power_w=6900)
    box.until("car", power_w=6900)


def test_a_charger_that_only_counts_energy(home):
    charger, box = home(settings={"MeterValuesSampledData": ENERGY}, lacks=["ChangeConfiguration"])
    box.write("car", power_w=6900)
    charger.until(power_w=6900)
    wait_for(lambda: charger.skip(1) or box.values("car").get("power_w") == pytest.approx(6900, rel=0.05))


def test_a_transaction_that_is_unknown_after_a_restart(add_charger, run_drivers, versions):
    charger = add_charger(versions=versions, refuses=["stacked"])
    first = run_drivers(car(charger))
    first.until("car", connected=False)
    charger.plug()
    wait_for(lambda: charger.transaction)
    die(first, charger)
    box = run_drivers(car(charger))
    follows(box)
    charger.unplug()
    box.until("car", connected=False)


@pytest.mark.parametrize("comes", ["before", "meanwhile"])
def test_a_relative_limit_goes_on_after_a_restart(add_charger, run_drivers, comes):
    charger = add_charger(refuses=["Absolute"])
    first = run_drivers(car(charger))
    first.until("car", connected=False)
    if comes == "before":
        charger.plug()
        wait_for(lambda: charger.transaction)
    die(first, charger)
    if comes == "meanwhile":
        charger.skip(-7200)
        charger.plug()
        charger.skip(7200)
    box = run_drivers(car(charger), saved=first.saved())
    follows(box)
    die(box, charger)
    charger.skip(LEASE_S + 5)
    assert charger.limit_a == 6


def test_a_stop_of_another_transaction_is_answered_and_changes_nothing(home):
    charger, box = home()
    follows(box)
    assert (
        charger.call("StopTransaction", transactionId=7, meterStop=0, timestamp="2026-01-01T00:00:00Z") == {}
    )
    assert box.values("car") == {"connected": True, "power_w": 5520}


def test_a_transaction_that_is_never_stopped_ends_when_the_car_leaves(home, versions):
    charger, box = home(habits=["never stops"], refuses=["stacked"], versions=versions)
    follows(box)
    charger.unplug()
    box.until("car", connected=False, power_w=0)
    assert "transaction" not in box.devices.parts[-1].memory
    charger.plug()
    follows(box)


def test_a_charger_that_refuses_every_profile_of_the_newer_version(home):
    home(versions=[V201], refuses=["all"])[1].until_fault("set it to OCPP 1.6")


def test_a_charger_that_offers_both_versions_gets_the_older(home):
    assert home(versions=[V201, V16])[0].protocol == V16


def test_a_charger_that_answers_nothing_while_it_waits_for_an_answer(home):
    follows(home(habits=["one thing at a time"])[1])
