"""Each kind of device has a module here, beside their base classes and the home that they make up."""

from typing import Any

from local_control.kinds.appliance import Appliance
from local_control.kinds.battery import Battery
from local_control.kinds.curtailable import Curtailable
from local_control.kinds.device import Device
from local_control.kinds.ev import Ev
from local_control.kinds.fridge import Fridge
from local_control.kinds.grid_meter import GridMeter
from local_control.kinds.hvac import Hvac
from local_control.kinds.outdoor_sensor import OutdoorSensor
from local_control.kinds.pv import Pv
from local_control.kinds.room_sensor import RoomSensor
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
