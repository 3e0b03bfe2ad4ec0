"""Reads and steers one device by its profile."""

from functools import partial
from typing import Any

from drivers.driver import together
from drivers.part import Part
from drivers.profiles.device import Device, Link
from drivers.profiles.sequencer import Sequencer
from drivers.profiles.settings import keep_polling, keep_trying
from drivers.profiles.steering import UnitError, Writer, steer
from local_control.vocabulary import DeviceCommand

CHECK_EVERY = 60  # rounds of reading; somebody may change a setting on the device


async def serve_device(link: Link, part: Part[Any], failures: dict[Part[Any], int]) -> None:
    """`failures` has a count for each device on the line."""
    device: Device = part.settings._device
    rounds = 0

    async def poll() -> None:
        nonlocal rounds
        done, rounds = rounds, 0  # After a failure it is checked again.
        if done % CHECK_EVERY == 0:
            await device.check_to_read(link)
        readings = await device.readings(link)
        if part.values.keys() - readings.keys():  # or its last value would stand for hours
            part.fail("a reading has no value", for_certain=True)
        part.report(readings)
        rounds = done + 1

    # Each goes on by itself: a device that cannot be read can still be released.
    jobs = [keep_trying(partial(keep_polling, poll, part, failures), part, failures)]
    if device.commands:
        jobs.append(steer(_writer(device, link, part, list(failures)), part))
    await together(*jobs)


def _writer(device: Device, link: Link, part: Part[Any], line: list[Part[Any]]) -> Writer:
    for other in line[: line.index(part)]:
        if _places(other) & _places(part):
            return _Barred(other.role.device)
    return Sequencer(device, link, part)


def _places(part: Part[Any]) -> set[object]:
    device: Device | None = part.settings._device
    if not (device and part.role.commands):
        return set()
    names = {name for step in device.section.every_step() for name in step.registers}
    return {(getattr(part.settings, "unit", None), device.profile.registers[name].place) for name in names}


class _Barred:
    """Of two devices that write one register, each would undo the other's commands and its release."""

    renew_in_s = None

    def __init__(self, other: str) -> None:
        self._other = other

    async def carry_out(self, command: DeviceCommand) -> None:
        if not command.get("release"):
            raise UnitError(f"is steered by the same registers as {self._other}; steer only one of them")
