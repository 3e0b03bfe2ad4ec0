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
