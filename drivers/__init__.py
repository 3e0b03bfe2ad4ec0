"""Ways to reach a device. A driver's module is imported only when a home uses it."""

from pkgutil import resolve_name

from drivers.driver import DriverSettings

TYPES = {
    "mqtt": "drivers.mqtt.driver:MqttSettings",
    "zwave": "drivers.zwave.driver:ZwaveSettings",
    "modbus": "drivers.modbus.driver:ModbusSettings",
    "http": "drivers.http.driver:HttpSettings",
    "ocpp": "drivers.ocpp.driver:OcppSettings",
    "home_assistant": "drivers.home_assistant.driver:HomeAssistantSettings",
    "p1": "drivers.p1.driver:P1Settings",
    "tsl2561": "drivers.board.light:LightSettings",
    "ccs811": "drivers.board.air:AirSettings",
    "dht22": "drivers.board.climate:ClimateSettings",
    "motion": "drivers.board.inputs:MotionSettings",
    "contact": "drivers.board.inputs:ContactSettings",
    "relay": "drivers.board.relays:RelaySettings",
    "sg_ready": "drivers.board.relays:SgReadySettings",
}


def settings_class(driver_type: str) -> type[DriverSettings]:
    shape: type[DriverSettings] = resolve_name(TYPES[driver_type])
    return shape
