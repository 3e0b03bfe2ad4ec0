"""The meter at the grid connection, where every promise is measured."""

from typing import Annotated

from pydantic import Field

from local_control.kinds.device import Device, DeviceSettings, Moment
from local_control.sensing.frequency import Cadence, Frequency
from local_control.sensing.history import GRID
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import Number, Watts

USUAL_CONNECTION_W = 17_250  # 3 x 25 A
SILENT_AFTER_S = 180
QUICK_GAP_S = 12


class GridMeterSettings(DeviceSettings):
    max_import_w: Watts = USUAL_CONNECTION_W
    max_export_w: Annotated[Number, Field(ge=0, le=1_000_000)] = USUAL_CONNECTION_W
    contact_max_import_w: Annotated[Number, Field(ge=0, le=1_000_000)] = 4200  # while `contact` is closed

    def describe(self) -> str:
        return f"grid meter, at most {self.max_import_w:g} W in and {self.max_export_w:g} W out"

    def quantities(self) -> dict[str, Quantity]:
        # A fuse carries well over its rating for a while.
        most_w = 3 * max(self.max_import_w, self.max_export_w, USUAL_CONNECTION_W)
        return {
            "power_w": Quantity("flow", -most_w, most_w, SILENT_AFTER_S),
            "frequency_hz": Quantity("level", 45, 65, SILENT_AFTER_S),
            "contact": FLAG,
        }


class GridMeter(Device[GridMeterSettings]):
    SETTINGS = GridMeterSettings
    ESSENTIAL = "power_w"
    PROVIDES = (("power_w", GRID),)

    def __init__(self, name: str, settings: GridMeterSettings) -> None:
        super().__init__(name, settings)
        self.frequency, self._power = Frequency(), Cadence()

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        fresh = moment.fresh[self.name]
        self._power.after(moment.step_s, "power_w" in fresh)
        self.frequency.after(moment.step_s, fresh.get("frequency_hz"))

    @property
    def quick(self) -> bool:
        """Whether it reports often enough to follow a 4 s signal by."""
        return "power_w" in self.values and self._power.gap_s <= QUICK_GAP_S

    @property
    def contact_cap_w(self) -> float | None:
        return self.settings.contact_max_import_w if self.values.get("contact") else None
