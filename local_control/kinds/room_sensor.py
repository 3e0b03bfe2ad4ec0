"""A sensor in a room. What it reads never leaves the box."""

from local_control.device import Device, DeviceSettings
from local_control.screen import FLAG, Quantity


class RoomSensorSettings(DeviceSettings):
    def describe(self) -> str:
        return "room sensor"

    def quantities(self) -> dict[str, Quantity]:
        return {
            "temperature_c": Quantity("level", -10, 50, jump=2.5),
            "humidity_pct": Quantity("level", 0, 100),
            "illuminance_lx": Quantity("level", 0, 150_000),
            "co2_ppm": Quantity("level", 250, 10_000),
            "tvoc_ppb": Quantity("level", 0, 30_000),
            "motion": FLAG,
        }


class RoomSensor(Device[RoomSensorSettings]):
    SETTINGS = RoomSensorSettings
