"""Each kind of device has a module here, beside their base classes and the home that they make up."""

from typing import Any

from local_control.kinds.appliance import Appliance
from local_control.kinds.battery import Battery
from local_control.kinds.battery_model import BatterySettings
from local_control.kinds.curtailable import Curtailable
from local_control.kinds.device import Device, Steered
from local_control.kinds.ev import Ev
from local_control.kinds.fridge import Fridge
from local_control.kinds.grid_meter import GridMeter
from local_control.kinds.hvac import Hvac
from local_control.kinds.outdoor_sensor import OutdoorSensor
from local_control.kinds.pv import Pv
from local_control.kinds.room_sensor import RoomSensor
from local_control.kinds.settings import DeviceSettings, SteeredSettings
from local_control.kinds.water_heater import WaterHeater

KINDS: dict[str, type[Device[Any]]] = {
    "grid_meter": GridMeter,
    "room_sensor": RoomSensor,
    "outdoor_sensor": OutdoorSensor,
    "pv": Pv,
    "hvac": Hvac,
    "water_heater": WaterHeater,
    "fridge": Fridge,
    "battery": Battery,
    "ev": Ev,
    "appliance": Appliance,
    "curtailable": Curtailable,
}


def device_for(name: str, settings: DeviceSettings) -> Device[Any]:
    """What only some homes need is imported only for them."""
    if isinstance(settings, BatterySettings) and (settings.control == "mode" or settings.changes_per_day):
        from local_control.kinds.mode_battery import ModeBattery

        return ModeBattery(name, settings)
    kind = KINDS[settings.kind]
    if issubclass(kind, Steered) and isinstance(settings, SteeredSettings) and settings.changes_per_day:
        from local_control.kinds.rationed import rationed

        kind = rationed(kind)
    return kind(name, settings)
