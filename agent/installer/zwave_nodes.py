"""What a Z-Wave node could be in a home."""

from zwave_js_server.model.node import Node

from agent.installer.reading import in_words
from agent.installer.suggestion import Suggestion
from drivers.zwave.values import Channels, is_motor, is_thermostat
from local_control.kinds.room_sensor import RoomSensorSettings

_ROOM_READINGS = RoomSensorSettings(kind="room_sensor").quantities().keys()


def suggestions_for(node: Node, url: str) -> list[Suggestion]:
    number, whole = node.node_id, Channels.of(node, None)
    title = f"Z-Wave node {number}" + (f", {node.label}" if node.label else "")
    driver = {"type": "zwave", "url": url, "node": number}
    if not node.ready:
        return [Suggestion(f"{title}: not interviewed yet; wake it, or wait")]
    if is_motor(node, 0):
        return [Suggestion(f"{title}: a shutter or other motor, which the box does not steer")]

    found = []
    if sensed := {name: value for name, value in whole.readings().items() if name in _ROOM_READINGS}:
        found.append(Suggestion(f"{title}: {in_words(sensed)}", f"room_{number}", "room_sensor", [driver]))
    roles = []
    for endpoint in sorted({value.endpoint or 0 for value in node.values.values()}):
        channels = Channels.of(node, endpoint)
        if "setpoint_c" in channels.sources:
            roles.append(("thermostat", "hvac", endpoint, channels))
        elif "on" in channels.sources and not is_thermostat(node):  # which switches its relay by itself
            roles.append(
                ("dimmer" if "level" in channels.sources else "switch", "curtailable", endpoint, channels)
            )
    for what, kind, endpoint, channels in roles:
        several = len(roles) > 1
        readings = (channels if several else whole).readings()
        own = in_words({name: value for name, value in readings.items() if name not in _ROOM_READINGS})
        name = f"{what}_{endpoint}_of_{number}" if several else f"{what}_{number}"
        found.append(
            Suggestion(f"{title}: {own}", name, kind, [driver | ({"endpoint": endpoint} if several else {})])
        )
    if not roles and "power_w" in whole.sources:
        found.append(
            Suggestion(f"{title}: {in_words(whole.readings())}", f"meter_{number}", "grid_meter", [driver])
        )
    return found or [Suggestion(f"{title}: has nothing that the box reads or steers")]
