"""The CCS811 air quality sensor. Its CO2 is an estimate from volatile compounds."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from drivers.board.pi import I2C_FILE, blocking, i2c, library
from drivers.driver import DriverError, DriverSettings
from drivers.part import Part

EVERY_S = 10.0
WARM_UP_S = 1200.0
SAVE_BASELINE_S = 86_400.0
MOST_MISSES = 6
SOUND_PPM, SOUND_PPB = range(400, 8193), range(1188)
ADVICE = "check the CCS811's wiring, that WAKE is grounded, and that the I2C bus runs at 10 kHz"


class AirSettings(DriverSettings):
    address: Literal[0x5A, 0x5B] = 0x5A

    def line(self) -> int:
        return self.address

    def describe(self) -> str:
        return (
            f"CCS811 air sensor at I2C address {self.address:#x}; it warms up for {WARM_UP_S / 60:g} minutes"
        )

    def device_files(self) -> list[Path]:
        return [I2C_FILE]

    @classmethod
    async def serve(cls, parts: Sequence[Part["AirSettings"]]) -> None:
        first = parts[0]
        sensor = await blocking("I2C", lambda: _open(first.settings.address), ADVICE)
        warm_at = time.monotonic() + WARM_UP_S * (not first.glance)
        save_at, restored, misses = warm_at + SAVE_BASELINE_S, first.glance, 0
        while True:
            await asyncio.sleep(min(EVERY_S, 1) if first.glance else EVERY_S)
            warm = time.monotonic() >= warm_at
            # The chip spoils a baseline that is given to it cold.
            if warm and not restored and "baseline" in first.memory:
                await blocking("I2C", partial(setattr, sensor, "baseline", first.memory["baseline"]), ADVICE)
            restored |= warm
            try:
                sample = await blocking("I2C", partial(_sample, sensor, dict(first.device_values)), ADVICE)
            except DriverError:
                # A Pi garbles the odd transfer with this chip, and starting over costs another warm-up.
                if (misses := misses + 1) >= MOST_MISSES:
                    raise
                continue
            misses = 0
            for part in parts:
                part.report(sample if warm else {})
            if time.monotonic() >= save_at:
                first.remember(baseline=await blocking("I2C", lambda: sensor.baseline, ADVICE))
                save_at += SAVE_BASELINE_S


def _open(address: int) -> Any:
    return library("adafruit_ccs811").CCS811(i2c(), address)


def _sample(sensor: Any, room: Mapping[str, Any]) -> dict[str, int]:
    humidity, temperature = room.get("humidity_pct"), room.get("temperature_c")
    if isinstance(humidity, int | float) and isinstance(temperature, int | float):
        sensor.set_environmental_data(min(max(humidity, 0), 100), min(max(temperature, -25), 100))
    # With nothing new, the library repeats its last values.
    if not sensor.data_ready:
        raise RuntimeError("it has stopped measuring")
    co2_ppm, tvoc_ppb = sensor.eco2, sensor.tvoc
    if co2_ppm not in SOUND_PPM or tvoc_ppb not in SOUND_PPB:
        raise RuntimeError("its values are out of range")
    return {"co2_ppm": co2_ppm, "tvoc_ppb": tvoc_ppb}
