"""Keeps a device at its newest command, and hands it back whenever that fails."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from drivers.driver import DriverError
from drivers.part import Part
from local_control.vocabulary import RELEASE, DeviceCommand

TRIES = 2  # of a command, before the device is released
RETRY_S, LONGEST_S, LONGEST_RELEASE_S = 5, 300, 60
GLANCE_S = 0.1
UNRELEASED = "; it is not yet released"

# Failed commands in a row. The count outlives a connection, since a write may be what breaks it.
_failures: WeakKeyDictionary[Part[Any], int] = WeakKeyDictionary()


class UnitError(DriverError):
    """One device has failed; the line may be fine."""


class RefusedError(UnitError):
    code: int | None = None  # the Modbus exception


class Writer(Protocol):
    @property
    def renew_in_s(self) -> float | None:
        """When the command in force must be written again, or the device drops it."""

    async def carry_out(self, command: DeviceCommand) -> None: ...


async def steer(
    writer: Writer, part: Part[Any], then: Callable[[DeviceCommand], Awaitable[None]] | None = None
) -> None:
    """Runs until the line fails. `then` follows each command that was carried out."""
    command = RELEASE
    try:
        if part.memory.get("releasing") and not part.glance:
            await _release(writer, part)
            await _hold_off(part)
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(writer.renew_in_s):
                    command = await part.next_command()
            if command.get("release"):
                await _release(writer, part)
            elif not await _succeeds(writer, part, command):
                continue
            _failures[part], part.write_fault = 0, None
            part.carried_out(command)
            if then and not command.get("release"):
                await then(command)
    finally:
        _ask_again(part, command)


async def rest(part: Part[Any], seconds: float) -> bool:
    """Waits, but not once a release is asked for. Says whether one is."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while part.idle.is_set() or not (await part.next_command()).get("release"):  # noqa: ASYNC110
                await asyncio.sleep(GLANCE_S)
            return True
    return False


def _ask_again(part: Part[Any], command: DeviceCommand) -> None:
    """The device may have dropped the command in force, and a new connection knows nothing of it."""
    if part.idle.is_set() and not command.get("release"):
        part.write(command)


async def _succeeds(writer: Writer, part: Part[Any], command: DeviceCommand) -> bool:
    """Half a command may be the new direction at the old power, so it is finished or undone."""
    try:
        await writer.carry_out(command)
        return True
    except DriverError as error:
        _ask_again(part, command)
        _failures[part] = _failures.get(part, 0) + 1
        if given_up := _failures[part] >= TRIES:
            part.write_fault = str(error)
            part.remember(releasing=True)
        if not isinstance(error, UnitError):
            raise
    if given_up:
        await _release(writer, part)
        await _hold_off(part)
    return False


async def _hold_off(part: Part[Any]) -> None:
    if (beyond := _failures.get(part, 0) - TRIES) >= 0:
        await rest(part, min(RETRY_S * 2 ** min(beyond, 16), LONGEST_S))


async def _release(writer: Writer, part: Part[Any]) -> None:
    """Comes before any other command, even after a restart."""
    if "before" in part.memory or part.forgetful:
        part.remember(releasing=True)
        with suppress(TimeoutError):  # A slow disk must not hold up a release.
            await asyncio.wait_for(asyncio.shield(part.until_kept()), 1)
    fault, wait_s = part.write_fault and part.write_fault.removesuffix(UNRELEASED), 0.0
    while True:
        try:
            await writer.carry_out(RELEASE)
            break
        except UnitError as error:
            part.write_fault = f"{error}{UNRELEASED}"
        await asyncio.sleep(wait_s)
        wait_s = min(max(2 * wait_s, RETRY_S), LONGEST_RELEASE_S)
    part.write_fault = fault if _failures.get(part) else None
    part.remember(releasing=None)
    part.carried_out(RELEASE)
