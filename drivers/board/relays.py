"""Relays on the Pi's pins. A release, like a dead box, leaves every coil without current."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from drivers.board.pi import GPIO_FILE, Pin, blocking, gpio
from drivers.driver import DriverSettings
from drivers.part import Part
from local_control.vocabulary import DeviceCommand

REPEAT_S = 60
# The two contacts, by SG-Ready state: blocked, normal, recommended, forced.
SG_READY = {1: (True, False), 2: (False, False), 3: (False, True), 4: (True, True)}


class _Coils(DriverSettings):
    active_low: bool = False  # as on most relay boards

    def line(self) -> tuple[int, ...]:
        return tuple(self.pins_used())

    def device_files(self) -> list[Path]:
        return [GPIO_FILE]


class RelaySettings(_Coils):
    pin: Pin
    normally_closed: bool = False  # the device has power while the coil has none

    def describe(self) -> str:
        idle = "on" if self.normally_closed else "off"
        return f"relay on GPIO {self.pin}; without the box the device is {idle}"

    def pins_used(self) -> list[int]:
        return [self.pin]

    def takes(self, commands: Collection[str]) -> bool:
        return "on" in commands

    @classmethod
    async def serve(cls, parts: Sequence[Part["RelaySettings"]]) -> None:
        closed = parts[0].settings.normally_closed
        await _drive(parts[0], lambda command: [command["on"] != closed], lambda on: {"on": on[0] != closed})


class SgReadySettings(_Coils):
    pins: tuple[Pin, Pin]

    def describe(self) -> str:
        return f"SG-Ready contacts 1 and 2 on GPIO {self.pins[0]} and {self.pins[1]}"

    def pins_used(self) -> tuple[int, int]:
        return self.pins

    def takes(self, commands: Collection[str]) -> bool:
        return "sg_ready" in commands

    @classmethod
    async def serve(cls, parts: Sequence[Part["SgReadySettings"]]) -> None:
        await _drive(parts[0], lambda command: SG_READY[int(command["sg_ready"])], lambda _: {})


async def _drive(
    part: Part[Any],
    coils_for: Callable[[DeviceCommand], Sequence[bool]],
    readings_for: Callable[[Sequence[bool]], DeviceCommand],
) -> None:
    def output(pin: int, gpiozero: ModuleType) -> Any:
        return gpiozero.OutputDevice(pin, active_high=not part.settings.active_low, initial_value=False)

    if part.glance:
        # Opening the pin would switch the relay, so only make sure that there are pins.
        await blocking(
            "GPIO", partial(gpio, lambda gpiozero: gpiozero.Device.ensure_pin_factory()), "check them"
        )
        part.report({})
        await asyncio.Event().wait()
    with ExitStack() as opened:
        coils = [
            opened.enter_context(
                await blocking("GPIO", partial(gpio, partial(output, pin)), f"check GPIO {pin}")
            )
            for pin in part.settings.pins_used()
        ]
        while True:
            part.report(readings_for([bool(coil.value) for coil in coils]))
            with suppress(TimeoutError):
                async with asyncio.timeout(REPEAT_S):
                    command = await part.next_command()
                wanted = [False] * len(coils) if command.get("release") else coils_for(command)
                # Off before on: SG-Ready must not pass through "forced" on its way.
                for on, coil in sorted(zip(wanted, coils, strict=True), key=lambda pair: pair[0]):
                    coil.value = on
                part.carried_out(command)
