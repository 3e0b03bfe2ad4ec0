"""The DHT22 temperature and humidity sensor."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from drivers.board.pi import GPIO_FILE, Pin, blocking, board, library
from drivers.driver import DriverError, DriverSettings
from drivers.part import Part

EVERY_S, RETRY_S = 30.0, 2.5
MOST_MISSES = 5  # a healthy one fails a read quite often
ADVICE = "check the DHT22's pin and its pull-up resistor"


class ClimateSettings(DriverSettings):
    pin: Pin

    def line(self) -> int:
        return self.pin

    def describe(self) -> str:
        return f"DHT22 on GPIO {self.pin}"

    def device_files(self) -> list[Path]:
        return [GPIO_FILE]

    def pins_used(self) -> list[int]:
        return [self.pin]

    @classmethod
    async def serve(cls, parts: Sequence[Part["ClimateSettings"]]) -> None:
        pin, misses = parts[0].settings.pin, 0
        await blocking(f"GPIO {pin}", board, ADVICE)
        while True:
            try:
                readings = await blocking(f"GPIO {pin}", lambda: _measure(pin), ADVICE)
            except DriverError:
                if (misses := misses + 1) >= MOST_MISSES:
                    raise
            else:
                misses = 0
                for part in parts:
                    part.report(readings)
            await asyncio.sleep(RETRY_S if misses else EVERY_S)


def _measure(pin: int) -> dict[str, float]:
    """Opened for each read: its helper process can come to spin, and a retry would give the old value."""
    sensor = library("adafruit_dht").DHT22(getattr(board(), f"D{pin}"))
    try:
        temperature_c, humidity_pct = sensor.temperature, sensor.humidity
    finally:
        sensor.exit()
    if temperature_c is None or humidity_pct is None or not -40 <= temperature_c <= 80:
        raise RuntimeError("its values are out of range")
    return {"temperature_c": temperature_c, "humidity_pct": humidity_pct}
