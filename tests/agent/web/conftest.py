import pytest

from tests.support.mqtt_home import DEVICES, MqttHome, config


@pytest.fixture
def home(broker, cleanup):
    home = MqttHome(broker.port)
    cleanup(home.close)
    return home


@pytest.fixture
def agent(broker, home, start_agent):
    return start_agent(config(broker.url, devices=DEVICES))
