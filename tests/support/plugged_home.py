"""A home whose water heater hangs on a plain plug, which knows no release and stays as it was last told."""

import json

from tests.support.mqtt_home import DEVICES, MqttHome, config


def plugged_config(url, aggregator=None):
    driver = f'type = "mqtt", url = "{url}", state_topic = "home/boiler", command_topic = "home/boiler/set"'
    commands = 'commands = { on = { on = "ON", off = "OFF" } }'
    return (
        config(url, aggregator)
        + f"\n[devices.boiler]\n{DEVICES['boiler']}\ndriver = {{ {driver}, {commands} }}\n"
    )


class PluggedHome(MqttHome):
    heater_w = 2000

    def _obey(self, client, data, message):
        if message.topic == "home/boiler/set":
            self.boiler_on = message.payload == b"ON"
        else:
            super()._obey(client, data, message)

    def readings(self):
        readings = super().readings()
        readings["boiler"]["power_w"] = heating_w = self.heater_w * readings["boiler"]["on"]
        readings["grid"]["power_w"] += heating_w
        return readings

    @property
    def free(self):
        last = [json.loads(m.payload) for m in list(self.heard) if m.topic == "home/battery/set"][-1:]
        return self.boiler_on and last in ([], [{"release": True}])
