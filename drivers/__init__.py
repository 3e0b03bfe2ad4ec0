"""Ways to reach a device. A driver's module is imported only when a home uses it."""

from pkgutil import resolve_name

from drivers.driver import DriverSettings

TYPES = {"mqtt": "drivers.mqtt:MqttSettings"}
NOT_BUILT = ("zwave", "modbus", "p1")


def settings_class(driver_type: str) -> type[DriverSettings]:
    shape: type[DriverSettings] = resolve_name(TYPES[driver_type])
    return shape
