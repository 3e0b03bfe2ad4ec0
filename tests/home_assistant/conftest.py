from contextlib import ExitStack

import pytest

from tests.support.home_assistant import HEATER, THERMOSTAT, HomeAssistant
from tests.support.processes import Mosquitto, Peer, wait_for


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One for all tests, since it is slow to start. It has an MQTT broker, as `broker`."""
    with ExitStack() as stack:
        broker = Mosquitto(tmp_path_factory.mktemp("broker"))
        stack.callback(broker.stop)
        server = HomeAssistant(tmp_path_factory.mktemp("home_assistant"))
        stack.callback(server.kill)
        server.join(broker)
        server.broker = broker
        yield server


@pytest.fixture
def home_assistant(server):
    """With the room and the thermostat at 21 °C, and the heater off."""
    server.set_room(21)
    server.call(THERMOSTAT, "set_hvac_mode", hvac_mode="heat")
    server.set_setpoint(21)
    server.call(HEATER, "turn_off")
    return server


@pytest.fixture
def add(home_assistant, cleanup):
    """Adds an entity by MQTT. With no state topic, it shows whatever it is told."""
    peer = Peer(home_assistant.broker.port, topic="thing/#")
    cleanup(peer.close)

    def remove(entity, topic):
        peer.publish(topic, b"", retain=True)
        home_assistant.until(entity, None)

    def add(entity, **configuration):
        domain, name = entity.split(".")
        topic = f"homeassistant/{domain}/{name}/config"
        # Later versions have `default_entity_id` in place of `object_id`.
        names = {"name": name, "unique_id": entity, "object_id": name, "default_entity_id": entity}
        peer.publish(topic, names | configuration, retain=True)
        cleanup(remove, entity, topic)
        wait_for(lambda: home_assistant.state(entity), entity)

    add.peer = peer
    return add
