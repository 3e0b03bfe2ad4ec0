"""Motion sensors and contacts on the Pi's pins."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from pydantic import Field

from drivers.board.pi import GPIO_FILE, Pin, blocking, gpio
from drivers.driver import DriverSettings
from drivers.part import Part

REPEAT_S = 60
SETTLE_S = 0.05  # contacts bounce


class MotionSettings(DriverSettings):
    pins: Annotated[tuple[Pin, ...], Field(min_length=1, max_length=3)]

    def line(self) -> tuple[int, ...]:
        return self.pins

    def describe(self) -> str:
        return f"motion on GPIO {', '.join(map(str, self.pins))}"

    def device_files(self) -> list[Path]:
        return [GPIO_FILE]

    def pins_used(self) -> tuple[int, ...]:
        return self.pins

    @classmethod
    async def serve(cls, parts: Sequence[Part["MotionSettings"]]) -> None:
        # gpiozero's MotionSensor would poll each pin ten times a second, to smooth what needs none.
        await _watch(parts[0], "motion", lambda pin, gpiozero: gpiozero.DigitalInputDevice(pin))


class ContactSettings(DriverSettings):
    """A dry contact between the pin and ground."""

    pin: Pin
    active_when_open: bool = False

    def line(self) -> int:
        return self.pin

    def describe(self) -> str:
        return f"contact on GPIO {self.pin}, active when {'open' if self.active_when_open else 'closed'}"

    def device_files(self) -> list[Path]:
        return [GPIO_FILE]

    def pins_used(self) -> list[int]:
        return [self.pin]

    @classmethod
    async def serve(cls, parts: Sequence[Part["ContactSettings"]]) -> None:
        def pulled_up(pin: int, gpiozero: ModuleType) -> Any:
            return gpiozero.DigitalInputDevice(pin, pull_up=True)

        await _watch(parts[0], "contact", pulled_up, parts[0].settings.active_when_open)


async def _watch(
    part: Part[Any], reading: str, make: Callable[[int, ModuleType], Any], inverse: bool = False
) -> None:
    loop, changed, inputs = asyncio.get_running_loop(), asyncio.Event(), []

    def tell() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(changed.set)

    with ExitStack() as opened:
        for pin in part.settings.pins_used():
            line = await blocking("GPIO", partial(gpio, partial(make, pin)), f"check GPIO {pin}")
            opened.callback(line.close)
            line.when_activated = line.when_deactivated = tell
            inputs.append(line)
        while True:
            changed.clear()
            part.report({reading: any(line.is_active for line in inputs) != inverse})
            with suppress(TimeoutError):
                async with asyncio.timeout(REPEAT_S):
                    await changed.wait()
            await asyncio.sleep(SETTLE_S)
