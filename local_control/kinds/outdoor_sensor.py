"""A sensor outside. It goes before the forecast for what the weather is now."""

from local_control.kinds.device import Device
from local_control.kinds.settings import DeviceSettings
from local_control.sensing.screen import Quantity
from local_control.vocabulary import IRRADIANCE, OUTDOOR


class OutdoorSensorSettings(DeviceSettings):
    def describe(self) -> str:
        return "outdoor sensor"

    def quantities(self) -> dict[str, Quantity]:
        return {
            "temperature_c": Quantity("level", -60, 60, jump=5),
            "irradiance_w_m2": Quantity("flow", 0, 1600, valid_s=1800),
        }


class OutdoorSensor(Device[OutdoorSensorSettings]):
    SETTINGS = OutdoorSensorSettings
    PROVIDES = (("temperature_c", OUTDOOR), ("irradiance_w_m2", IRRADIANCE))
