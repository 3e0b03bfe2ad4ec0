"""Solar panels. They are forecast and not steered."""

from dataclasses import replace

import numpy as np
from pydantic import field_validator

from local_control.device import DeviceSettings, Moment, Powered
from local_control.learning.forecast import Forecast, by_quarter, corrected
from local_control.outlook import Outlook
from local_control.screen import Quantity
from local_control.vocabulary import Watts

ASSUMED_YIELD = 0.8  # of the peak power, at 1,000 W/m²
ASLEEP_SHARE = 0.03


class PvSettings(DeviceSettings):
    peak_w: Watts
    curtailable: bool = False

    @field_validator("curtailable")
    @classmethod
    def _not_built(cls, curtailable: bool) -> bool:
        if curtailable:
            raise ValueError("curtailing is not built yet; leave it out")
        return curtailable

    def describe(self) -> str:
        return f"solar panels, {self.peak_w:g} W peak"

    def quantities(self) -> dict[str, Quantity]:
        return {"power_w": Quantity("flow", -1.5 * self.peak_w, 0.05 * self.peak_w + 50, valid_s=900)}


class Pv(Powered[PvSettings]):
    SETTINGS = PvSettings
    _last_w = 0.0

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        self._last_w = self.values.get("power_w", self._last_w)

    @property
    def power_known(self) -> bool:
        """Inverters fall silent at dusk: silence after next to nothing means nothing."""
        return "power_w" in self.values or -self._last_w < ASLEEP_SHARE * self.settings.peak_w

    def fault(self) -> str | None:
        return None if self.power_known else "went silent while producing; check the inverter's connection"

    def forecast(self, outlook: Outlook) -> Forecast:
        """Irradiance times a yield for each time of day, which takes in the roof's angle and shade."""
        past_w, peak_w = outlook.past(self.signal("power_w")), self.settings.peak_w
        sun = outlook.past_irradiance_w_m2 / 1000 * np.isfinite(past_w)
        product, square = np.nan_to_num(past_w) * sun, sun * sun
        # Panels that have never reported are already part of the load that the meter sees.
        overall = (product.sum() - 0.2 * ASSUMED_YIELD * peak_w * self.metered) / (square.sum() + 0.2)
        yields = by_quarter(outlook.past_quarters, product) + 0.1 * overall
        yields /= by_quarter(outlook.past_quarters, square) + 0.1
        expected_past = yields[outlook.past_quarters] * outlook.past_irradiance_w_m2 / 1000
        expected = yields[outlook.quarters] * outlook.irradiance_w_m2 / 1000
        forecast = corrected(outlook, self.signal("power_w"), expected_past, expected)
        # A miss at noon says nothing about the night.
        lasting = np.minimum(np.abs(expected) / max(abs(expected[0]), 1e-6), 1) if expected[0] else 1
        return replace(
            forecast, mean_w=np.clip(expected + lasting * (forecast.mean_w - expected), -peak_w, 0)
        )
