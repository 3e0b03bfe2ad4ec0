import pytest

from tests.support.drivers import device
from tests.support.processes import wait_for

pytestmark = pytest.mark.home_assistant


def heating(home_assistant, entity="climate.living", more=""):
    driver = home_assistant.driver(f'entity = "{entity}"')
    return device("room", "room_sensor", driver), device("heating", "hvac", driver, more)


def test_a_thermostat_is_read_steered_and_released_by_its_entity_alone(home_assistant, run_drivers):
    running = run_drivers(*heating(home_assistant))
    running.until("heating", setpoint_c=21)
    home_assistant.set_room(21.2)
    running.until("room", temperature_c=21.2)
    for setpoint_c in 19, 22.5:
        running.write("heating", setpoint_c=setpoint_c)
        assert (home_assistant.setpoint, running.values("heating")) == (
            setpoint_c,
            {"setpoint_c": setpoint_c},
        )
    wait_for(lambda: home_assistant.heating)
    running.write("heating", release=True)
    assert (home_assistant.setpoint, running.faults()) == (21, [])


def test_a_setpoint_is_put_on_a_step_and_inside_the_range(home_assistant, run_drivers):
    running = run_drivers(*heating(home_assistant))
    running.write("heating", setpoint_c=22.3)
    assert (home_assistant.setpoint, running.faults()) == (22.5, [])
    running.write("heating", setpoint_c=30)
    assert home_assistant.setpoint == 28
    running.until_fault("climate.living takes only 7 to 28")
    running.write("heating", release=True)
    assert (home_assistant.setpoint, running.faults()) == (21, [])


def test_a_release_leaves_a_setpoint_that_somebody_has_chosen_since(home_assistant, run_drivers):
    running = run_drivers(*heating(home_assistant))
    running.write("heating", setpoint_c=19)
    home_assistant.set_setpoint(24)
    running.until("heating", setpoint_c=24)
    running.write("heating", release=True)
    assert home_assistant.setpoint == 24


def test_a_release_restores_the_households_latest_choice_exactly(home_assistant, run_drivers):
    running = run_drivers(*heating(home_assistant))
    running.write("heating", setpoint_c=19)
    home_assistant.set_setpoint(22.2)
    running.until("heating", setpoint_c=22.2)
    running.write("heating", setpoint_c=22)
    assert home_assistant.setpoint == 22
    running.write("heating", release=True)
    assert home_assistant.setpoint == 22.2


def test_a_thermostat_that_ignores_many_writes_is_still_released(home_assistant, add, run_drivers):
    add("climate.deaf", temperature_command_topic="thing/set", temperature_state_topic="thing/deaf")
    home_assistant.call("climate.deaf", "set_hvac_mode", hvac_mode="heat")
    add.peer.publish("thing/deaf", 21, retain=True)
    running = run_drivers(*heating(home_assistant, "climate.deaf"))
    running.until("heating", setpoint_c=21)

    def ask(setpoint_c, **command):
        running.write("heating", wait=False, **(command or {"setpoint_c": setpoint_c}))
        wait_for(lambda: add.peer.payloads("thing/set")[-1:] == [setpoint_c])

    ask(19)
    add.peer.publish("thing/deaf", 19)
    running.until_written()
    for setpoint_c in range(22, 27):
        ask(setpoint_c)
    ask(21, release=True)


def test_a_thermostat_that_is_off_gets_its_command_when_it_is_on_again(home_assistant, run_drivers):
    home_assistant.call("climate.living", "set_hvac_mode", hvac_mode="off")
    running = run_drivers(*heating(home_assistant))
    running.write("heating", wait=False, setpoint_c=23)
    running.until_fault("climate.living is set to off")
    assert (home_assistant.state("climate.living"), home_assistant.setpoint) == ("off", 21)
    home_assistant.call("climate.living", "set_hvac_mode", hvac_mode="heat")
    running.until_written()
    assert (home_assistant.setpoint, running.faults()) == (23, [])


def test_a_setpoint_for_heating_never_goes_to_a_thermostat_that_cools(home_assistant, add, run_drivers):
    add("climate.split", mode_command_topic="thing/mode", temperature_command_topic="thing/set", initial=21)
    home_assistant.call("climate.split", "set_hvac_mode", hvac_mode="heat")
    running = run_drivers(*heating(home_assistant, "climate.split"))
    running.write("heating", setpoint_c=22)
    home_assistant.call("climate.split", "set_hvac_mode", hvac_mode="cool")
    running.write("heating", wait=False, setpoint_c=19)
    running.until_fault("climate.split is set to cool")
    running.write("heating", release=True)
    assert (home_assistant.attributes("climate.split")["temperature"], running.values("heating")) == (22, {})


def test_a_thermostat_is_switched_back_to_the_mode_that_it_had(home_assistant, add, run_drivers):
    add("climate.split", mode_command_topic="thing/mode")
    home_assistant.call("climate.split", "set_hvac_mode", hvac_mode="auto")
    running = run_drivers(*heating(home_assistant, "climate.split", 'control = "switch"'))
    for command, mode in ({"on": False}, "off"), ({"on": True}, "auto"), ({"on": False}, "off"):
        running.write("heating", **command)
        assert (home_assistant.state("climate.split"), running.values("heating")["on"]) == (
            mode,
            command["on"],
        )
    running.write("heating", release=True)
    assert home_assistant.state("climate.split") == "auto"


def test_a_thermostat_is_in_the_servers_unit_also_when_that_changes(home_assistant, run_drivers, cleanup):
    running = run_drivers(*heating(home_assistant))
    running.write("heating", setpoint_c=20)
    home_assistant.ask("config/core/update", unit_system="us_customary")
    cleanup(home_assistant.ask, "config/core/update", unit_system="metric")
    home_assistant.set("sensor.room", 59, unit_of_measurement="°F")
    home_assistant.set("sensor.room", 15, unit_of_measurement="°C")
    wait_for(lambda: home_assistant.attributes("climate.living")["current_temperature"] == 59)
    running.until("room", temperature_c=15)
    running.until("heating", setpoint_c=20)
    running.write("heating", setpoint_c=22.5)
    assert (home_assistant.setpoint, running.faults()) == (72, [])
    running.write("heating", release=True)
    assert home_assistant.setpoint == 70


def test_a_water_heater_is_read_held_off_and_given_its_own_mode_back(home_assistant, add, run_drivers):
    topics = {"mode_command_topic": "thing/mode", "current_temperature_topic": "thing/tank"}
    add("water_heater.tank", temperature_unit="F", **topics)
    add.peer.publish("thing/tank", 131, retain=True)
    home_assistant.call("water_heater.tank", "set_operation_mode", operation_mode="heat_pump")
    running = run_drivers(
        device("tank", "water_heater", home_assistant.driver('entity = "water_heater.tank"'))
    )
    running.until("tank", temperature_c=55, on=True)
    running.write("tank", on=False)
    assert (home_assistant.state("water_heater.tank"), running.values("tank")["on"]) == ("off", False)
    running.write("tank", release=True)
    assert home_assistant.state("water_heater.tank") == "heat_pump"
