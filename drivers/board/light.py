"""The TSL2561 light sensor."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from drivers.board.pi import I2C_FILE, blocking, i2c, library
from drivers.driver import DriverSettings
from drivers.part import Part

EVERY_S = 10
FIRST_SAMPLE_S = 0.45
SATURATED_COUNT, BRIGHTEST_LX = 4900, 40_000
ADVICE = "check the TSL2561's wiring and address"


class LightSettings(DriverSettings):
    address: Literal[0x29, 0x39, 0x49] = 0x39

    def line(self) -> int:
        return self.address

    def describe(self) -> str:
        return f"TSL2561 light sensor at I2C address {self.address:#x}"

    def device_files(self) -> list[Path]:
        return [I2C_FILE]

    @classmethod
    async def serve(cls, parts: Sequence[Part["LightSettings"]]) -> None:
        sensor = await blocking("I2C", lambda: _open(parts[0].settings.address), ADVICE)
        await asyncio.sleep(FIRST_SAMPLE_S)
        while True:
            lux = await blocking("I2C", lambda: _lux(sensor), ADVICE)
            for part in parts:
                # An offset must not make the dark darker than that.
                least_lx = -part.settings.offsets.get("illuminance_lx", 0)
                part.report({"illuminance_lx": round(max(lux, least_lx), 1)})
            await asyncio.sleep(EVERY_S)


def _open(address: int) -> Any:
    return library("adafruit_tsl2561").TSL2561(i2c(), address)


def _lux(sensor: Any) -> float:
    if not sensor.enabled:
        raise RuntimeError("it lost power")
    # The library gives None both in the dark and when blinded.
    if (lux := sensor.lux) is None:
        return BRIGHTEST_LX if sensor.broadband >= SATURATED_COUNT else 0
    return float(lux)
