"""What the box tells Home Assistant's broker. tests/home_assistant shows what Home Assistant makes of it."""

from tests.support.mqtt_home import config
from tests.support.processes import wait_for

BASE = "osb-home/test/"


def test_old_values_go_before_the_box_is_online_and_a_band_gives_way(broker, peer, start_agent):
    def heard():
        return [(m.topic.removeprefix(BASE), m.payload.decode()) for m in list(peer.heard)]

    peer.publish(BASE + "room_temperature_c", 21.2, retain=True)
    wait_for(heard)
    home = config(broker.url, devices=("room", "heat_pump"))
    start_agent(f'{home}\n[home_assistant]\nurl = "{broker.url}"\n')
    wait_for(lambda: ("availability", "online") in heard())
    assert heard().index(("room_temperature_c", "None")) < heard().index(("availability", "online"))

    peer.publish(BASE + "availability", b"offline", retain=True)  # the late will of an earlier run
    peer.publish(BASE + "heat_pump_preferred_c/set", 25)
    wait_for(lambda: {("heat_pump_preferred_c", "25.0"), ("heat_pump_max_c", "25.0")} <= set(heard()))
    wait_for(lambda: heard().count(("availability", "online")) == 2)

    peer.publish(BASE + "heat_pump_preferred_c/set", 99)
    wait_for(lambda: "must lie between 5 and 35 °C" in dict(heard())["refused"])
