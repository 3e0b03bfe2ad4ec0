"""Home Assistant's units, for each of our readings and commands."""

from typing import NamedTuple

from local_control.vocabulary import CURRENTS


class Conversion(NamedTuple):
    factor: float
    offset: float = 0

    def ours(self, theirs: float) -> float:
        return theirs * self.factor + self.offset

    def theirs(self, ours: float) -> float:
        return (ours - self.offset) / self.factor

    def scaled(self, scale: float) -> "Conversion":
        return Conversion(self.factor * scale, self.offset * scale)


BRIGHTNESS = "of 255"  # a light's, which Home Assistant gives with no unit

_SAME, _MILLI, _PERCENT = Conversion(1), Conversion(1e-3), Conversion(0.01)
# Letter case matters: mW and MW are both in use.
_POWER = {"W": _SAME, "kW": Conversion(1e3), "MW": Conversion(1e6), "mW": _MILLI}
_TEMPERATURE = {"°C": _SAME, "°F": Conversion(5 / 9, -160 / 9), "K": Conversion(1, -273.15)}

UNITS: dict[str, dict[str, Conversion]] = {
    "power_w": _POWER,
    "limit_w": _POWER,
    "temperature_c": _TEMPERATURE,
    "setpoint_c": _TEMPERATURE,
    "soc": {"%": _PERCENT},
    "level": {"%": _PERCENT, BRIGHTNESS: Conversion(1 / 255)},
    "humidity_pct": {"%": _SAME},
    "frequency_hz": {"Hz": _SAME, "mHz": _MILLI, "kHz": Conversion(1e3)},
    "illuminance_lx": {"lx": _SAME},
    "co2_ppm": {"ppm": _SAME},
    "tvoc_ppb": {"ppb": _SAME, "ppm": Conversion(1e3)},
    "irradiance_w_m2": {"W/m²": _SAME, "BTU/(h⋅ft²)": Conversion(3.154591)},
} | {name: {"A": _SAME, "mA": _MILLI} for name in CURRENTS.values()}
