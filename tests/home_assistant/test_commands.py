"""Switches, lights, numbers and selects, and writes that do not arrive."""

import pytest

from drivers.home_assistant import steering
from tests.support.drivers import device, write_home
from tests.support.processes import osb, wait_for

pytestmark = pytest.mark.home_assistant

PLUG, MODE, POWER = "input_boolean.plug", "input_select.battery_mode", "input_number.battery_power"
MODES = 'options = { normal = "Self use", hold = "Backup", charge = "Force charge" }'
MANUAL = f'take_control = [{{ entity = "{MODE}", state = "Manual" }}]'


@pytest.fixture(autouse=True)
def _as_the_household_left_it(home_assistant):
    home_assistant.call(PLUG, "turn_on")
    home_assistant.call(MODE, "select_option", option="Feed in first")
    home_assistant.call(POWER, "set_value", value=0.25)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(steering, "CONFIRM_S", 1)


def by_mode(home_assistant, more=""):
    driver = home_assistant.driver(f'commands.mode = {{ entity = "{MODE}", {MODES}{more} }}')
    return device("battery", "battery", driver, 'control = "mode"')


def by_power(home_assistant, entity=POWER):
    keys = f'commands.power_w = {{ entity = "{entity}", scale = -1 }}, {MANUAL}'
    return device("battery", "battery", home_assistant.driver(keys))


def test_a_switch_is_read_switched_and_set_back(home_assistant, run_drivers):
    running = run_drivers(device("plug", "curtailable", home_assistant.driver(f'entity = "{PLUG}"')))
    running.until("plug", on=True)
    running.write("plug", on=False)
    assert (home_assistant.state(PLUG), running.values("plug")) == ("off", {"on": False})
    running.write("plug", release=True)
    assert home_assistant.state(PLUG) == "on"


def test_a_light_is_dimmed_and_gets_its_own_brightness_back(home_assistant, add, run_drivers):
    add("light.hall", command_topic="thing/light", brightness_command_topic="thing/brightness")
    home_assistant.call("light.hall", "turn_on", brightness=204)
    driver = home_assistant.driver('entity = "light.hall"')
    running = run_drivers(device("lamp", "curtailable", driver, "dimmable = true"))
    running.until("lamp", on=True, level=0.8)
    running.write("lamp", on=True, level=0.4)
    assert home_assistant.attributes("light.hall")["brightness"] == 102
    running.write("lamp", on=False)
    assert home_assistant.state("light.hall") == "off"
    running.write("lamp", release=True)
    assert running.values("lamp") == {"on": True, "level": 0.8}


def test_a_select_gets_back_an_option_that_the_box_has_no_word_for(home_assistant, run_drivers):
    running = run_drivers(by_mode(home_assistant))
    for mode, option in (3, "Force charge"), (1, "Self use"), (2, "Backup"):
        running.write("battery", mode=mode)
        assert home_assistant.state(MODE) == option
    running.write("battery", release=True)
    assert (home_assistant.state(MODE), running.faults()) == ("Feed in first", [])
    home_assistant.call(MODE, "select_option", option="Manual")
    running.write("battery", release=True)
    assert home_assistant.state(MODE) == "Manual"


def test_a_release_that_is_configured_goes_before_what_was_there(home_assistant, run_drivers):
    running = run_drivers(by_mode(home_assistant, ', release = "Self use"'))
    running.write("battery", mode=2)
    running.write("battery", release=True)
    assert home_assistant.state(MODE) == "Self use"


def test_a_box_that_has_lost_its_memory_releases_to_normal(home_assistant, run_drivers):
    home_assistant.call(MODE, "select_option", option="Force charge")
    running = run_drivers(by_mode(home_assistant))
    running.devices.parts[0].forgetful = True
    running.write("battery", mode=2)
    running.write("battery", release=True)
    assert home_assistant.state(MODE) == "Self use"


def test_sg_ready_goes_to_a_select(home_assistant, run_drivers):
    options = '{ blocked = "Blocked", normal = "Normal", raised = "Recommended", forced = "Forced" }'
    driver = home_assistant.driver(
        f'commands.sg_ready = {{ entity = "input_select.sg_ready", options = {options} }}'
    )
    room = device("room", "room_sensor", home_assistant.driver())
    running = run_drivers(room, device("pump", "hvac", driver, 'control = "sg_ready"'))
    for state, option in (3, "Recommended"), (1, "Blocked"):
        running.write("pump", sg_ready=state)
        assert home_assistant.state("input_select.sg_ready") == option


def test_a_number_and_its_manual_mode_are_set_back_by_the_next_run(home_assistant, run_drivers):
    running = run_drivers(by_power(home_assistant))
    for power_w, shown in (2460, "-2.4"), (-1290, "1.2"):
        running.write("battery", power_w=power_w)
        assert (home_assistant.state(MODE), home_assistant.state(POWER)) == ("Manual", shown)
    assert (running.values("battery"), running.faults()) == ({}, [])
    again = run_drivers(by_power(home_assistant), saved=running.saved())
    again.write("battery", release=True)
    assert (home_assistant.state(MODE), home_assistant.state(POWER)) == ("Feed in first", "0.25")
    assert list(again.saved().values()) == [None]


