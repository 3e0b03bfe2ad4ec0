from pathlib import Path

import pytest

from drivers.mqtt.mapping import Source
from drivers.mqtt.session import Session
from tests.support.drivers import by_phase, device
from tests.support.processes import wait_for

EXAMPLE = (Path(__file__).parents[2] / "config" / "mqtt-devices.toml").read_text()
SHELLY = {"id": 0, "a_freq": 50.01, "total_act_power": 1234.5, "a_current": 9.8, "a_act_power": 2234.5}
SHELLY |= {"b_current": 4.4, "b_act_power": -1000, "c_current": 0.03, "c_act_power": 0}


@pytest.fixture
def example(broker, peer, run_drivers):
    for topic, payload in {
        "shellypro3em/status/em:0": SHELLY,
        "shellyplus1pm/status/switch:0": {"id": 0, "output": True, "apower": 1980, "temperature": {"tC": 41}},
        "tele/probe/SENSOR": {"DS18B20": {"Id": "01", "Temperature": 57.5}, "TempUnit": "C"},
        "tele/balcony/SENSOR": {"ENERGY": {"Total": -21474435.18, "Power": 310}},
        "zigbee2mqtt/living_room": {
            "temperature": 20.4,
            "humidity": 51,
            "occupancy": False,
            "linkquality": 90,
        },
        "zigbee2mqtt/thermostat": {"occupied_heating_setpoint": 20.5, "local_temperature": 20},
    }.items():
        peer.publish(topic, payload, retain=True)
    return run_drivers(EXAMPLE[EXAMPLE.index("[devices") :].replace("mqtt://127.0.0.1:1883", broker.url))


def sent(peer, topic, count):
    def payloads():
        return [message.payload.decode() for message in list(peer.heard) if message.topic == topic]

    return wait_for(lambda: len(payloads()) >= count and payloads())


def test_the_example_reads_shelly_tasmota_and_zigbee2mqtt(example):
    example.until("grid", power_w=1234.5, frequency_hz=50.01, **by_phase(9.8, -4.4, 0.03))
    example.until("boiler", power_w=1980, on=True, temperature_c=57.5)
    example.until("balcony", power_w=-310)
    example.until("living_room", temperature_c=20.4, humidity_pct=51, motion=False)


def test_commands_are_translated_and_a_release_restores_what_was_there(example, peer):
    example.until("boiler", on=True)
    example.until("heat_pump", setpoint_c=20.5)
    for name, command in ("boiler", {"on": False}), ("heat_pump", {"setpoint_c": 22.0}):
        example.write(name, **command)
        example.write(name, release=True)
        example.write(name, release=True)
    assert sent(peer, "shellyplus1pm/command/switch:0", 2) == ["off", "on"]
    assert sent(peer, "zigbee2mqtt/thermostat/set", 2) == [
        f'{{"occupied_heating_setpoint": {c}}}' for c in (22, 20.5)
    ]


def test_a_thermostat_that_sticks_at_one_of_our_setpoints_is_still_released(example, peer):
    example.until("heat_pump", setpoint_c=20.5)
    example.write("heat_pump", setpoint_c=23.0)
    peer.publish("zigbee2mqtt/thermostat", {"occupied_heating_setpoint": 23})
    example.until("heat_pump", setpoint_c=23)
    for ignored_c in 19.0, 18.0, 19.5, 18.5:
        example.write("heat_pump", setpoint_c=ignored_c)
    example.write("heat_pump", release=True)
    assert sent(peer, "zigbee2mqtt/thermostat/set", 6)[-1] == '{"occupied_heating_setpoint": 20.5}'


def test_a_device_that_goes_offline_loses_only_its_own_readings(example, peer):
    example.until("boiler", on=True, temperature_c=57.5)
    peer.publish("tele/probe/LWT", b"Offline")
    example.until_fault("boiler: says that it is offline")
    assert example.lost("boiler") == ["temperature_c"]
    assert example.values("boiler") == {"power_w": 1980, "on": True}


def test_only_the_newest_command_is_sent_after_an_outage(broker, run_drivers, monkeypatch):
    sent, publish = [], Session.publish
    monkeypatch.setattr(
        Session,
        "publish",
        lambda self, *message: (self.connected and sent.append(message), publish(self, *message)),
    )
    driver = f'{{ type = "mqtt", url = "{broker.url}", state_topic = "b", command_topic = "b/set" }}'
    broker.stop()
    running = run_drivers(device("battery", "battery", driver))
    for power_w in 100, 200:
        running.write("battery", wait=False, power_w=power_w)
    wait_for(lambda: running.faults())
    running.until_fault("no connection to the home's MQTT broker")
    broker.start()
    running.until_written()
    assert running.faults() == []
    assert sent == [("b/set", '{"power_w": 200}')]


@pytest.mark.parametrize(
    ("payload", "fault"),
    [(b"12", "is not a JSON object"), (b" " * 20_000, "larger than the limit")],
    ids=["bare", "large"],
)
def test_an_unreadable_message_is_a_fault(broker, peer, run_drivers, payload, fault):
    peer.publish("m", payload, retain=True)
    running = run_drivers(
        device("grid", "grid_meter", f'{{ type = "mqtt", url = "{broker.url}", state_topic = "m" }}')
    )
    assert running.until_fault(fault).startswith("grid: the message on m ")


@pytest.mark.parametrize(
    ("name", "path", "payload", "value"),
    [
        ("power_w", "", "12.5", 12.5),
        ("power_w", "meters.1.w", {"meters": [{"w": 1}, {"w": 2}]}, 2),
        ("power_w", "meters.2.w", {"meters": [{"w": 1}]}, None),
        ("power_w", "w", {"w": "unavailable"}, None),
        ("on", "", "OFF", False),
        ("on", "", "toggle", None),
    ],
)
def test_paths(name, path, payload, value):
    assert Source(path=path).read(name, payload) == value


@pytest.mark.parametrize(("power", "value"), [(-5, -2), ("5", 2), (None, None), ("nan", None)])
def test_a_current_has_the_sign_of_its_power_or_is_not_given(power, value):
    source = Source(path="ma", sign_from="w", scale=0.001)
    assert source.read("current_l1_a", {"ma": 2000, "w": power}) == value
