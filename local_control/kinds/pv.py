"""Solar panels. They are forecast, and held back only if the inverter allows it."""

import math

import numpy as np

from local_control.kinds.device import Moment, Steered
from local_control.kinds.settings import SteeredSettings
from local_control.learning.forecast import Forecast
from local_control.learning.inputs import ForecastInputs
from local_control.learning.solar import ASSUMED_YIELD, from_sun
from local_control.models.curtailment import CurtailmentModel
from local_control.models.power_range import Pace, PowerRange
from local_control.sensing.screen import Quantity
from local_control.vocabulary import RELEASE, DeviceCommand, Notice, Watts

ASLEEP_SHARE = 0.03
AT_LIMIT_SHARE = 0.03
SPILL_EUR_KWH = 0.001  # so that at a price of nothing it is not spilt


class PvSettings(SteeredSettings):
    peak_w: Watts
    curtailable: bool = False

    def describe(self) -> str:
        return f"solar panels, {self.peak_w:g} W peak{', may be curtailed' if self.curtailable else ''}"

    def quantities(self) -> dict[str, Quantity]:
        return {"power_w": Quantity("flow", -1.5 * self.peak_w, 0.05 * self.peak_w + 50, valid_s=900)}

    def commands(self) -> dict[str, float]:
        return {"limit_w": self.peak_w} if self.curtailable else {}


class Pv(Steered[PvSettings]):
    """Its command `limit_w` is the most that it may generate, as a positive number."""

    SETTINGS = PvSettings
    HOLDS_BACK = True
    PURPOSE = "export that would cost money"

    _last_w = _available_w = 0.0

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        self._last_w = self.values.get("power_w", self._last_w)
        # At its limit it hides what it could make; below it, it shows.
        self._available_w = max(-self.power_w, self._available_w * self._limited, 0)

    @property
    def _limited(self) -> bool:
        return -self.power_w >= self.sent.get("limit_w", math.inf) - AT_LIMIT_SHARE * self.settings.peak_w

    @property
    def steered_w(self) -> float:
        return max(self._available_w + self.power_w, 0)

    @property
    def power_known(self) -> bool:
        """Inverters fall silent at dusk: silence after next to nothing means nothing."""
        return "power_w" in self.values or -self._last_w < ASLEEP_SHARE * self.settings.peak_w

    def fault(self) -> Notice | None:
        if self.power_known:
            return None
        return Notice("silent", "went silent while producing; check the inverter's connection")

    def asked_w(self) -> float:
        return -self.sent["limit_w"]

    def size_w(self) -> float:
        return self.settings.peak_w

    def test_w(self) -> float | None:
        return self._available_w / 2 if self._available_w > 10 * self.noise_w else None

    def derived(self) -> dict[str, float]:
        return {"available_w": self.power_w} if self.power_known and not self._limited else {}

    def forecast(self, inputs: ForecastInputs) -> Forecast:
        # Panels that have never reported are already part of the load that the meter sees.
        return from_sun(
            inputs, self.signal("available_w"), self.settings.peak_w, ASSUMED_YIELD * self.metered
        )

    def power_range(self, window_s: float) -> PowerRange:
        return PowerRange(0, self._available_w, Pace.DEAR)

    def command_for(self, power_w: float) -> DeviceCommand:
        return {"limit_w": round(max(self._available_w - power_w, 0))} if power_w >= 1 else RELEASE

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> CurtailmentModel:
        forecast = self.forecast(inputs)
        # Whatever the sun does, a limit of nothing is met; the offer's margin covers the rest.
        possible_w = np.maximum(-forecast.mean_w, 0)
        return CurtailmentModel(1, first_w, possible_w, possible_w, SPILL_EUR_KWH)