def test_a_charger_takes_whole_amperes_and_is_stopped_below_its_least(home_assistant, run_drivers):
    amperes = "input_number.charger_current"
    home_assistant.call(amperes, "set_value", value=16)
    driver = home_assistant.driver(
        f'commands.power_w = {{ entity = "{amperes}", unit = "A", scale = 690, switch = "{PLUG}" }}'
    )
    running = run_drivers(
        f'[devices.car]\nkind = "ev"\ncapacity_wh = 6e4\nmax_charge_w = 11040\ndriver = {driver}'
    )
    for power_w, shown in (6800, ("9.0", "on")), (0, ("9.0", "off")), (4140, ("6.0", "on")):
        running.write("car", power_w=power_w)
        assert (home_assistant.state(amperes), home_assistant.state(PLUG), running.faults()) == (*shown, [])
    for power_w in 1400, 4000:
        running.write("car", power_w=power_w)
        assert home_assistant.state(PLUG) == "off"
        running.until_fault("takes only 6 to 16")
    running.write("car", release=True)
    assert (home_assistant.state(amperes), home_assistant.state(PLUG)) == ("16.0", "on")


def test_a_write_that_does_not_show_is_a_fault_until_it_does(home_assistant, add, run_drivers, impatient):
    add("switch.deaf", command_topic="thing/set", state_topic="thing/deaf")
    add.peer.publish("thing/deaf", b"ON", retain=True)
    running = run_drivers(device("plug", "curtailable", home_assistant.driver('entity = "switch.deaf"')))
    running.until("plug", on=True)
    running.write("plug", wait=False, on=False)
    running.until_fault("switch.deaf did not take what the box set")
    add.peer.publish("thing/deaf", b"OFF")
    running.until_written()
    assert running.faults() == []


def test_a_late_write_does_not_undo_the_release_that_follows_it(home_assistant, add, run_drivers):
    add("switch.slow", command_topic="thing/set", state_topic="thing/slow")
    add.peer.publish("thing/slow", b"ON", retain=True)
    running = run_drivers(device("plug", "curtailable", home_assistant.driver('entity = "switch.slow"')))
    running.until("plug", on=True)

    def sent():
        return [message.payload for message in list(add.peer.heard) if message.topic == "thing/set"]

    running.write("plug", wait=False, on=False)
    wait_for(sent)
    running.write("plug", release=True)
    wait_for(lambda: sent() == [b"OFF", b"ON"])


def test_a_stream_of_commands_does_not_hide_that_none_arrives(
    home_assistant, run_drivers, impatient, cleanup
):
    home_assistant.set("input_number.ghost", 0, min=-5000, max=5000, step=1, unit_of_measurement="W")
    cleanup(home_assistant.remove, "input_number.ghost")
    running, powers_w = run_drivers(by_power(home_assistant, "input_number.ghost")), iter(range(100, 5000))
    wait_for(lambda: running.write("battery", wait=False, power_w=next(powers_w)) or running.faults())
    running.until_fault("input_number.ghost did not take")


def test_an_entity_that_is_away_holds_up_its_own_release_alone(home_assistant, run_drivers):
    running = run_drivers(by_power(home_assistant))
    running.write("battery", power_w=3000)
    attributes = home_assistant.attributes(POWER)
    home_assistant.set(POWER, "unavailable")
    running.until_fault(f"{POWER} is unavailable")
    running.write("battery", wait=False, release=True)
    home_assistant.until(MODE, "Feed in first")
    assert not running.devices.parts[0].idle.is_set()
    home_assistant.set(POWER, -3, **attributes)
    running.until_written()
    assert (home_assistant.state(POWER), running.faults()) == ("0.25", [])


def test_a_call_that_the_server_refuses_is_a_fault(home_assistant, run_drivers):
    home_assistant.set(POWER, 0, **home_assistant.attributes(POWER) | {"min": -50})
    running = run_drivers(by_power(home_assistant))
    running.write("battery", wait=False, power_w=9000)
    running.until_fault(f"Home Assistant refused set_value for {POWER}")


def test_osb_read_writes_nothing(home_assistant, tmp_path):
    home_assistant.set("sensor.charge", 55, unit_of_measurement="%", device_class="battery")
    battery = by_power(home_assistant).replace("commands.", 'entity = "sensor.charge", commands.')
    done = osb("read", "--config", write_home(tmp_path, battery))
    home_assistant.remove("sensor.charge")
    assert (done.stdout.split(), home_assistant.state(MODE)) == (
        ["battery", "soc", "=", "0.55"],
        "Feed in first",
    )
