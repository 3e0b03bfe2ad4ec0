"""Which of a node's many values are our readings, and how they convert."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from zwave_js_server.model.node import Node
from zwave_js_server.model.value import Value as NodeValue

from local_control.vocabulary import Value

SWITCH, DIMMER, BINARY_SENSOR, SENSOR, METER, SETPOINT, COVERING, NOTIFICATION = (
    37,
    38,
    48,
    49,
    50,
    67,
    106,
    113,
)
MOTOR_CLASSES = {(17, 3), (17, 5), (17, 6), (17, 7)}
PRODUCED = 2  # a meter's rate type
FULL_LEVEL = 99
INDOORS_C = (-15, 80)

_SENSORS = {
    1: "temperature_c",
    3: "illuminance_lx",
    4: "power_w",
    5: "humidity_pct",
    10: "irradiance_w_m2",
    17: "co2_ppm",
    39: "tvoc_ppb",
}
_TEMPERATURE: Mapping[str, Callable[[float], float]] = {"°c": float, "°f": lambda f: (f - 32) / 1.8}
_UNITS: Mapping[str, Mapping[str, Callable[[float], float]]] = {
    "temperature_c": _TEMPERATURE,
    "setpoint_c": _TEMPERATURE,
    "power_w": {"w": float, "kw": lambda kw: 1000 * kw},
    "illuminance_lx": {"lux": float},
    "humidity_pct": {"%": float},
    "irradiance_w_m2": {"w/m²": float},
    "co2_ppm": {"ppm": float},
    "tvoc_ppb": {"ppm": lambda ppm: 1000 * ppm},
}


def _unit(value: NodeValue) -> str:
    return str(value.metadata.unit).lower()


def _detail(value: NodeValue, key: str) -> object:
    return (value.metadata.cc_specific or {}).get(key)


def is_motor(node: Node, endpoint: int) -> bool:
    """Shutters are multilevel switches too."""
    classes = (
        node.data.get("deviceClass"),
        endpoint in node.endpoints and node.endpoints[endpoint].data.get("deviceClass"),
    )
    motor = any(
        (each["generic"]["key"], each["specific"]["key"]) in MOTOR_CLASSES for each in classes if each
    )
    return motor or any(value.command_class == COVERING for value in node.values.values())


def is_thermostat(node: Node) -> bool:
    return any(value.command_class == SETPOINT for value in node.values.values())


def _unplugged(value: NodeValue) -> bool:
    """A thermostat's input with no sensor on it reads exactly 0, or far out of range."""
    if _detail(value, "sensorType") != 1 or not is_thermostat(value.node):
        return False
    if not isinstance(value.value, int | float) or _unit(value) not in _TEMPERATURE:
        return True
    celsius = _TEMPERATURE[_unit(value)](value.value)
    return celsius == 0 or not INDOORS_C[0] < celsius < INDOORS_C[1]


def _measures(value: NodeValue, cools: bool) -> tuple[str, int] | None:
    """The reading that it is, and its rank among others that say the same."""
    command_class, name = value.command_class, None
    if command_class == SENSOR and isinstance(sensor := _detail(value, "sensorType"), int):
        name = _SENSORS.get(sensor)
    elif command_class == METER and value.property_ == "value":
        name = "power_w"
    elif command_class == SETPOINT and value.property_ == "setpoint" and value.property_key == 1 + cools:
        name = "setpoint_c"
    elif command_class == NOTIFICATION and value.property_key == "Motion sensor status":
        return "motion", 0
    elif command_class == BINARY_SENSOR and value.property_ in ("Motion", "Any"):
        return "motion", 1
    if name and _unit(value) in _UNITS[name]:
        return name, command_class == SENSOR
    return None


@dataclass(frozen=True)
class Channels:
    """The values of one node, or of one of its endpoints, by reading."""

    node: Node
    sources: Mapping[str, list[NodeValue]]  # several only for power: consumed and produced

    @classmethod
    def of(cls, node: Node, endpoint: int | None, cools: bool = False) -> "Channels":
        ranked: dict[str, dict[tuple[bool, bool, int, int], list[NodeValue]]] = {}
        for value in node.values.values():
            at = value.endpoint or 0
            names = [found] if (found := _measures(value, cools)) else []
            if value.property_ == "currentValue" and not is_motor(node, at):
                names += {SWITCH: [("on", 0)], DIMMER: [("on", 1), ("level", 0)]}.get(value.command_class, [])
            for name, rank in names:
                # A sensor elsewhere on the node will do; another endpoint's switch or meter will not.
                if endpoint in (None, at) or name not in ("on", "level", "power_w", "setpoint_c"):
                    order = at != endpoint, _unplugged(value), rank, at
                    ranked.setdefault(name, {}).setdefault(order, []).append(value)
        sources = {name: options[min(options)] for name, options in ranked.items()}
        if "on" in sources and sources["on"][0].command_class == SWITCH:
            sources.pop("level", None)  # Some plugs show their own light as a dimmer.
        return cls(node, sources)

    def reading(self, name: str) -> Value | None:
        """By the unit that each value has now: a thermostat may report in either."""
        values = [value for value in self.sources[name] if isinstance(value.value, int | float)]
        if not values or _unplugged(values[0]):
            return None
        raw = float(values[0].value or 0)
        if name == "motion":
            return raw in (7, 8) if values[0].command_class == NOTIFICATION else bool(raw)
        if name in ("on", "level"):
            return bool(raw) if name == "on" else min(raw / FULL_LEVEL, 1)
        total = 0.0
        for value in values:
            if (convert := _UNITS[name].get(_unit(value))) is None:
                return None
            converted = convert(float(value.value or 0))
            total += -abs(converted) if _detail(value, "rateType") == PRODUCED else converted
        return round(total, 2)

    def readings(self) -> dict[str, Value]:
        return {name: value for name in self.sources if (value := self.reading(name)) is not None}

    def setting(self, name: str, wanted: Value) -> tuple[NodeValue, Value] | None:
        """The value to set for a command, and to what."""
        if name not in self.sources:
            return None
        source = self.sources[name][0]
        if name == "setpoint_c":
            # Thermostats take half degrees Celsius or whole degrees Fahrenheit.
            return source, round(wanted * 1.8 + 32) if _unit(source) == "°f" else round(2 * wanted) / 2
        target = self.node.values.get(source.value_id.replace("currentValue", "targetValue"))
        if target is None:
            return None
        if source.command_class == SWITCH:
            return target, bool(wanted)
        return target, round(wanted * FULL_LEVEL) if name == "level" else 255 * bool(wanted)  # its last level
