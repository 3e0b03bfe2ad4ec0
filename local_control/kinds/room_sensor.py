"""A sensor in a room. What it reads never leaves the box."""

import math

from local_control.kinds.device import Device, Moment
from local_control.kinds.settings import DeviceSettings
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import slot_of

BREATH_RISE_PPM, BREATH_PPM = 40, 900
CO2_MEMORY_S = 1200
LAMP_LX = 20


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

    _recent_ppm: float | None = None
    _night: tuple[int, bool] = (0, False)

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        ppm, recent, slot = self.values.get("co2_ppm"), self._recent_ppm, slot_of(self.time)
        if ppm is not None and recent is not None:
            ppm = recent + (ppm - recent) * -math.expm1(-moment.step_s / CO2_MEMORY_S)
        self._recent_ppm = ppm
        if "illuminance_lx" in self.values and slot != self._night[0]:
            self._night = slot, not moment.place.sun_height(slot - 3, 7).any()

    def shows_people(self) -> bool | None:
        """Motion, breath, or a lamp after dark. Light alone cannot tell that nobody is there."""
        values = self.values
        if self._night[1] and values.get("illuminance_lx", 0) > LAMP_LX:
            return True
        if self._recent_ppm is not None:
            rise_ppm = values["co2_ppm"] - self._recent_ppm
            if rise_ppm > BREATH_RISE_PPM or (
                values["co2_ppm"] > BREATH_PPM and rise_ppm > -BREATH_RISE_PPM / 2
            ):
                return True
            return bool(values.get("motion"))
        return bool(values["motion"]) if "motion" in values else None
