"""What the core is told about the home."""

from collections.abc import Mapping
from dataclasses import dataclass

from local_control.kinds.grid_meter import GridMeterSettings
from local_control.kinds.settings import DeviceSettings
from local_control.preferences.place import Place
from local_control.preferences.tariff import Tariff


@dataclass(frozen=True)
class Home:
    """A home's configuration: its place, its tariff and the settings of its devices."""

    id: str
    place: Place
    tariff: Tariff
    devices: Mapping[str, DeviceSettings]
    participating: bool = True

    @property
    def limits_w(self) -> tuple[float, float]:
        """The least and most power that the grid connection may carry."""
        meters = (device for device in self.devices.values() if isinstance(device, GridMeterSettings))
        meter = next(meters, None) or GridMeterSettings(kind="grid_meter")
        return meter.limits_w
