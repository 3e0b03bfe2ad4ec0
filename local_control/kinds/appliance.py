"""A washer or dishwasher behind a plug. A run is never interrupted.

Start the machine and switch its plug off: that hands the run to the box, which switches it on again.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from local_control.arrays import Array
from local_control.kinds.device import Memory, Moment, Steered
from local_control.kinds.settings import SteeredSettings
from local_control.learning.inputs import ForecastInputs
from local_control.models.horizon import BLOCKS, OVER_CAP_EUR_KWH, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import ABSENT, LinearProgramme, Term
from local_control.models.own_control import at_once_w
from local_control.models.power_range import Pace, PowerRange, Switch
from local_control.preferences.week import WallTime, within_hours
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import RELEASE, SLOT_H, SLOT_S, DeviceCommand, Number, Value, Watts, slot_of

ASSUMED_WAIT_S = 12 * 3600


class ApplianceSettings(SteeredSettings):
    rated_w: Watts
    duration_s: Annotated[Number, Field(ge=60, le=8 * 3600)]
    ready_by: WallTime | None = None

    def describe(self) -> str:
        ready = f"by {self.ready_by:%H:%M}" if self.ready_by else f"within {ASSUMED_WAIT_S // 3600} hours"
        return f"appliance, {self.rated_w:g} W for {self.duration_s / 60:g} minutes, done {ready}"

    def quantities(self) -> dict[str, Quantity]:
        return {"power_w": Quantity("flow", -10, 5 * self.rated_w), "on": FLAG}

    def commands(self) -> dict[str, bool]:
        return {"on": True}


@dataclass(frozen=True)
class ApplianceHorizonModel(HorizonModel):
    """One run that starts in one of the slots `starts`, beside power that is `given`."""

    given_w: Array
    run_w: Array
    starts: Array

    @property
    def stage(self) -> int:
        return BLOCKS

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        count = len(self.given_w)
        power = programme.variables(
            count, cost=(self.run_w[0] > conditions.room_w) * OVER_CAP_EUR_KWH * SLOT_H
        )
        start = programme.variables(count, 0, self.starts)
        earlier = np.arange(count)[:, None] - np.arange(len(self.run_w))
        running = np.where(earlier >= 0, start[earlier % count], ABSENT)
        programme.define([(power, 1), (running, -self.run_w / 1000)], self.given_w / 1000)
        runs = float(self.starts.any())
        programme.rows([(start[None], 1)], runs, runs)
        return [(power, 1)]

    def realise(self, power_w: Array, room_w: Array) -> Array:
        """The start that overlaps most with what was asked."""
        if not self.starts.any():
            return self.given_w
        overlap = np.correlate(np.append(power_w - self.given_w, np.zeros(len(self.run_w) - 1)), self.run_w)
        start = np.arange(len(power_w)) == np.where(self.starts > 0, overlap, -np.inf).argmax()
        return np.asarray(self.given_w + np.convolve(start, self.run_w)[: len(power_w)])

    def envelope(self, power_w: Array) -> Envelope:
        """Its start can be put off, as long as a later one remains."""
        less_w, none = np.zeros((2, len(power_w)))
        start = int(np.argmax(power_w - self.given_w > 0))
        if start and self.starts[start + 1 :].any():
            less_w[start] = self.run_w[0]
        return Envelope(less_w, none, less_w * SLOT_H, none)


class RunMemory(Memory):
    """Whether a run is waiting or under way."""

    TIMERS = ("started_at",)

    done_by: float | None = None  # it is waiting to run
    started_at: float | None = None


class Appliance(Steered[ApplianceSettings]):
    SETTINGS = ApplianceSettings
    PURPOSE = "being done in time"

    memory: RunMemory

    def __init__(self, name: str, settings: ApplianceSettings) -> None:
        super().__init__(name, settings)
        self.memory = RunMemory()
        self._was_on: Value | None = None

    def echo(self) -> tuple[str, float]:
        return "on", 0

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory, settings, on = self.memory, self.settings, self.values.get("on")
        if memory.started_at is not None and abs(self.time - memory.started_at) >= settings.duration_s:
            memory.started_at = None
        if self.on_trial:  # the installer's test works the plug, and loads no machine
            self._was_on = on
        if on is False and self._was_on is not False and memory.done_by is None and memory.started_at is None:
            earliest = self.time + settings.duration_s
            memory.done_by = self.time + ASSUMED_WAIT_S
            if settings.ready_by:
                memory.done_by = max(moment.place.next_at(self.time, settings.ready_by), earliest)
        elif on and self._was_on is False and memory.done_by is not None:
            memory.done_by, memory.started_at = None, self.time
        self._was_on = on

    def touched(self, shown: Value) -> None:
        """Switched on, it runs now; switched off, it waits for a new run."""
        self.memory.done_by, self.memory.started_at = None, self.time if shown else None

    @property
    def ready(self) -> bool:
        """Its hours only bound when a run may start."""
        return not self.barred

    def run_by(self, time: float) -> None:
        self.memory.done_by, self.memory.started_at = time, None

    def news(self) -> object:
        return self.memory.done_by

    def guess_w(self) -> float:
        return self.settings.rated_w * (self.memory.started_at is not None)

    @property
    def steered_w(self) -> float:
        """What a machine takes beyond its usual course is load like any other."""
        return self.guess_w()

    @property
    def _running_s(self) -> float:
        started_at = self.memory.started_at
        return 0 if started_at is None else max(started_at + self.settings.duration_s - self.time, 0)

    def power_range(self, window_s: float) -> PowerRange:
        rated_w, duration_s, done_by = self.settings.rated_w, self.settings.duration_s, self.memory.done_by
        if done_by is None:
            mean_w = rated_w * min(self._running_s / window_s, 1)
            return PowerRange(mean_w, mean_w, Pace.SWITCHED, Switch(rated_w, mean_w > 0, True, None, 0))
        slack_s = done_by - duration_s - self.time
        needed = True if slack_s <= 0 else None if self._in_hours else False
        low_w = rated_w * min(max(1 - slack_s / window_s, 0), 1)
        return PowerRange(
            low_w, rated_w if self._in_hours else low_w, Pace.DEAR, Switch(rated_w, False, False, needed, 0)
        )

    def command_for(self, power_w: float) -> DeviceCommand:
        if self.memory.done_by is None:
            return self.sent or RELEASE
        if power_w > 0:
            self.memory.done_by, self.memory.started_at = None, self.time
        return {"on": power_w > 0}

    def derived(self) -> dict[str, float]:
        return {"loaded": self.memory.done_by is not None or self.memory.started_at is not None}

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        """It would have run when it was loaded."""
        power_w, loaded = (
            super().own_control_w(inputs, others_w),
            inputs.past(self.signal("loaded"))[-len(others_w) :] > 0,
        )
        return power_w * ~loaded + at_once_w(power_w * loaded, loaded, self.settings.rated_w)

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ApplianceHorizonModel:
        rated_w, duration_s, done_by = self.settings.rated_w, self.settings.duration_s, self.memory.done_by
        seconds, slots = inputs.hours * 3600, np.arange(len(inputs.hours))
        ends_s = self._running_s
        if done_by is not None and first_w > 0:
            ends_s, done_by = (1 - first_w / rated_w) * seconds[0] + duration_s, None
        given_w = rated_w * np.clip((ends_s - (seconds.cumsum() - seconds)) / seconds, 0, 1)
        given_w[0], starts = first_w, np.zeros(len(slots))
        if done_by is not None:
            last = min(max(slot_of(done_by - duration_s) - inputs.slot, 1), len(slots) - 1)
            allowed = within_hours(self.settings.hours)[inputs.week_quarters] & (slots >= 1) & (slots <= last)
            starts[allowed if allowed.any() else last] = 1
        run_w = rated_w * np.minimum(duration_s / SLOT_S - np.arange(np.ceil(duration_s / SLOT_S)), 1)
        return ApplianceHorizonModel(given_w, run_w, starts)
