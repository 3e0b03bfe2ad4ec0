"""A fridge or freezer behind a plug, with a probe inside."""

from pydantic import field_validator

from local_control.kinds.thermal_storage import ThermalStorage, ThermalStorageSettings
from local_control.learning.tank import TankModel
from local_control.preferences.comfort import Comfort
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import SLOT_H, Rest

AROUND_C = 20.0
ASSUMED_WARMING_K_H = 1.2
ASSUMED_DUTY = 0.35


class FridgeSettings(ThermalStorageSettings):
    min_on_s: Rest = 300
    min_off_s: Rest = 600

    @field_validator("comfort")
    @classmethod
    def _cold(cls, comfort: Comfort) -> Comfort:
        return comfort.within(-40, 18)

    def describe(self) -> str:
        return (
            f"fridge, {self.rated_w:g} W, {self.comfort.describe()}, "
            f"runs at least {self.min_on_s:g} s and rests at least {self.min_off_s:g} s"
        )

    def quantities(self) -> dict[str, Quantity]:
        return {
            "power_w": Quantity("flow", -10, 10 * self.rated_w),  # a compressor starts with a surge
            "temperature_c": Quantity("level", -50, 40, jump=5),
            "on": FLAG,
        }


class Fridge(ThermalStorage[FridgeSettings]):
    SETTINGS = FridgeSettings
    PURPOSE = "cold food"
    SIGN = -1
    ASSUMED_DRAW_K_DAY = 2

    def __init__(self, name: str, settings: FridgeSettings) -> None:
        prior = TankModel(
            k_per_kwh=ASSUMED_WARMING_K_H / ASSUMED_DUTY / settings.rated_w * 1000,
            loss_per_slot=ASSUMED_WARMING_K_H * SLOT_H / (AROUND_C - settings.comfort.preferred_c),
            around=-AROUND_C,
        )
        super().__init__(name, settings, prior, (settings.min_on_s, settings.min_off_s))
