"""Carries out one device's commands, reads each back, and undoes them at a release."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from drivers.home_assistant.connection import Connection
from drivers.home_assistant.controls import Call, Choice, Destination, Setting, Switch, Takeover, control
from drivers.home_assistant.mapping import number, wrong_mode
from drivers.home_assistant.states import EntityError, States
from drivers.part import Part
from local_control.vocabulary import BatteryMode, DeviceCommand

CONFIRM_S = 30.0  # an integration that polls, or goes through a cloud, shows a write late
BETWEEN_RELEASES_S = 1.0
LOOK_EVERY_S = 0.1
RETRY_S, LONGEST_RETRY_S = 10.0, 900.0
SWITCH = "switch"


class _OvertakenError(Exception):
    """A newer command has come."""


class Steering:
    def __init__(
        self,
        part: Part[Any],
        connection: Connection,
        states: States,
        destinations: Mapping[str, Destination],
        takeovers: Sequence[Takeover],
    ) -> None:
        self._part, self._connection, self._states, role = part, connection, states, part.role
        self._takeovers = {each.entity: each.state for each in takeovers}
        # In the order in which they are written. A release goes backwards.
        self._controls = {
            each.entity: control("on", Switch(entity=each.entity, release=each.release), role)
            for each in takeovers
        }
        for name, to in destinations.items():
            self._controls[name] = control(name, to, role)
            if to.switch:
                self._controls[SWITCH] = Choice("on", to.switch, role)
        self._command: DeviceCommand = {}
        self._calls: dict[str, Call] = {}  # the newest for each control, until it shows
        self._unmoved: dict[str, tuple[Setting | None, float]] = {}  # what it has shown meanwhile, since when

    async def run(self) -> None:
        part, done, retry_s = self._part, None, RETRY_S
        while True:
            if (command := await part.next_command()) is not self._command:
                self._command, retry_s = command, RETRY_S
            with suppress(_OvertakenError):
                try:
                    # The core repeats a command only if the device has strayed, whatever its entity shows.
                    job = self._release() if command.get("release") else self._obey(command == done)
                    part.write_fault = await job
                except EntityError as error:
                    part.write_fault, done = str(error), None
                    await self._before_retry(retry_s)
                    # A write that fails is repeated less and less often, since a device's memory may wear.
                    retry_s = min(2 * retry_s, LONGEST_RETRY_S) if self._calls else RETRY_S
                else:
                    self._unmoved.clear()
                    part.carried_out(done := command)

    async def _before_retry(self, wait_s: float) -> None:
        """Waits for a change in any of the entities that are set, such as a late arrival."""

        def outlook() -> list[object]:
            entities = [self._states.entities.get(each.to.entity) for each in self._controls.values()]
            return [*(entity and entity.state for entity in entities), *map(self._shown, self._controls)]

        before = outlook()
        await self._until(lambda: outlook() != before, wait_s)

    async def _obey(self, again: bool) -> str | None:
        """Gives the reason if it could only be obeyed in part."""
        wanted, shortfall = {**self._takeovers, **self._command}, None
        if self._command.get("on") is False:
            wanted.pop("level", None)
        if SWITCH in self._controls:
            power_w = self._command["power_w"]
            least = self._call("power_w", power_w) if power_w else None
            # A charger that cannot go as low as was asked is stopped, or it could blow the fuse.
            too_much = least and least.shortfall and abs(float(least.goal)) > abs(power_w)
            wanted[SWITCH], shortfall = bool(least and not too_much), least and least.shortfall
            if not wanted[SWITCH]:
                del wanted["power_w"]
        for key in (key for key in self._controls if key in wanted):
            call = self._call(key, wanted[key])
            await self._note_before(key, call)
            await self._send(key, call, again)
            await self._confirm(key)
            shortfall = shortfall or call.shortfall
        return shortfall

    async def _note_before(self, key: str, call: Call) -> None:
        part, each = self._part, self._controls[key]
        if key == "setpoint_c":
            if (entity := self._states.available(each.to.entity)).state == "off":
                raise EntityError(wrong_mode(entity, part.role.cools))
            await part.undoably({key: float(call.goal)})
        # `undoably` knows only readings. What a number or a select holds is none.
        if key not in (had := part.memory.get("had", {})):
            # A box that has lost its memory may be looking at its own last command.
            doubtful = part.forgetful and self._safe(key) is not None
            part.remember(had=had | {key: None if doubtful else each.shown(self._states)})
        await part.until_kept()

    async def _release(self) -> str | None:
        """One entity that fails does not keep the others from being set back."""
        goals, errors = await self._goals_of_release(), []
        self._calls = {key: call for key, call in self._calls.items() if key in goals}
        for key, goal in goals.items():
            try:
                await self._send(key, self._controls[key].call(self._states, goal, had=goal))
                with suppress(EntityError):
                    await self._confirm(key, BETWEEN_RELEASES_S)
                    self._forget(key)
            except EntityError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        for key in list(self._calls):
            await self._confirm(key)
        self._part.remember(had=None)
        return None

    async def _goals_of_release(self) -> dict[str, Setting]:
        part, goals = self._part, {}
        usual, had = await part.undoably(self._command), part.memory.get("had", {})
        for key, each in reversed(self._controls.items()):
            if key not in had and not part.forgetful and key not in usual:
                continue
            before = had.get(key)
            if key == "setpoint_c":
                # One that somebody has chosen since, or another mode, is theirs to keep.
                if key not in usual or each.shown(self._states) is None:
                    continue
                before = usual[key] if key in part.values else before
            elif key in usual and part.role.kind == "appliance":
                before = usual[key]
            chosen = each.to.release if isinstance(each, Choice) else number(each.to.release)
            if known := [goal for goal in (chosen, before, self._safe(key)) if goal is not None]:
                goals[key] = known[0]
        return goals

    def _safe(self, key: str) -> Setting | None:
        """For an entity whose earlier setting is unknown."""
        role = self._part.role
        if role.kind == "battery":
            return {"mode": BatteryMode.NORMAL, "power_w": 0, SWITCH: True}.get(key)
        return True if key == SWITCH else role.commands.get(key)

    def _forget(self, key: str) -> None:
        had = self._part.memory.get("had", {})
        self._part.remember(had={other: had[other] for other in had if other != key} or None)

    def _call(self, key: str, wanted: Setting) -> Call:
        return self._controls[key].call(self._states, wanted, self._part.memory.get("had", {}).get(key))

    async def _send(self, key: str, call: Call, again: bool = False) -> None:
        earlier, self._calls[key] = self._calls.get(key), call
        if earlier:
            # If it had another goal and is still on its way, it would undo what shows now.
            needless = earlier.goal == call.goal and self._arrived(key)
        else:
            exact = isinstance(call.goal, str) or abs(float(self._shown(key) or 0) - call.goal) < 1e-3
            needless = exact and self._arrived(key)
        if again or not needless:
            await self._connection.call(self._controls[key].to.entity, call.service, call.data)

    async def _confirm(self, key: str, patience_s: float | None = None) -> None:
        # The time runs on through newer commands, or an entity that ignores a stream of them would pass.
        shown, now = self._shown(key), time.monotonic()
        if key not in self._unmoved or self._unmoved[key][0] != shown:
            self._unmoved[key] = shown, now
        left_s = self._unmoved[key][1] + CONFIRM_S - now
        if not await self._until(lambda: self._arrived(key), left_s if patience_s is None else patience_s):
            entity = self._controls[key].to.entity
            raise EntityError(
                f"{entity} did not take what the box set; check its limits, lock and automations"
            )
        del self._calls[key], self._unmoved[key]

    def _shown(self, key: str) -> Setting | None:
        with suppress(EntityError):
            return self._controls[key].shown(self._states)
        return None

    def _arrived(self, key: str) -> bool:
        return (shown := self._shown(key)) is not None and self._calls[key].arrived(shown)

    async def _until(self, condition: Callable[[], bool], patience_s: float) -> bool:
        deadline = time.monotonic() + patience_s
        while not condition():
            if await self._part.next_command() is not self._command:
                raise _OvertakenError
            if time.monotonic() >= deadline:
                return False
            await asyncio.sleep(LOOK_EVERY_S)
        return True
