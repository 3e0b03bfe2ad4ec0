"""Carries out a profile's steps so that they can be undone, and wear the device no more than they must."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from drivers.part import Part
from drivers.profiles.device import Device, Link
from drivers.profiles.profile import Raw
from drivers.profiles.sections import RELEASE, Step
from drivers.profiles.steering import RefusedError, UnitError, rest
from drivers.profiles.wear import Wear
from local_control.vocabulary import DeviceCommand

_UNKNOWN = object()


class _Write(NamedTuple):
    """One request."""

    values: dict[str, Raw]
    step: Step
    pause_s: float  # before it


class Sequencer:
    """The part's memory has `before` while the box holds the device: a row for each register to restore."""

    def __init__(self, device: Device, link: Link, part: Part[Any]) -> None:
        self._device, self._link, self._part = device, link, part
        self._registers, self._section = device.profile.registers, device.section
        self._wear = Wear(part, self._registers)
        self._list: str | None = None  # the one in force, if it was written to its end
        self._command: DeviceCommand = {}
        self._sent: dict[str, Raw] = {}  # what the device has taken since it was last released
        self._released: list[Step] = []  # the stored writes that are done, of a release that is not
        self._renewed_at = self._written_at = -math.inf
        steps = self._section.every_step()
        named = {name for amount in device.profile.amounts_in(steps) for name in amount.names()}
        written = {name for step in steps for name in step.write}
        self._to_save = (named & written).union(*(step.restore for step in steps))
        self._fallbacks = {name for step in steps if step.otherwise for name in step.restore}

    @property
    def renew_in_s(self) -> float | None:
        if not (self._list and self._section.repeat_s):
            return None
        return max(self._renewed_at + self._section.repeat_s - time.monotonic(), 0)

    async def carry_out(self, command: DeviceCommand) -> None:
        name, due = self._section.list_for(command), self.renew_in_s == 0
        if self._lapsed():
            self._list, self._sent = None, {}
        standing, self._list = self._list, None
        if name == RELEASE:
            await self._release()
            return
        steps, started_at = self._section.steps_of(name), time.monotonic()
        if standing is None:
            await self._device.check(self._link, self._section.checks)
        if standing and command == self._command:
            steps = tuple(step for step in steps if not self._stored(step.registers)) if due else ()
        afresh = due or name != standing
        if await self._take(steps, command, afresh):
            self._list, self._command = name, command
            self._renewed_at = started_at if afresh else self._renewed_at

    async def pause(self, seconds: float, releasing: bool) -> bool:
        """Says whether to go on. A command gives way to a release."""
        if releasing:
            await asyncio.sleep(seconds)
        return releasing or not await rest(self._part, seconds)

    def _lapsed(self) -> bool:
        """Whether the device has taken back control by now."""
        watchdog_s = None if self._list in self._section.unwatched else self._section.watchdog_s
        return watchdog_s is not None and time.monotonic() - self._written_at > watchdog_s

    async def _take(self, steps: Sequence[Step], command: DeviceCommand, afresh: bool) -> bool:
        self._released = []
        before, taking = self._before(), "before" not in self._part.memory
        changed = {name for step in steps for name in step.write}
        changed |= {name for step in self._section.every_step() if step.always for name in step.restore}
        unsaved = changed & self._to_save - before.keys()
        held = await self._held(steps, unsaved)
        for name in sorted(unsaved):
            known = name in held and self._registers[name].decode(held[name]) is not None
            if not known and name not in self._fallbacks:
                raise UnitError(f"{name} cannot be read, so it could not be put back; check the profile")
            before[name] = held[name] if known else None
        writes = self._needed(steps, [self._values(s, command, before, held) for s in steps], held, afresh)
        wanted = Counter(name for write in writes for name in write.values)
        if taking:  # A release is never refused, so its wear is limited here.
            wanted |= Counter({name for step in self._section.steps[RELEASE] for name in step.registers})
        self._wear.allow(wanted)
        self._remember(before)
        for run in _between_pauses(writes):
            if run[0].pause_s and not await self.pause(run[0].pause_s, releasing=False):
                return False
            async with self._link.undisturbed():
                for write in run:
                    await self._write(write, releasing=False)
        # What is back in place is the household's to change again.
        restored = {name for step in steps for name in step.restore} - changed
        self._remember({name: raw for name, raw in before.items() if name not in restored})
        return True

    async def _release(self) -> None:
        """As much of it as can be done is done, before any failure is raised."""
        if "before" in self._part.memory or self._part.forgetful:
            steps = [step for step in self._section.steps[RELEASE] if step not in self._released]
            before, held = self._before(), dict[str, Raw]()
            with suppress(UnitError):
                held = await self._held(steps, ())
            values, failures = list[dict[str, Raw]](), list[UnitError]()
            for step in steps:
                try:
                    values.append(self._values(step, {}, before, held))
                except UnitError as error:
                    values.append({})
                    failures.append(error)
            # A value may be refused until another is back, so those that fail get a second turn.
            for write in await self._undo(self._needed(steps, values, held, afresh=True)):
                await self._write(write, releasing=True)
            if failures:
                raise failures[0]
        self._sent, self._released = {}, []
        self._part.remember(before=None)

    def _before(self) -> dict[str, Raw]:
        """None is a register that may have been changed from an unknown value."""
        rows = {place: raw for place, raw, *_ in self._part.memory.get("before", [])}
        # With its memory lost, what a register holds now may be the box's own doing.
        before = dict.fromkeys(self._fallbacks if self._part.forgetful else ())
        for name in self._to_save:
            if (register := self._registers[name]).place in rows:
                raw = rows[register.place]
                before[name] = None if raw is None or register.decode(raw) is None else raw
        return before

    def _remember(self, before: Mapping[str, Raw]) -> None:
        # In the form that a Modbus `Control` keeps, should the device's profile be changed while it is held.
        self._part.remember(
            before=[[self._registers[name].place, before[name], False] for name in sorted(before)]
        )

    def _stored(self, names: Collection[str]) -> bool:
        return any(self._registers[name].stored for name in names)

    async def _held(self, steps: Sequence[Step], also: Collection[str]) -> dict[str, Raw]:
        """What the device holds in the registers that the steps depend on, as far as it says."""
        profile, before = self._device.profile, self._before()
        names = {name for amount in profile.amounts_in(steps) for name in amount.names()} | set(also)
        for step in steps:
            if step.write or step.always or before.keys() & step.restore:
                compared = step.restore or self._stored(step.registers)
                names |= profile.with_exponents(step.registers) - set(() if compared else step.registers)
        names = {name for name in profile.with_exponents(names) if self._registers[name].readable}
        async with self._link.undisturbed():
            try:
                return await self._link.read(names)
            except RefusedError:
                held: dict[str, Raw] = {}
            for name in sorted(names):
                try:
                    held |= await self._link.read([name])
                except RefusedError:
                    continue
        return held

    def _values(
        self, step: Step, command: DeviceCommand, before: Mapping[str, Raw], held: Mapping[str, Raw]
    ) -> dict[str, Raw]:
        """What the step puts in each register. Empty if there is nothing to restore."""
        if step.restore and not (step.always or before.keys() & step.restore):
            return {}
        earlier = {name: raw for name, raw in {**held, **before}.items() if raw is not None}
        ratings = {n: value for n, value in self._part.role.ratings.items() if isinstance(value, int | float)}
        known, values = ratings | dict(self._device.values(earlier)) | dict(command), {}
        for name in step.registers:
            register, amount = self._registers[name], step.amounts.get(name)
            if step.restore and name in earlier:
                values[name] = earlier[name]
            elif amount and register.is_text:
                values[name] = amount.of
            else:
                value, count = amount.value(known) if amount else None, self._device.step_of(name, held)
                if value is None or count is None:
                    raise UnitError(f"the value for {name} is not known; check the profile and its ratings")
                try:
                    values[name] = register.encode(value / count)
                except ValueError as error:
                    raise UnitError(f"{error}; check the device's ratings and the profile's scale") from None
        return values

    def _needed(
        self, steps: Sequence[Step], values: Sequence[dict[str, Raw]], held: Mapping[str, Raw], afresh: bool
    ) -> list[_Write]:
        """Leaves out what the device already holds."""
        now = self._sent | {name: raw for name, raw in held.items() if self._registers[name].stored}
        final = {name: raw for each in values for name, raw in each.items() if self._stored(each)}
        # A list may switch something off to change it, and on again. That is needless if nothing changes.
        settled = all(now.get(name, _UNKNOWN) == raw for name, raw in final.items())
        writes, pause_s = list[_Write](), 0.0
        for step, each in zip(steps, values, strict=True):
            differs = any(now.get(name, _UNKNOWN) != raw for name, raw in each.items())
            needed = differs and not settled if self._stored(each) else differs or afresh
            if each and (needed or step.always or (step.again and writes)):
                writes.append(_Write(each, step, pause_s))
                now, pause_s = now | each, 0
            elif writes:
                pause_s = max(pause_s, step.pause_s)
        return writes

    async def _undo(self, writes: Sequence[_Write]) -> list[_Write]:
        """Gives those that failed."""
        failed = []
        for run in _between_pauses(writes):
            if run[0].pause_s:
                await self.pause(run[0].pause_s, releasing=True)
            async with self._link.undisturbed():
                for write in run:
                    try:
                        await self._write(write, releasing=True)
                    except UnitError:
                        failed.append(write)
        return failed

    async def _write(self, write: _Write, releasing: bool) -> None:
        # A command is counted first, so that no crash loses the count. A release is counted once it is
        # answered, or its tries on a device that is away would use up the day.
        if not releasing:
            self._wear.count(write.values, 1)
            await self._part.until_kept()
        for name in write.values:  # If no answer comes, it may hold either value.
            self._sent.pop(name, None)
        try:
            await self._link.write(write.values)
        except RefusedError:
            if not releasing:
                self._wear.count(write.values, -1)
            if write.step.optional:
                return
            raise
        self._sent |= write.values
        self._written_at = time.monotonic()
        if releasing and self._stored(write.values):
            self._wear.count(write.values, 1)
            self._released.append(write.step)


def _between_pauses(writes: Sequence[_Write]) -> list[list[_Write]]:
    runs: list[list[_Write]] = []
    for write in writes:
        if write.pause_s or not runs:
            runs.append([])
        runs[-1].append(write)
    return runs
